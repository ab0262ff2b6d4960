"""Finds the reactions to runs that the items' state has forgotten, in the stream itself."""

import time

from ...domain.items.ledger import TriggerLedger
from ...domain.items.reactions import RunEvent
from ...domain.items.schema import ITEMS
from ...domain.values import decode
from ..queries.streams import StreamQueries

_IDLE_SECONDS = 600


class PastReactions:
    """They are needed only while old events come again, as after a rebuild."""

    def __init__(self, streams: StreamQueries) -> None:
        self._streams = streams
        self._events: set[RunEvent] = set()
        self._used_at = 0.0
        self.position = 0
        """How far the items' stream has been read."""

    def __contains__(self, event: RunEvent) -> bool:
        if event in self._events:
            self._used_at = time.monotonic()
            return True
        return False

    async def read_on(self) -> None:
        """Read the rest of the stream."""
        async for page in self._streams.pages(ITEMS, self.position):
            for event in page:
                if event.type == TriggerLedger.Reacted.TOPIC:
                    reaction = decode(event.data)
                    self._events.add((reaction["run"], reaction["at"]))
            self.position = max(self.position, page[-1].position)
        self._used_at = time.monotonic()

    def free_if_idle(self) -> None:
        """Give the memory back, unless it has lately been of use."""
        if self.position and time.monotonic() - self._used_at > _IDLE_SECONDS:
            self._events = set()
            self.position = 0
