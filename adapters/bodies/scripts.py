"""Runs the shell script of a trigger or of a pipe."""

import os
import subprocess
from collections.abc import Mapping, Sequence

import anyio

from ...domain.times import format_duration
from ..processes import ending, kill_group

_TAIL = 1000


async def run_script(
    script: str, variables: Mapping[str, str], limit: float, arguments: Sequence[str] | None = None
) -> str | None:
    """Run a script in a process group of its own, and return why it failed if it did.

    One with `arguments` is a pipe's, and prints to standard error. Otherwise only the end of its
    output is kept, for the failure.
    """
    tail = b""
    try:
        process = await anyio.open_process(
            ["sh", "-c", script, "sh", *(arguments or ())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if arguments is None else None,
            stderr=subprocess.STDOUT if arguments is None else None,
            env={**os.environ, **variables},
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        return f"the command could not start: {error}"
    status = None
    try:
        with anyio.move_on_after(limit):
            while process.stdout and (chunk := await anext(process.stdout, b"")):
                tail = (tail + chunk)[-_TAIL:]
            status = await process.wait()
    finally:
        if status is None:
            kill_group(process)
        with anyio.CancelScope(shield=True):
            await process.aclose()
    end = f"was killed after {format_duration(limit)}" if status is None else ending(status)
    output = tail.decode(errors="replace").strip()
    return None if status == 0 else f"the command {end}{output and ': '}{output}"
