"""A handle on one run, for async callers."""

from collections.abc import AsyncGenerator

from ...application.engine import Engine
from ...domain.commands import CancelRun, PauseRun, ResumeRun
from ...domain.events import Event, open_event
from ...domain.times import DurationLike, parse_duration
from ...projections.state import RunState, state_of


class AsyncRun:
    """One run. The handle holds only the id, so each call sees the run as it is then."""

    def __init__(self, engine: Engine, run_id: str) -> None:
        self._engine = engine
        self.id = run_id

    def __repr__(self) -> str:
        return f"AsyncRun({self.id!r})"

    async def state(self) -> RunState:
        """Return where the run stands."""
        await self._engine.open()
        return state_of(await self._engine.reader.fold(self.id))

    async def history(self) -> list[Event]:
        """Return the run's events so far."""
        await self._engine.open()
        pages = self._engine.reader.pages(self.id)
        return [open_event(self.id, event) async for page in pages for event in page]

    async def follow(self) -> AsyncGenerator[Event, None]:
        """Yield the run's events from the first, then as they happen, until it has ended."""
        await self._engine.open()
        async for page in self._engine.reader.follow(self.id):
            for event in page:
                yield open_event(self.id, event)

    async def wait(self, timeout: DurationLike | None = None) -> RunState:
        """Return the state once the run has ended, however it did, or raise `WaitTimeoutError`."""
        seconds = None if timeout is None else parse_duration(timeout)
        await self._engine.open()
        return state_of(await self._engine.reader.wait(self.id, seconds))

    async def pause(self) -> None:
        """Start no more tasks. Running ones finish and are recorded."""
        await self._engine.steer(self.id, PauseRun())

    async def resume(self, *, retry: bool = False) -> None:
        """Go on. With `retry`, tasks that failed at or during the pause get fresh attempts."""
        await self._engine.steer(self.id, ResumeRun(retry=bool(retry)))

    async def cancel(self) -> None:
        """End the run at once, skip its unfinished tasks and interrupt their bodies."""
        await self._engine.steer(self.id, CancelRun())
