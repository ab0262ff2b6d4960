"""Which events of runs the triggers have lately acted on, so that they act on each only once."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from rpds import HashTrieSet

from ..fifo import Fifo
from ..times import MAX_CLOCK_SKEW, format_time
from ..values import JsonObject

# A reaction is forgotten once it is both beyond so many, and this old.
MIN_REACTIONS = 10_000
_MIN_AGE = timedelta(minutes=5)

RunEvent = tuple[str, int]
"""A run's id, and the position of one of its events."""


class Reaction(NamedTuple):
    """A `trigger.reacted` event."""

    run: str
    at: int
    position: int
    """Its own position, in the items' stream."""
    time: datetime


_NO_REACTIONS: Fifo[Reaction] = Fifo()
_NO_EVENTS: "HashTrieSet[RunEvent]" = HashTrieSet()


@dataclass(frozen=True, slots=True)
class RecentReactions:
    """An immutable set of the latest reactions. Older ones are only in the stream itself."""

    _order: Fifo[Reaction] = _NO_REACTIONS
    _events: "HashTrieSet[RunEvent]" = _NO_EVENTS
    last_forgotten: Reaction | None = None

    def __contains__(self, event: RunEvent) -> bool:
        return event in self._events

    def __len__(self) -> int:
        return len(self._order)

    def added(self, reaction: Reaction) -> Self:
        """Return the set with one more reaction, and without those that it pushes out."""
        order = self._order.appended(reaction)
        events = self._events.insert((reaction.run, reaction.at))
        forgotten = self.last_forgotten
        while len(order) > MIN_REACTIONS and order.oldest.time < reaction.time - _MIN_AGE:
            forgotten = order.oldest
            order = order.without_oldest()
            events = events.discard((forgotten.run, forgotten.at))
        return type(self)(order, events, forgotten)

    def may_have_forgotten(self, event_time: datetime, checked_until: int) -> bool:
        """Return whether a reaction to an event may lie, forgotten, beyond a stream's position."""
        forgotten = self.last_forgotten
        if forgotten is None or forgotten.position <= checked_until:
            return False
        return event_time <= forgotten.time + MAX_CLOCK_SKEW

    def to_json(self) -> JsonObject:
        """Return the stored form."""
        forgotten = _dump(self.last_forgotten) if self.last_forgotten else None
        return {"recent": [_dump(reaction) for reaction in self._order], "forgotten": forgotten}

    @classmethod
    def from_json(cls, stored: JsonObject) -> Self:
        """Read what `to_json` returned."""
        reactions = cls()
        for fields in stored["recent"]:
            reactions = reactions.added(_restore(*fields))
        forgotten = stored["forgotten"]
        return replace(reactions, last_forgotten=_restore(*forgotten) if forgotten else None)


def _dump(reaction: Reaction) -> list[str | int]:
    return [reaction.run, reaction.at, reaction.position, format_time(reaction.time)]


def _restore(run: str, at: int, position: int, time: str) -> Reaction:
    return Reaction(run, at, position, datetime.fromisoformat(time))
