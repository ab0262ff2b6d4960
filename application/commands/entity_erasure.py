"""Erases an entity. Its stream goes on from a snapshot that holds only that fact."""

from functools import partial

from ...domain.entities.requests import checked_entity_stream
from ...domain.entities.state import FoldedEntity
from ...domain.errors import NotFoundError
from ...domain.wording import quote
from ..commit.shared_streams import SharedStreams
from ..history.binding import HistoryBinding
from ..history.retainer import Retainer
from ..ports.retention import Retention
from ..queries.streams import StreamQueries
from ..session import StoreSession
from .erase import checked_reason


class EntityErasure:
    """If an erase is interrupted, run it again."""

    def __init__(
        self,
        session: StoreSession,
        shared: SharedStreams,
        retention: Retention,
        binding: HistoryBinding,
        retainer: Retainer,
        streams: StreamQueries,
    ) -> None:
        self._session = session
        self._shared = shared
        self._retention = retention
        self._binding = binding
        self._retainer = retainer
        self._streams = streams

    async def erase(self, type_name: str, key: str, reason: str, actor: str) -> None:
        """Delete an entity's state, events, timers and owed effects from both stores."""
        stream = checked_entity_stream(type_name, key)
        reason = checked_reason(reason)
        erase = partial(FoldedEntity.erase, reason=reason)
        await self._retainer.catch_up()  # It raises before anything is changed, if it is to raise.
        position = await self._shared.change(stream, erase, actor)
        snapshot = await self._streams.event_at(stream, position) if position else None
        if snapshot is None:
            raise NotFoundError(f"there is no {type_name} with the key {quote(key)}.")
        database = await self._retainer.catch_up()
        if database:
            await self._session.write(self._binding.allow_moves)
        await self._session.write(self._retention.cut, stream, position, snapshot.hash)
        if database:
            await self._session.write(
                database.remover.erase_before, stream, position, actor, reason
            )
