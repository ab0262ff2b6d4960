"""Supervises a package's process: starts it, restarts it after a crash, and stops it."""

import time
from dataclasses import replace
from pathlib import Path

import anyio

from ...application.background import BackgroundTasks
from ...application.code.bodies import AttemptError
from ...application.code.control import AttemptControl
from ...domain.backoff import Backoff
from ...domain.errors import InputError
from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import JsonObject
from ..subprocesses.connection import ChildConnection, ChildGoneError

_MAIN_MODULE = f"{__package__}.child"
_RESTART_BACKOFF = Backoff("exponential", first=0.1, longest=30.0)
# A process that ran for longer than this is restarted at once, and resets the backoff.
_HEALTHY_UPTIME_SECONDS = 60.0
_IDLE_CHECK_SECONDS = 1.0


class PackageProcess:
    """The process of one package. After it dies, the next call starts it again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._name = ""
        self._ping_timeout = 0.0
        self._connection: ChildConnection | None = None
        self._restart_lock = anyio.Lock()
        self._background = BackgroundTasks()
        self._early_deaths = 0
        self._earliest_restart = 0.0
        self._calls_in_progress = 0
        self._is_retired = False

    async def start(self, name: str, ping_timeout: float) -> JsonObject:
        """Start the process and return its description of the package, or raise `InputError`.

        The process is killed whenever it answers no ping for `ping_timeout` seconds.
        """
        self._name = name
        self._ping_timeout = ping_timeout
        self._is_retired = False
        await self.stop()
        try:
            return await self._spawn()
        except ChildGoneError as gone:
            raise InputError(self._unavailable(gone).message) from None
        except AttemptError as failure:
            raise InputError(failure.error.message) from None

    async def call(self, request: JsonObject, control: AttemptControl | None = None) -> JsonObject:
        """Return the reply to a request, or raise `AttemptError`.

        Cancelling the call also cancels the work in the process.
        """
        self._calls_in_progress += 1
        try:
            # While the lock is held, there may be a process that has not finished its imports.
            if not self._is_running() or self._restart_lock.locked():
                await self._restart()
            assert self._connection
            return await self._connection.call(request, control)
        except ChildGoneError as gone:
            raise AttemptError(self._unavailable(gone)) from None
        except AttemptError as failure:
            if not failure.error.message:
                message = f'the package "{self._name}" reported a failure, and no message'
                failure.error = replace(failure.error, message=message)
            raise
        finally:
            self._calls_in_progress -= 1

    async def retire(self) -> None:
        """Stop the process once no call is in progress. A late call still restarts it."""
        self._is_retired = True
        await anyio.sleep(_IDLE_CHECK_SECONDS)
        while self._calls_in_progress:
            await anyio.sleep(_IDLE_CHECK_SECONDS)
        await self.stop()

    async def stop(self) -> None:
        """Stop the process now."""
        connection = self._connection
        if connection:
            self._connection = None
            connection.close("was stopped")
            await connection.wait_for_exit()

    def _unavailable(self, gone: ChildGoneError) -> Error:
        return Error(PACKAGE_UNAVAILABLE, f'the process of the package "{self._name}" {gone}.')

    def _is_running(self) -> bool:
        return self._connection is not None and not self._connection.is_closed

    async def _restart(self) -> None:
        async with self._restart_lock:
            if self._is_running():  # Another call restarted it while this one waited.
                return
            await anyio.sleep(max(self._earliest_restart - time.monotonic(), 0))
            if self._is_retired:  # Nothing else would stop the new process.
                self._background.start(self.retire())
            await self._spawn()

    async def _spawn(self) -> JsonObject:
        """Start a process, and return its description once it has imported the package."""
        connection = await ChildConnection.spawn(_MAIN_MODULE, [str(self._folder)])
        self._connection = connection
        self._background.start(self._read_until_death(connection))
        try:
            with connection.importing():
                description = await connection.description()
        except BaseException:
            connection.close("was stopped")
            raise
        self._background.start(connection.monitor(self._ping_timeout))
        return description

    async def _read_until_death(self, connection: ChildConnection) -> None:
        """Deliver a process's replies. When it dies, decide how soon it may be restarted."""
        started = time.monotonic()
        await connection.read_replies()
        died = time.monotonic()
        if died - started > _HEALTHY_UPTIME_SECONDS:
            self._early_deaths = 0
        else:
            self._early_deaths += 1
        # The wait counts from the death, not from the next call, so `RetryDelay` does not fit.
        self._earliest_restart = died + _RESTART_BACKOFF.delay(self._early_deaths)
        await connection.wait_for_exit()
