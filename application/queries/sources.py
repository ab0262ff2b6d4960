"""The views of sources."""

import copy
from datetime import datetime

from ...domain.errors import InputError
from ...domain.events import Event, decode_event
from ...domain.sources.definition import SOURCES
from ...domain.sources.source import Source
from ...domain.sources.state import SourcesState
from ...projections.source_state import SourceState, source_state_of
from ..commit.shared_streams import SharedStreams
from ..sources.factory import SourceFactory
from .streams import StreamQueries


class SourceQueries:
    """Answers questions about sources."""

    def __init__(
        self, shared: SharedStreams, streams: StreamQueries, factory: SourceFactory
    ) -> None:
        self._shared = shared
        self._streams = streams
        self._factory = factory

    async def all(self) -> list[SourceState]:
        """Return where each source stands, but for the deleted ones."""
        return [self._state_of(source) for source in await self.aggregates() if source.exists]

    async def state(self, name: str) -> SourceState:
        """Return where a source stands, or raise `NotFoundError`."""
        return self._state_of(await self.aggregate(name))

    async def history(self, name: str) -> list[Event]:
        """Return a source's events, even after it is deleted, or raise `NotFoundError`."""
        events = await self._streams.of_aggregate(SOURCES, name)
        if not events:
            await self.aggregate(name)  # It raises the error, with a suggestion.
        return [decode_event(SOURCES, event) for event in events]

    async def aggregates(self) -> list[Source]:
        """Return a read-only copy of every source that has ever been defined."""

        def copies(state: SourcesState) -> list[Source]:
            return [copy.copy(source) for source in state.by_name.values() if source.status]

        return await self._shared.read(SOURCES, copies)

    async def aggregate(self, name: str) -> Source:
        """Return a read-only copy of a source, or raise `NotFoundError`."""

        def copy_of(state: SourcesState) -> Source:
            return copy.copy(state.existing(name))

        return await self._shared.read(SOURCES, copy_of)

    def _state_of(self, source: Source) -> SourceState:
        return source_state_of(source, self._next_time(source))

    def _next_time(self, source: Source) -> datetime | None:
        if not source.is_enabled:
            return None
        try:
            strategy = self._factory.build(source)
            next_time: datetime | None = getattr(strategy, "next_time", lambda: None)()
        except InputError:  # The source's runner records why it cannot be built.
            return None
        return next_time
