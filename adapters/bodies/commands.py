"""Runs the command of a `run` task.

The command receives the context on standard input and in environment variables. Context values are
never inserted into the command's text.
"""

import codecs
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import anyio
from anyio.abc import Process

from ...application.code.bodies import AttemptError
from ...application.code.context import Context
from ...application.code.facades import unwrap
from ...application.output.attempt_output import current_output, mask_in_logs
from ...application.output.capture import not_captured
from ...domain.definitions.placeholders import VARIABLE
from ...domain.failures import BAD_RESULT, EXIT_STATUS, Error
from ...domain.values import Json, JsonObject, encode, escape_surrogates
from ...domain.wording import printable
from ..encoding import utf8_argument, utf8_variables
from ..files.json_text import JsonError, parse_json
from ..processes import describe_exit, kill_group
from .functions import as_result
from .process_tree import ProcessTree

_STDERR_TAIL_BYTES = 2000
_VARIABLE_PREFIX = "CTX_"
_MIN_MASKED_LENGTH = 4  # A shorter value is no secret, and would be found all over a log.
# Linux allows 128 KiB for one variable. macOS allows 1 MiB for all variables and arguments.
_MAX_VARIABLE_BYTES = 120_000
_MAX_ENVIRONMENT_BYTES = 500_000
_VARIABLE_OVERHEAD_BYTES = 16


class _Outcome(NamedTuple):
    status: int
    stdout: bytearray
    stderr_tail: bytearray


class CommandBody:
    """Runs a command in its own session. An interruption ends it, and all that it started."""

    def __init__(self, command: str | tuple[str, ...], folder: Path) -> None:
        self._command = command
        self._folder = folder

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the command's standard output, parsed if it is JSON."""
        values = unwrap(context).view.to_json()
        stdin = encode(values).encode() + b"\n"
        tree = ProcessTree()
        self._mask_variables()
        process = await self._spawn(_environment(context, values) | tree.environment)
        outcome = await _communicate(process, tree, stdin, max_payload)
        if len(outcome.stdout) > max_payload:
            message = f"the command printed more than {max_payload:,} bytes (WAKELINE_MAX_PAYLOAD)."
            raise AttemptError(Error(BAD_RESULT, message))
        if outcome.status != 0:
            message = f"the command {describe_exit(outcome.status)}"
            stderr = outcome.stderr_tail.decode(errors="replace").strip()
            if stderr:
                message += f": {stderr}"
            raise AttemptError(Error(EXIT_STATUS, message))
        return as_result(_parse_output(outcome.stdout), max_payload)

    def _mask_variables(self) -> None:
        """Keep the worker's variables that the command names as `${NAME}` out of its log."""
        text = self._command if isinstance(self._command, str) else " ".join(self._command)
        for match in VARIABLE.finditer(text):
            if len(value := os.environ.get(match["variable"], "")) >= _MIN_MASKED_LENGTH:
                mask_in_logs(value, match[0])

    async def _spawn(self, environment: dict[str, str]) -> Process:
        try:
            return await anyio.open_process(
                _in_utf8(self._command), cwd=self._folder, env=environment, start_new_session=True
            )
        except (OSError, ValueError) as error:
            program = "sh" if isinstance(self._command, str) else self._command[0]
            cause = getattr(error, "strerror", None) or error
            message = escape_surrogates(f'the command "{program}" could not start: {cause}')
            raise AttemptError(Error(EXIT_STATUS, message)) from None


def _in_utf8(command: str | tuple[str, ...]) -> str | list[str]:
    if isinstance(command, str):
        return utf8_argument(command)
    return [utf8_argument(word) for word in command]


def _environment(context: Context, values: JsonObject) -> dict[str, str]:
    # If this worker was itself started by a task, that task's context must not leak through.
    inherited = {
        name: text for name, text in os.environ.items() if not name.startswith(_VARIABLE_PREFIX)
    }
    attempt = {
        "WAKELINE_RUN_ID": context.run_id,
        "WAKELINE_TASK": context.task,
        "WAKELINE_ATTEMPT": str(context.attempt),
        "WAKELINE_IDEMPOTENCY_KEY": context.idempotency_key,
    }
    return inherited | utf8_variables(attempt | _context_variables(values))


def _context_variables(values: JsonObject) -> dict[str, str]:
    """Return a variable for each scalar value that the operating system can pass."""
    variables = {}
    bytes_left = _MAX_ENVIRONMENT_BYTES
    for key, value in values.items():
        if isinstance(value, dict | list):
            continue
        text = value if isinstance(value, str) else encode(value)
        if "=" in key or "\0" in key or "\0" in text:
            continue
        size = len(key.encode()) + len(text.encode()) + _VARIABLE_OVERHEAD_BYTES
        if size <= min(bytes_left, _MAX_VARIABLE_BYTES):
            variables[_VARIABLE_PREFIX + key] = text
            bytes_left -= size
    return variables


async def _communicate(
    process: Process, tree: ProcessTree, stdin: bytes, max_stdout_bytes: int
) -> _Outcome:
    """Feed a process and read its output until it exits. Stop it if this call is cancelled."""
    stderr_tail = bytearray()
    try:
        async with anyio.create_task_group() as group:
            group.start_soon(_write_stdin, process, stdin)
            group.start_soon(_relay_stderr, process, stderr_tail)
            stdout = await _read_stdout(process, max_stdout_bytes)
        return _Outcome(await process.wait(), stdout, stderr_tail)
    except BaseException:
        with anyio.CancelScope(shield=True):
            async with anyio.create_task_group() as group:
                # Its clean-up may print, and must not block on a full pipe.
                group.start_soon(_relay_stderr, process, stderr_tail)
                group.start_soon(_discard_stdout, process)
                await tree.stop(process)
                group.cancel_scope.cancel()
        raise
    finally:
        with anyio.CancelScope(shield=True):
            await process.aclose()


async def _write_stdin(process: Process, data: bytes) -> None:
    assert process.stdin
    # A command need not read its input. uvloop reports a closed pipe as a RuntimeError.
    with suppress(OSError, RuntimeError, anyio.BrokenResourceError, anyio.ClosedResourceError):
        await process.stdin.send(data)
        await process.stdin.aclose()


async def _read_stdout(process: Process, max_bytes: int) -> bytearray:
    """Return the output. Once it exceeds `max_bytes`, kill the process and discard the rest."""
    assert process.stdout
    output = bytearray()
    async for chunk in process.stdout:
        if len(output) <= max_bytes:
            output += chunk
        if len(output) > max_bytes:
            kill_group(process)
    return output


async def _discard_stdout(process: Process) -> None:
    assert process.stdout
    async for _ in process.stdout:
        pass


async def _relay_stderr(process: Process, tail: bytearray) -> None:
    """Copy the process's standard error to ours and to the log, and its end to `tail`."""
    assert process.stderr
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    async for chunk in process.stderr:
        tail += chunk
        del tail[:-_STDERR_TAIL_BYTES]
        text = decoder.decode(chunk)
        if output := current_output.get():
            output.write("stderr", text)
        with suppress(OSError), not_captured():
            sys.stderr.write(printable(text))


def _parse_output(output: bytearray) -> Json:
    try:
        text = output.decode("utf-8-sig")
    except UnicodeDecodeError:
        message = (
            "the command's output is not UTF-8 text. Write bytes to a file, and print its name."
        )
        raise AttemptError(Error(BAD_RESULT, message)) from None
    try:
        return parse_json(text)
    except JsonError:
        return text.rstrip("\r\n")
