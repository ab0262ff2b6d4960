"""The `StoredEntity` aggregate: one key's state, its timers, and the effects that it owes.

It needs none of the user's code, since its events say what changed and not how.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from rpds import HashTrieMap

from ..aggregate import Aggregate
from ..snapshots import Snapshot
from ..times import format_time
from ..values import JsonObject
from .changes import changed

_EMPTY: "HashTrieMap[Any, Any]" = HashTrieMap()
_NO_FIELDS: JsonObject = {}
# So many events pass before a snapshot lets the older half of the requests in memory go.
_EVENTS_PER_GENERATION = 2000


class Timer(NamedTuple):
    """A command that an entity is to get later. It is stored in a snapshot as a list, in order."""

    position: int
    due: str
    command: str
    arguments: JsonObject


class Effect(NamedTuple):
    """Something that a command has asked for. It is stored in a snapshot as a list, in order."""

    position: int
    number: int
    """Its place among that command's effects."""
    time: str
    fields: JsonObject


class Answered(NamedTuple):
    """Where a request with an id was answered."""

    position: int
    time: datetime
    refused_to: JsonObject | None
    """The sender, if the request was refused."""


class StoredEntity(Aggregate):
    """Its id is that of its stream. It has no key before its first command, or once erased."""

    key: str | None = None
    fields: JsonObject | None = None
    timers: "HashTrieMap[str, Timer]" = _EMPTY
    owed: "HashTrieMap[tuple[int, int], Effect]" = _EMPTY
    """By position and number."""
    refusals: int = 0
    last_refusal: int = 0
    is_paused: bool = False
    """Whether its timers and effects are held back."""
    erasure: JsonObject | None = None
    """The `position`, `time` and `reason` of its latest erasure."""
    snapshot_position: int = 0
    requests: "HashTrieMap[str, Answered]" = _EMPTY
    earlier_requests: "HashTrieMap[str, Answered]" = _EMPTY
    requests_since: int = 0
    earlier_requests_since: int = 0
    """Those two have every request after this position. All older ones are in the index."""

    class Event(Aggregate.Event):
        """An event of an entity."""

        allowed_from = frozenset({None})

    class Answer(Event):
        """The base of the events that answer a `Request`."""

        key: str
        command: str
        arguments: JsonObject | None = None
        request: str | None = None
        sender: JsonObject | None = None

        def note(self, entity: "StoredEntity", refused_to: JsonObject | None) -> None:
            entity.key = self.key
            if self.request:
                answered = Answered(self.position, self.timestamp, refused_to)
                entity.requests = entity.requests.insert(self.request, answered)
            if self.sender and "timer" in self.sender:
                entity.timers = entity.timers.remove(self.sender["timer"])

    class Commanded(Answer):
        """A command has taken effect. `Outcome` describes the fields."""

        TOPIC = "entity.commanded"

        reply: Any = None
        changes: Sequence[JsonObject] | None = None
        effects: Sequence[JsonObject] | None = None
        timers: JsonObject | None = None

        def apply(self, entity: "StoredEntity") -> None:
            self.note(entity, refused_to=None)
            if self.changes:
                entity.fields = changed(entity.fields or _NO_FIELDS, self.changes)
            for number, fields in enumerate(self.effects or ()):
                effect = Effect(self.position, number, format_time(self.timestamp), fields)
                entity.owed = entity.owed.insert((self.position, number), effect)
            for name, timer in (self.timers or _NO_FIELDS).items():
                entity.timers = entity.timers.discard(name)
                if timer:
                    entity.timers = entity.timers.insert(name, Timer(self.position, **timer))

    class Refused(Answer):
        """A command that a step, an entity or a timer had sent has changed nothing."""

        TOPIC = "entity.refused"

        code: str
        message: str

        def apply(self, entity: "StoredEntity") -> None:
            self.note(entity, refused_to=self.sender)
            entity.refusals += 1
            entity.last_refusal = self.position

    class Delivered(Event):
        """An effect has happened or, with a `refusal`, never will."""

        TOPIC = "entity.delivered"

        effect: Sequence[int]
        refusal: str | None = None

        def apply(self, entity: "StoredEntity") -> None:
            position, number = self.effect
            entity.owed = entity.owed.remove((position, number))
            if self.refusal:
                entity.refusals += 1
                entity.last_refusal = self.position

    class Paused(Event):
        """It has been imported or restored, and its original may still act."""

        TOPIC = "entity.paused"

        def apply(self, entity: "StoredEntity") -> None:
            entity.is_paused = True

    class Resumed(Event):
        """Its timers and effects go on."""

        TOPIC = "entity.resumed"

        def apply(self, entity: "StoredEntity") -> None:
            entity.is_paused = False

    class Erased(Event):
        """All that it held is gone. A snapshot follows, and the events before that are deleted."""

        TOPIC = "entity.erased"

        reason: str

        def apply(self, entity: "StoredEntity") -> None:
            entity.key = entity.fields = None
            entity.timers = entity.owed = entity.requests = entity.earlier_requests = _EMPTY
            entity.refusals = entity.last_refusal = 0
            entity.is_paused = False
            time = format_time(self.timestamp)
            entity.erasure = {"position": self.position, "time": time, "reason": self.reason}

    class SnapshotTaken(Event, Snapshot):
        """The state of the entity."""

        TOPIC = "entity.snapshot"

        def apply(self, entity: "StoredEntity") -> None:
            Snapshot.apply(self, entity)
            if self.position - entity.requests_since >= _EVENTS_PER_GENERATION:
                entity.earlier_requests = entity.requests
                entity.earlier_requests_since = entity.requests_since
                entity.requests = _EMPTY
                entity.requests_since = self.position

    @property
    def acts_by_itself(self) -> bool:
        """Return whether it has timers or effects that are not held back."""
        return bool(self.timers or self.owed) and not self.is_paused

    def answer_to(self, request_id: str) -> Answered | None:
        """Return the latest answer to a request, among those that are in memory."""
        return self.requests.get(request_id) or self.earlier_requests.get(request_id)

    def acknowledge(self, effect: Effect, refusal: str | None = None) -> None:
        """Record that an effect is no longer owed, unless another process has."""
        place = (effect.position, effect.number)
        # A fail-over can reissue a position, but hardly with the same time.
        if place in self.owed and self.owed[place].time == effect.time:
            self.trigger_event(self.Delivered, effect=list(place), refusal=refusal)

    def pause(self) -> None:
        """Hold back its timers and effects, if it has any."""
        if self.acts_by_itself:
            self.trigger_event(self.Paused)

    def resume(self) -> None:
        """Let them go on."""
        if self.is_paused:
            self.trigger_event(self.Resumed)
