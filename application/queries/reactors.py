"""The views of reactors, now and in the past."""

import copy

from ...domain.errors import InputError, NotFoundError
from ...domain.ids import REACTOR_PREFIX
from ...domain.reactors.reactor import Reactor
from ...domain.reactors.state import FoldedReactor
from ...domain.times import parse_moment
from ...domain.wording import quote, suggestion
from ...projections.history import Moment
from ...projections.reactor_state import ReactorState, reactor_state_of
from ...projections.updates import ReactorRow
from ..commit.shared_streams import SharedStreams
from ..ports.run_index import RunIndex
from ..session import StoreSession
from .streams import StreamQueries


class ReactorQueries:
    """Answers questions about reactors."""

    def __init__(
        self, session: StoreSession, index: RunIndex, shared: SharedStreams, streams: StreamQueries
    ) -> None:
        self._session = session
        self._index = index
        self._shared = shared
        self._streams = streams

    async def all(self) -> list[ReactorState]:
        """Return where each reactor stands, but for the removed ones."""
        rows = await self.rows()
        return [await self.state(name) for name in sorted(rows) if rows[name].accumulators]

    async def state(self, name: str, at: Moment = None) -> ReactorState:
        """Return where a reactor stands or stood, folding from the nearest snapshot."""
        moment = None if at is None else parse_moment(at)
        state = FoldedReactor(REACTOR_PREFIX + name)
        await self.row(name)  # It raises if there is no such reactor.
        await self._streams.fold_from_snapshot(state, moment)
        if not state.position or (isinstance(moment, int) and moment != state.position):
            raise InputError(f'reactor "{name}" has no position or time {at}.')
        return reactor_state_of(state)

    async def aggregate(self, name: str) -> Reactor:
        """Return a read-only copy of a reactor, waiting through any outage."""

        def copy_of(state: FoldedReactor) -> Reactor:
            return copy.copy(state.reactor)

        return await self._shared.read(REACTOR_PREFIX + name, copy_of, forever=True)

    async def rows(self) -> dict[str, ReactorRow]:
        """Return every reactor's row in the index, by name."""
        return await self._session.read(self._index.reactors)

    async def row(self, name: str) -> ReactorRow:
        """Return a reactor's row in the index, or raise `NotFoundError`."""
        rows = await self.rows()
        if name not in rows:
            hint = suggestion(name, rows) or " A worker defines those of its files."
            raise NotFoundError(f"there is no reactor {quote(name)}.{hint}")
        return rows[name]
