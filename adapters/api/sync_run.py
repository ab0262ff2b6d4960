"""A handle on one run, for sync callers."""

from collections.abc import Awaitable, Callable, Generator
from typing import TypeVar

from ...domain.events import Event
from ...domain.times import DurationLike
from ...projections.state import RunState
from .async_run import AsyncRun
from .portal import Portals

_T = TypeVar("_T")


class Run:
    """One run. The handle holds only the id, so each call sees the run as it is then."""

    def __init__(self, portals: Portals, run_id: str) -> None:
        self._portals = portals
        self.id = run_id

    def __repr__(self) -> str:
        return f"Run({self.id!r})"

    def _call(self, function: Callable[[AsyncRun], Awaitable[_T]]) -> _T:
        return self._portals.call(lambda client: function(AsyncRun(client._engine, self.id)))

    def state(self) -> RunState:
        """Return where the run stands."""
        return self._call(AsyncRun.state)

    def history(self) -> list[Event]:
        """Return the run's events so far."""
        return self._call(AsyncRun.history)

    def follow(self) -> Generator[Event, None, None]:
        """Yield the run's events from the first, then as they happen, until it has ended."""
        return self._portals.iterate(lambda client: AsyncRun(client._engine, self.id).follow())

    def wait(self, timeout: DurationLike | None = None) -> RunState:
        """Return the state once the run has ended, however it did, or raise `WaitTimeoutError`."""
        return self._call(lambda run: run.wait(timeout))

    def pause(self) -> None:
        """Start no more tasks. Running ones finish and are recorded."""
        self._call(AsyncRun.pause)

    def resume(self, *, retry: bool = False) -> None:
        """Go on. With `retry`, tasks that failed at or during the pause get fresh attempts."""
        self._call(lambda run: run.resume(retry=retry))

    def cancel(self) -> None:
        """End the run at once, skip its unfinished tasks and interrupt their bodies."""
        self._call(AsyncRun.cancel)
