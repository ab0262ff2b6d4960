"""Runs the command of a `run` task. The context reaches it as data, never as part of its text."""

import codecs
import os
import sys
from contextlib import suppress
from pathlib import Path

import anyio
from anyio.abc import Process

from ...application.code.bodies import AttemptError
from ...application.code.context import Context, whole
from ...domain.failures import BAD_RESULT, EXIT_STATUS, Error
from ...domain.values import Json, JsonObject, encode, escape_surrogates
from ...domain.wording import printable
from ..files.json_text import JsonError, parse_json
from ..processes import ending, kill_group
from .functions import as_result

_ERROR_TAIL = 2000
# Linux takes 128 KiB for one variable, and macOS 1 MiB for all with the arguments.
_LONGEST_VARIABLE, _ALL_VARIABLES = 120_000, 500_000


class CommandBody:
    """A command, in a process group of its own so that an interruption ends all of it."""

    def __init__(self, command: str | tuple[str, ...], folder: Path) -> None:
        self._command = command
        self._folder = folder

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the command's standard output, parsed if it is JSON."""
        values = whole(context)
        process = await self._spawn(_environment(values, context))
        output, errors = bytearray(), bytearray()
        try:
            async with anyio.create_task_group() as pipes:
                pipes.start_soon(_feed, process, encode(values).encode() + b"\n")
                pipes.start_soon(_relay_errors, process, errors)
                await _collect(process, output, max_payload)
            status = await process.wait()
        except BaseException:
            kill_group(process)
            raise
        finally:
            with anyio.CancelScope(shield=True):
                await process.aclose()
        if len(output) > max_payload:
            message = f"the command printed more than {max_payload:,} bytes (WAKELINE_MAX_PAYLOAD)."
            raise AttemptError(Error(BAD_RESULT, message))
        if status:
            tail = errors.decode(errors="replace").strip()
            message = f"the command {ending(status)}{tail and ': '}{tail}"
            raise AttemptError(Error(EXIT_STATUS, message))
        return as_result(_parse(output), max_payload)

    async def _spawn(self, environment: dict[str, str]) -> Process:
        try:
            return await anyio.open_process(
                self._command, cwd=self._folder, env=environment, start_new_session=True
            )
        except (OSError, ValueError) as error:
            program = "sh" if isinstance(self._command, str) else self._command[0]
            cause = getattr(error, "strerror", None) or error
            message = escape_surrogates(f'the command "{program}" could not start: {cause}')
            raise AttemptError(Error(EXIT_STATUS, message)) from None


def _environment(values: JsonObject, context: Context) -> dict[str, str]:
    environment = {name: text for name, text in os.environ.items() if not name.startswith("CTX_")}
    environment |= {
        "WAKELINE_RUN_ID": context.run_id,
        "WAKELINE_TASK": context.task,
        "WAKELINE_ATTEMPT": str(context.attempt),
        "WAKELINE_IDEMPOTENCY_KEY": context.idempotency_key,
    }
    room = _ALL_VARIABLES
    for key, value in values.items():
        if isinstance(value, dict | list):
            continue
        text = value if isinstance(value, str) else encode(value)
        size = len(key.encode()) + len(text.encode()) + 16
        if "=" not in key and "\0" not in key + text and size <= min(room, _LONGEST_VARIABLE):
            environment[f"CTX_{key}"] = text
            room -= size
    return environment


async def _feed(process: Process, data: bytes) -> None:
    assert process.stdin
    # A command need not read its input. uvloop reports a closed pipe as a RuntimeError.
    with suppress(OSError, RuntimeError, anyio.BrokenResourceError, anyio.ClosedResourceError):
        await process.stdin.send(data)
        await process.stdin.aclose()


async def _collect(process: Process, output: bytearray, limit: int) -> None:
    assert process.stdout
    async for chunk in process.stdout:
        if len(output) <= limit:
            output += chunk
        if len(output) > limit:
            kill_group(process)


async def _relay_errors(process: Process, tail: bytearray) -> None:
    assert process.stderr
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    async for chunk in process.stderr:
        tail += chunk
        del tail[:-_ERROR_TAIL]
        with suppress(OSError):
            sys.stderr.write(printable(decoder.decode(chunk)))


def _parse(output: bytearray) -> Json:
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
