"""The command that publishes an event."""

from datetime import datetime
from functools import partial

from ...domain.ids import check_key
from ...domain.published.matching import key_digest
from ...domain.published.state import FoldedTopic, topic_stream
from ...domain.values import JsonObject
from ..commit.shared_streams import SharedStreams
from ..history.keyed_events import KeyedEvents
from ..payloads import PayloadValidator
from ..ports.catalog import Catalog
from ..session import StoreSession


class PublicationCommands:
    """A publication is one append, whoever waits for it. The outbox delivers it."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        shared: SharedStreams,
        events: KeyedEvents,
        payloads: PayloadValidator,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._shared = shared
        self._events = events
        self._payloads = payloads

    async def publish(
        self,
        name: str,
        payload: object,
        actor: str,
        key: str | None = None,
        *,
        since: datetime | None = None,
    ) -> bool:
        """Store a publication, and return whether it is new.

        One `key` counts once for a day or, however long ago that is, `since` a time.
        """
        stream = topic_stream(name)
        values = self._payloads.mapping({} if payload is None else payload, "the payload")
        check_key(key)
        await self._session.open(writing=True)
        workflows = await self._session.read(self._catalog.listeners, name)
        while True:
            snapshot = None
            if key:
                # The state has the keys since its snapshot, and the index all those before.
                snapshot = await self._shared.read(stream, _snapshot_position, actor)
                if snapshot or since:
                    find = partial(self._events.latest_with, stream, key_digest(key), since)
                    if await self._shared.find_confirmed(stream, find):
                        return False
            decision = partial(_publish, values, key, workflows, snapshot)
            is_new = await self._shared.change(stream, decision, actor)
            if is_new is not None:
                return is_new


def _snapshot_position(state: FoldedTopic) -> int:
    return state.snapshot_position


def _publish(
    payload: JsonObject,
    key: str | None,
    workflows: list[str],
    snapshot: int | None,
    state: FoldedTopic,
) -> bool | None:
    """Return None if a newer snapshot may have taken the key out of the state."""
    if snapshot is not None and snapshot != state.snapshot_position:
        return None
    return state.topic.publish(payload, key, workflows)
