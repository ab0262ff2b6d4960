"""One published event's stream, folded, and the starts that it owes."""

from dataclasses import dataclass

from rpds import HashTrieMap

from ..aggregate import Aggregate
from ..errors import InputError
from ..fields import check_name
from ..formats import FORMAT_2
from ..ids import EVENT_PREFIX, derive_id
from ..owed_start import OwedStart
from ..snapshots import SnapshotStream
from ..times import format_time
from ..values import JsonObject
from ..wording import quote
from .topic import EventTopic


def topic_stream(event: object) -> str:
    """Return the id of the stream of an event's name, or raise `InputError`."""
    if not isinstance(event, str):
        raise InputError(f"an event is named by text such as order.paid, not by {quote(event)}.")
    try:
        return EVENT_PREFIX + check_name(event)
    except ValueError as error:
        raise InputError(f"the event {error}") from None


class FoldedTopic(SnapshotStream):
    """The stream of one event's name."""

    snapshot_class = EventTopic.SnapshotTaken

    topic: EventTopic

    def __init__(self, stream_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream_id, audit_key)
        self.format = FORMAT_2

    def owed_starts(self, position: int) -> list["EventStart"]:
        """Return the starts of the publication at a position that have not been acknowledged."""
        publication = self.topic.owed.get(position)
        if publication is None:
            return []
        # A fail-over can reissue a position, but hardly with the same time.
        time = format_time(publication.timestamp)
        return [
            EventStart(
                stream=self.id,
                run=derive_id(self.id, position, time, workflow),
                workflow=workflow,
                input=publication.payload,
                key=None,
                cause={"event": self.topic.id, "position": position, "published_at": time},
                requested_at=publication.timestamp,
                may_debounce=True,
            )
            for workflow in publication.starts or ()
        ]

    def abandon_work(self, reason: str) -> None:
        """Refuse all the starts that are owed."""
        for position in sorted(self.topic.owed):
            for start in self.owed_starts(position):
                start.acknowledge(self, refusal=reason)

    def _aggregate(self, name: str) -> Aggregate | None:
        return None if name else self.topic

    def _clear(self) -> None:
        self.topic = self._root = self._new(EventTopic, self.id.removeprefix(EVENT_PREFIX))

    def _weight(self) -> int:
        return len(self.topic.owed)

    def _dump(self) -> JsonObject:
        topic = self.topic
        return {
            "indexed": [[list(fields), topic.indexed[fields]] for fields in sorted(topic.indexed)],
            "owed": [topic.owed[position].to_snapshot() for position in sorted(topic.owed)],
        }

    def _restore(self, state: JsonObject) -> None:
        topic = self.topic
        topic.indexed = HashTrieMap({tuple(fields): since for fields, since in state["indexed"]})
        for stored in state["owed"]:
            publication = EventTopic.Published.from_snapshot(topic, stored)
            topic.owed = topic.owed.insert(publication.position, publication)


@dataclass(frozen=True, eq=False, kw_only=True)
class EventStart(OwedStart):
    """The start that a publication owes a workflow with `on`."""

    def acknowledge(self, state: FoldedTopic, refusal: str | None) -> None:
        """Take the start off the topic's list."""
        state.topic.acknowledge_start(self.cause["position"], self.workflow, refusal)
