"""Decisions on a run that may have ended, and left Redis."""

from collections.abc import Callable
from typing import TypeVar

from ...domain.errors import NotFoundError
from ...domain.runs.state import FoldedRun
from ..history.events import AllEvents
from ..history.pages import pages_of
from ..plans import PlanCache
from ..session import StoreSession
from .committer import Committer
from .unit_of_work import UnitOfWork

_T = TypeVar("_T")


class RunDecisions:
    """An ended run takes no more events, so a decision on one needs only its history."""

    def __init__(
        self, session: StoreSession, committer: Committer, events: AllEvents, plans: PlanCache
    ) -> None:
        self._session = session
        self._committer = committer
        self._events = events
        self._plans = plans

    async def submit(
        self,
        run: str,
        decision: Callable[[UnitOfWork], _T],
        actor: str,
        *,
        creates: bool = False,
        forever: bool = False,
        urgent: bool = False,
    ) -> _T:
        """Do what `Committer.submit` does, wherever the run is."""
        try:
            return await self._committer.submit(
                run, decision, actor, creates=creates, forever=forever, urgent=urgent
            )
        except NotFoundError:
            state = await self._session.read(self._fold, run)
            if not state.position or not state.run.ended_at:
                raise
        unit = UnitOfWork(state, self._session.now(self._session.partition_of(run)))
        unit.actor = actor
        return decision(unit)

    async def _fold(self, run: str) -> FoldedRun:
        state = FoldedRun(run)
        async for page in pages_of(self._events.read, run):
            if not state.position:
                state.follow(await self._plans.pinned_by(run, page[0]))
            state.apply(page)
        return state
