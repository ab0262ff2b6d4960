"""What passes between a running body and its worker: a stop, checkpoints and output."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import anyio

from ...domain.values import MISSING, Json
from ..background import start_task
from ..output.attempt_output import AttemptOutput, Convert

StoreCheckpoint = Callable[[Json], Awaitable[None]]


class AttemptControl:
    """Belongs to one attempt. Only `checkpoint` and the attributes are for other threads."""

    __slots__ = (
        "_convert",
        "_interval",
        "_is_storing",
        "_loop",
        "_store",
        "_storing",
        "is_stopping",
        "latest",
        "on_stop",
        "output",
    )

    def __init__(
        self, convert: Convert, store: StoreCheckpoint, interval: float, output: AttemptOutput
    ) -> None:
        self.output = output
        self.is_stopping = False
        self.on_stop: Callable[[], None] | None = None
        """Tells a body that runs in another process."""
        self.latest: Json = MISSING
        """The attempt's own latest checkpoint."""
        self._convert = convert
        self._store: StoreCheckpoint | None = store
        self._interval = interval
        self._loop = asyncio.get_running_loop()
        self._is_storing = False
        self._storing: asyncio.Task[None] | None = None

    def stop(self) -> None:
        """Ask the body to stop."""
        self.is_stopping = True
        if self.on_stop:
            self.on_stop()

    def close(self) -> None:
        """End the attempt. Whoever reports its outcome stores `latest` with that."""
        self.is_stopping = True
        self._store = None
        if self._storing:
            self._storing.cancel()
            self._storing = None

    def checkpoint(self, value: object) -> None:
        """Keep a value without waiting, or raise `InputError`. It is stored once an interval."""
        converted = self._convert(value, "the checkpoint")
        if self._store is None:
            return
        self.latest = converted
        if not self._is_storing:
            self._is_storing = True
            with suppress(RuntimeError):  # The loop has been closed.
                self._loop.call_soon_threadsafe(self._start_storing)

    def _start_storing(self) -> None:
        if self._store and not self._storing:
            self._storing = start_task(self._store_periodically(self._store))

    async def _store_periodically(self, store: StoreCheckpoint) -> None:
        stored = MISSING
        while True:
            next_time = anyio.current_time() + self._interval
            if self.latest is not stored:
                stored = self.latest
                await store(stored)
            await anyio.sleep_until(next_time)
