"""A worker's connection to one run of a package's process, from its start to its death."""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path
from typing import Self

import anyio

from ...application.code.bodies import AttemptError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import JsonObject, decode
from ..processes import kill_group
from .protocol import GREETING, PING_ID, RequestType, encode_message, failure_from_reply

_MAX_LINE_BYTES = 2**30
_MAX_UNANSWERED_PINGS = 5


def unavailable(package: str, reason: str) -> Error:
    """Return the error of a call that failed because of the package's process."""
    return Error(PACKAGE_UNAVAILABLE, f'the process of the package "{package}" {reason}.')


class ChildConnection:
    """Sends requests to a child process, and matches its replies to them.

    This uses asyncio's pipes and futures. Writing to an anyio pipe must be awaited, but a call that
    is being cancelled has to send its cancellation without waiting.
    """

    def __init__(self, process: asyncio.subprocess.Process, package: str) -> None:
        self._process = process
        self._package = package
        self._pending: dict[int, asyncio.Future[JsonObject]] = {}
        self._unanswered_pings = 0
        self.is_closed = False

    @classmethod
    async def spawn(cls, folder: Path, package: str) -> Self:
        """Start a process for the package in `folder`, or raise `AttemptError`."""
        command = (sys.executable, "-P", "-m", f"{__package__}.child", str(folder))
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                limit=_MAX_LINE_BYTES,
                start_new_session=True,
            )
        except OSError as error:
            raise AttemptError(unavailable(package, f"could not start: {error}")) from None
        return cls(process, package)

    async def call(self, request_id: int, request: JsonObject) -> JsonObject:
        """Send a request and return its reply, or raise `AttemptError`."""
        self._send(request_id, request)
        try:
            return await self.receive(request_id)
        except asyncio.CancelledError:
            self._send(request_id, {"type": RequestType.CANCEL})
            raise

    async def receive(self, request_id: int) -> JsonObject:
        """Wait for the reply with this id, or raise `AttemptError`."""
        future = asyncio.Future[JsonObject]()
        self._pending[request_id] = future
        try:
            reply = await future
        finally:
            del self._pending[request_id]
        if "error" in reply:
            default_message = f'the package "{self._package}" reported a failure, and no message'
            raise failure_from_reply(reply, default_message)
        return reply

    async def read_replies(self) -> None:
        """Deliver replies until the process's output ends, and then close the connection."""
        stdout = self._process.stdout
        assert stdout
        # Output that is not a valid reply counts as the death of the process.
        with suppress(ValueError, KeyError, TypeError, OSError):
            async for line in stdout:
                if line.endswith(GREETING):
                    break
            async for line in stdout:
                self._unanswered_pings = 0
                reply = decode(line)
                future = self._pending.get(reply["id"])
                if future and not future.done():
                    future.set_result(reply)
        self.close("died")

    async def monitor(self, ping_timeout: float) -> None:
        """Ping the process until the connection closes. Kill it if it stops answering."""
        # Pings are counted rather than seconds, so that a worker which was itself stalled does
        # not blame the process.
        while not self.is_closed:
            if self._process.returncode is not None:
                # The output has not ended if a fork of the process still holds it open.
                self.close("died")
            elif self._unanswered_pings >= _MAX_UNANSWERED_PINGS:
                self.close("did not answer for a whole lease, and was killed")
            self._unanswered_pings += 1
            self._send(PING_ID, {"type": RequestType.PING})
            await anyio.sleep(ping_timeout / _MAX_UNANSWERED_PINGS)

    def close(self, reason: str) -> None:
        """Kill the process, and fail every call in progress with `reason`."""
        if not self.is_closed:
            self.is_closed = True
            kill_group(self._process)
        for future in self._pending.values():
            if not future.done():
                future.set_exception(AttemptError(unavailable(self._package, reason)))

    async def wait_for_exit(self) -> None:
        """Wait until the process has exited."""
        await self._process.wait()

    def _send(self, request_id: int, request: JsonObject) -> None:
        assert self._process.stdin
        # If the process has died, `read_replies` is about to notice and fail the call.
        with suppress(OSError, RuntimeError):
            self._process.stdin.write(encode_message(request_id, request))
