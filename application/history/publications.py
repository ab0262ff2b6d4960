"""Reads what has been published under an event's name."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import NamedTuple

from ...domain.events import StoredEvent
from ...domain.published.topic import EventTopic
from ...domain.times import format_time
from ...domain.values import JsonObject, decode_data
from .keyed_events import KeyedEvents


class Publication(NamedTuple):
    """One `event.published`."""

    position: int
    time: str
    payload: JsonObject

    @classmethod
    def of(cls, event: StoredEvent) -> "Publication":
        """Decode a stored event."""
        return cls(event.position, event.time, decode_data(event.data)["payload"])


class PublicationReader:
    """Publications before a stream's latest snapshot may be in the history database only."""

    def __init__(self, events: KeyedEvents) -> None:
        self._events = events
        self.indexed = events.indexed

    async def at(self, stream: str, position: int) -> Publication | None:
        """Return the publication at a position, if there is one."""
        event = await self._events.event_at(stream, position)
        return Publication.of(event) if event and _is_publication(event) else None

    async def between(
        self, stream: str, since: datetime, until: datetime
    ) -> AsyncIterator[Publication]:
        """Yield every publication from one time to another, without the index."""
        last_time = format_time(until)
        async for page in self._events.pages_since(stream, since):
            for event in page:
                if event.time > last_time:
                    return
                if _is_publication(event):
                    yield Publication.of(event)


def _is_publication(event: StoredEvent) -> bool:
    return event.type == EventTopic.Published.TOPIC
