"""A package's process, as its host sees it. They speak lines of JSON over its standard streams."""

import asyncio
import itertools
import sys
import time
from contextlib import suppress
from pathlib import Path

from ...application.background import BackgroundTasks
from ...application.code.bodies import AttemptError
from ...domain.errors import InputError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import JsonObject, decode, encode
from ..processes import kill_group

GREETING = b"wakeline package\n"
"""The first line of the channel. What the interpreter printed as it started comes before it."""
_LONGEST_LINE = 2**30
_IMPORT_PATIENCE = 60.0
_FIRST_PAUSE, _LONGEST_PAUSE, _HEALTHY = 0.1, 30.0, 60.0
_PINGS = 5
_LINGER = 1.0


class _Life:
    """The process from one start to one death."""

    def __init__(self, child: asyncio.subprocess.Process) -> None:
        self.child = child
        self.began = time.monotonic()
        self.replies: dict[int, asyncio.Future[JsonObject]] = {}
        self.unanswered_pings = 0
        self.is_over = False

    def send(self, message: JsonObject) -> None:
        assert self.child.stdin
        with suppress(OSError, RuntimeError):  # It has died, which its reader is about to see.
            self.child.stdin.write(encode(message).encode() + b"\n")

    def end(self, failure: AttemptError) -> None:
        if not self.is_over:
            self.is_over = True
            kill_group(self.child)
        for reply in self.replies.values():
            if not reply.done():
                reply.set_exception(AttemptError(failure.error))


class Process:
    """Started again by the first call after its death, with backoff."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._name, self._patience = "", 0.0
        self._life: _Life | None = None
        self._ids = itertools.count(1)
        self._starting = asyncio.Lock()
        self._background = BackgroundTasks()
        self._pause = self._not_before = 0.0
        self._calls = 0
        self._is_retired = False

    async def start(self, name: str, patience: float) -> JsonObject:
        """Start it, and return what it declares, or raise `InputError`."""
        self._name, self._patience, self._is_retired = name, patience, False
        await self.stop()
        try:
            return await self._spawn()
        except AttemptError as failure:
            raise InputError(failure.error.message) from None

    async def call(self, request: JsonObject) -> JsonObject:
        """Return its reply, or raise `AttemptError`. Cancelling this cancels the work there."""
        self._calls += 1
        try:
            if not self._life or self._life.is_over or self._starting.locked():
                await self._revive()
            assert self._life
            return await self._ask(self._life, next(self._ids), request)
        finally:
            self._calls -= 1

    async def retire(self) -> None:
        """End it once no call is under way. One that was on its way still gets it back."""
        self._is_retired = True
        while True:
            await asyncio.sleep(_LINGER)
            if not self._calls:
                return await self.stop()

    async def stop(self) -> None:
        """End it now."""
        if life := self._life:
            self._life = None
            life.end(self._unavailable("was stopped"))
            await life.child.wait()

    async def _revive(self) -> None:
        async with self._starting:
            if not self._life or self._life.is_over:
                await asyncio.sleep(self._not_before - time.monotonic())
                if self._is_retired:
                    self._background.start(self.retire())
                await self._spawn()

    async def _spawn(self) -> JsonObject:
        command = (sys.executable, "-P", "-m", f"{__package__}.child", str(self._folder))
        pipe = asyncio.subprocess.PIPE
        try:
            child = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, limit=_LONGEST_LINE, start_new_session=True
            )
        except OSError as error:
            raise self._unavailable(f"could not start: {error}") from None
        self._life = life = _Life(child)
        self._background.start(self._listen(life))
        try:
            async with asyncio.timeout(_IMPORT_PATIENCE):
                described = await self._ask(life, 0, {"do": "describe"})
        except BaseException as error:
            life.end(stopped := self._unavailable("did not finish its imports in a minute"))
            raise stopped if isinstance(error, TimeoutError) else error from None
        self._background.start(self._watch(life))
        return described

    async def _ask(self, life: _Life, number: int, request: JsonObject) -> JsonObject:
        life.replies[number] = future = asyncio.Future[JsonObject]()
        life.send(request | {"id": number})
        try:
            reply = await future
        except asyncio.CancelledError:
            life.send({"do": "cancel", "id": number})
            raise
        finally:
            del life.replies[number]
        if "error" not in reply:
            return reply
        code, message, traceback = reply["error"]
        stock = f'the package "{self._name}" reported a failure, and no message'
        failure = AttemptError(Error(code, message or stock, traceback), tuple(reply["classes"]))
        failure.nodes, failure.retry_after = reply["nodes"], reply["retry_after"]
        raise failure

    async def _listen(self, life: _Life) -> None:
        lines = life.child.stdout
        assert lines
        with suppress(ValueError, KeyError, TypeError, OSError):
            while (line := await lines.readline()) and not line.endswith(GREETING):
                pass
            async for line in lines:
                life.unanswered_pings, reply = 0, decode(line)
                if (future := life.replies.get(reply["id"])) and not future.done():
                    future.set_result(reply)
        life.end(self._unavailable("died"))
        was_healthy = time.monotonic() - life.began > _HEALTHY
        self._pause = 0 if was_healthy else min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        self._not_before = time.monotonic() + self._pause
        await life.child.wait()

    async def _watch(self, life: _Life) -> None:
        """Count pings, not seconds, so that a host which was itself held up kills nothing."""
        while not life.is_over:
            if life.child.returncode is not None:  # A fork of it may hold the channel open.
                life.end(self._unavailable("died"))
            elif life.unanswered_pings >= _PINGS:
                life.end(self._unavailable("did not answer for a whole lease, and was killed"))
            life.unanswered_pings += 1
            life.send({"do": "ping", "id": -1})
            await asyncio.sleep(self._patience / _PINGS)

    def _unavailable(self, what: str) -> AttemptError:
        text = f'the process of the package "{self._name}" {what}.'
        return AttemptError(Error(PACKAGE_UNAVAILABLE, text))
