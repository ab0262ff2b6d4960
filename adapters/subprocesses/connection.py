"""A worker's connection to one child process, from its start to its death."""

import asyncio
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Self

import anyio

from ...application.code.bodies import COMMAND_STOP_SECONDS
from ...application.code.control import AttemptControl
from ...domain.values import JsonObject, decode_data
from ..encoding import python_command
from ..processes import kill_group
from ..threads import report_abandoned_threads
from .protocol import (
    DESCRIPTION_ID,
    GREETING,
    PING_ID,
    RequestType,
    encode_message,
    failure_from_reply,
)

_MAX_LINE_BYTES = 2**30
_MAX_UNANSWERED_PINGS = 5
_IMPORT_SECONDS = 60.0


class ChildGoneError(Exception):
    """The process will not reply. The text says why, and follows the words "the process"."""


class ChildConnection:
    """Sends requests to a child process, and matches its replies to them.

    This uses asyncio's pipes and futures. Writing to an anyio pipe must be awaited, but a call that
    is being cancelled has to send its cancellation without waiting.
    """

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process
        self._request_ids = itertools.count(DESCRIPTION_ID + 1)
        self._pending: dict[int, asyncio.Future[JsonObject]] = {}
        self._controls: dict[int, AttemptControl] = {}
        self._unanswered_pings = 0
        self._close_reason: str | None = None

    @classmethod
    async def spawn(cls, module: str, arguments: Sequence[str] = ()) -> Self:
        """Start a process with a main module, or raise `ChildGoneError`."""
        try:
            process = await asyncio.create_subprocess_exec(
                *(*python_command(), "-P", "-m", module, *arguments),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                limit=_MAX_LINE_BYTES,
                start_new_session=True,
            )
        except OSError as error:
            raise ChildGoneError(f"could not start: {error}") from None
        return cls(process)

    @property
    def is_closed(self) -> bool:
        """Return whether the process has died, or has been killed."""
        return self._close_reason is not None

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Kill the process unless a block that waits for its imports ends in time."""
        loop = asyncio.get_running_loop()
        timer = loop.call_later(
            _IMPORT_SECONDS, self.close, "did not finish its imports in a minute"
        )
        try:
            yield
        finally:
            timer.cancel()

    async def description(self) -> JsonObject:
        """Wait for the process's first reply. Call this as soon as `read_replies` is started."""
        try:
            return _checked(await self._expect(DESCRIPTION_ID))
        finally:
            del self._pending[DESCRIPTION_ID]

    async def call(
        self, request: JsonObject, control: AttemptControl | None = None, kills: bool = False
    ) -> JsonObject:
        """Send a request and return its reply, or raise `AttemptError` or `ChildGoneError`.

        Cancelling the call cancels the request or, if it `kills`, ends the whole process.
        """
        request_id = next(self._request_ids)
        reply = self._expect(request_id)
        self._send(request_id, request)
        if control:
            self._connect_control(request_id, control)
        try:
            await asyncio.wait([reply])
            return _checked(reply.result())
        except asyncio.CancelledError:
            if kills:
                self.close("was stopped")
            self._send(request_id, {"type": RequestType.CANCEL})
            await asyncio.wait([reply], timeout=COMMAND_STOP_SECONDS)
            raise
        finally:
            del self._pending[request_id]
            if control:
                del self._controls[request_id]
                control.on_stop = None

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
                self._deliver(decode_data(line))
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
            self._close_reason = reason
            kill_group(self._process)
            report_abandoned_threads(self._process.pid, 0)
        for future in self._pending.values():
            if not future.done():
                future.set_result({"gone": reason})

    async def wait_for_exit(self) -> int:
        """Wait until the process has exited, and return its status."""
        return await self._process.wait()

    def _expect(self, request_id: int) -> "asyncio.Future[JsonObject]":
        future = self._pending[request_id] = asyncio.Future[JsonObject]()
        if self._close_reason:
            future.set_result({"gone": self._close_reason})
        return future

    def _connect_control(self, request_id: int, control: AttemptControl) -> None:
        self._controls[request_id] = control
        control.on_stop = partial(self._send, request_id, {"type": RequestType.STOP})
        if control.is_stopping:
            control.on_stop()

    def _deliver(self, message: JsonObject) -> None:
        request_id = message["id"]
        if request_id == PING_ID:
            report_abandoned_threads(self._process.pid, message["abandoned_threads"])
        elif "checkpoint" in message:
            if control := self._controls.get(request_id):
                control.checkpoint(message["checkpoint"])
        elif "output" in message:
            if control := self._controls.get(request_id):
                for entry in message["output"]:
                    control.output.add(entry)
        elif (future := self._pending.get(request_id)) and not future.done():
            future.set_result(message)

    def _send(self, request_id: int, request: JsonObject) -> None:
        assert self._process.stdin
        if self.is_closed:
            return
        # If the process has died, `read_replies` is about to notice and fail the call.
        with suppress(OSError, RuntimeError):
            self._process.stdin.write(encode_message(request_id, request))


def _checked(reply: JsonObject) -> JsonObject:
    if "gone" in reply:
        raise ChildGoneError(reply["gone"])
    if "error" in reply:
        raise failure_from_reply(reply)
    return reply
