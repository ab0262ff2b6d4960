"""The `EventTopic` aggregate: all that is published under one name."""

from collections.abc import Sequence
from datetime import datetime

import attrs
from rpds import HashTrieMap

from ..aggregate import Aggregate
from ..snapshots import Snapshot
from ..times import format_time
from ..values import JsonObject
from .matching import LOOK_BACK, Fields

_NO_FIELDS: "HashTrieMap[Fields, str]" = HashTrieMap()
_NO_KEYS: "HashTrieMap[str, datetime]" = HashTrieMap()
_NOTHING_OWED: "HashTrieMap[int, EventTopic.Published]" = HashTrieMap()


class EventTopic(Aggregate):
    """Its id is the event's name. It holds neither waits nor old payloads, so it stays small."""

    snapshot_position: int = 0
    indexed: "HashTrieMap[Fields, str]" = _NO_FIELDS
    """Each set of fields that publications are indexed by, with the time since when."""
    recent_keys: "HashTrieMap[str, datetime]" = _NO_KEYS
    """The keys of the publications since the latest snapshot. Older ones are in the index."""
    owed: "HashTrieMap[int, EventTopic.Published]" = _NOTHING_OWED
    """By position, the publications that still owe runs, each with only those `starts`."""

    class Event(Aggregate.Event):
        """An event of a topic."""

        allowed_from = frozenset({None})

    class Published(Event):
        """Somebody announced a fact. The topic owes a run of each workflow that it `starts`."""

        TOPIC = "event.published"

        payload: JsonObject
        key: str | None = None
        starts: list[str] | None = None

        def apply(self, topic: "EventTopic") -> None:
            if self.key:
                topic.recent_keys = topic.recent_keys.insert(self.key, self.timestamp)
            if self.starts:
                topic.owed = topic.owed.insert(self.position, self)

    class Indexed(Event):
        """A task waits for values of these fields, so publications are indexed by them."""

        TOPIC = "event.indexed"

        fields: list[str]

        def apply(self, topic: "EventTopic") -> None:
            topic.indexed = topic.indexed.insert(tuple(self.fields), format_time(self.timestamp))

    class Started(Event):
        """A workflow has its run for a publication, or the start met this `refusal`."""

        TOPIC = "event.started"

        publication: int
        workflow: str
        refusal: str | None = None

        def apply(self, topic: "EventTopic") -> None:
            publication = topic.owed[self.publication]
            others = list(publication.starts or ())
            others.remove(self.workflow)
            if others:
                still_owed = attrs.evolve(publication, starts=others)
                topic.owed = topic.owed.insert(self.publication, still_owed)
            else:
                topic.owed = topic.owed.remove(self.publication)

    class SnapshotTaken(Event, Snapshot):
        """The state of the topic."""

        TOPIC = "event.snapshot"

        def apply(self, topic: "EventTopic") -> None:
            Snapshot.apply(self, topic)
            topic.recent_keys = _NO_KEYS

    def publish(self, payload: JsonObject, key: str | None, workflows: Sequence[str]) -> bool:
        """Record a publication, unless a recent one has its key. Return whether it is new."""
        earlier = self.recent_keys.get(key) if key else None
        if earlier and self.stream.now - earlier < LOOK_BACK:
            return False
        self.trigger_event(self.Published, payload=payload, key=key, starts=list(workflows) or None)
        return True

    def index_by(self, fields: Fields) -> str:
        """Have publications indexed by some fields, and return since when they have been."""
        if fields not in self.indexed:
            self.trigger_event(self.Indexed, fields=list(fields))
        return self.indexed[fields]

    def acknowledge_start(self, publication: int, workflow: str, refusal: str | None) -> None:
        """Record that an owed run exists or was refused, unless another process has."""
        if publication in self.owed and workflow in (self.owed[publication].starts or ()):
            self.trigger_event(
                self.Started, publication=publication, workflow=workflow, refusal=refusal
            )
