"""Decisions on the streams that are not runs: items, sources, packages and reactors."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..session import StoreSession
from .committer import Committer
from .unit_of_work import UnitOfWork

_T = TypeVar("_T")


class SharedStreams:
    """Hands a function the up-to-date state of such a stream, from the committer's cache."""

    def __init__(self, session: StoreSession, committer: Committer) -> None:
        self._session = session
        self._committer = committer

    async def change(
        self, stream_id: str, decision: Callable[[Any], _T], actor: str, *, forever: bool = False
    ) -> _T:
        """Return what `decision` gives, once the events that it triggered are stored.

        It is called again after a conflict, so it must only decide and read.
        """

        def decide(unit: UnitOfWork) -> _T:
            state = unit.begin()
            value = decision(state)
            if state.pending:
                state.snapshot_if_due()
            return value

        await self._session.open(writing=True)
        return await self._committer.submit(stream_id, decide, actor, forever=forever)

    async def read(
        self, stream_id: str, view: Callable[[Any], _T], actor: str = "", *, forever: bool = False
    ) -> _T:
        """Return what `view` gives. It must leave no event, and return nothing that can change."""
        await self._session.open()
        return await self._committer.submit(
            stream_id, lambda unit: view(unit.begin()), actor, forever=forever
        )
