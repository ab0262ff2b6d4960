"""Follows a run through its restarts, wherever the earlier runs are by now."""

from ...projections.children import restart_in
from ..ports.run_index import RunIndex
from ..session import StoreSession
from .events import AllEvents


class Successors:
    """The index leads to a chain's unfinished run at once. An ended chain is read link by link."""

    def __init__(self, session: StoreSession, index: RunIndex, events: AllEvents) -> None:
        self._session = session
        self._index = index
        self._events = events

    async def unfinished(self, first: str) -> str | None:
        """Return the unfinished run of a chain of restarts. It never waits for the database."""
        return await self._session.read(self._index.unfinished_successor, first)

    async def latest(self, run: str) -> str:
        """Return the last run that a run has led to by restarts, or else that run itself."""
        if unfinished := await self.unfinished(run):
            return unfinished
        while True:
            last = await self._session.read(self._events.last, run)
            restart = restart_in(last) if last else None
            if restart is None:
                return run
            if unfinished := await self.unfinished(restart["first"]):
                return unfinished
            run = restart["run"]
