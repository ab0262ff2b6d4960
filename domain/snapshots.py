"""Snapshots of the streams that are no runs, and so never end.

A snapshot is an event that holds the whole state. A fold, an export or a check can begin at it, so
their cost depends on what is alive, and the events before it can leave Redis.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

from .aggregate import Aggregate, IllegalTransitionError
from .events import StoredEvent
from .formats import FORMAT_2
from .stream import StreamState
from .values import MAX_COMBINED_BYTES, JsonObject, decode, encode, json_equal

MIN_EVENTS_PER_SNAPSHOT = 1000

# Large events earn a snapshot sooner, once they hold this much, and twice as much as the last one.
_MIN_BYTES_PER_SNAPSHOT = 8 * 1024 * 1024


class Snapshot(Aggregate.Event):
    """The base of each kind of stream's snapshot. It is an event of the stream's own aggregate."""

    follows: str
    """The hash of the event before this one."""
    earlier: int
    """The position of the snapshot before this one, or 0."""
    state: JsonObject
    erased: bool = False
    """Whether `erase` has blanked the state."""

    def apply(self, root: Any) -> None:
        """Restore the stream's state, or check it."""
        root.stream.accept_snapshot(self)
        root.snapshot_position = self.position


class SnapshotStream(StreamState):
    """A stream that takes snapshots. Its own aggregate has a `snapshot_position`."""

    snapshot_class: ClassVar[type[Snapshot]]
    snapshot_format: ClassVar[int] = FORMAT_2
    """The lowest format that can hold this kind of stream's snapshots."""

    events_per_snapshot: ClassVar[int | None] = None
    """At least so many events lie between two, if that is not `MIN_EVENTS_PER_SNAPSHOT`."""

    _root: Any

    def __init__(self, stream_id: str, audit_key: bytes | None) -> None:
        super().__init__(stream_id, audit_key)
        self._is_restoring = False
        self.snapshot_size = 0
        """How many characters the latest snapshot that was folded has."""
        self._size_since_snapshot = 0
        self._too_large_at = 0
        """The position at which the state was last found too large for one event."""
        self._clear()

    @property
    def snapshot_position(self) -> int:
        """Return the position of the latest snapshot, or 0."""
        position: int = self._root.snapshot_position
        return position

    @property
    def is_snapshot_due(self) -> bool:
        """Return whether to take one. A larger state gets fewer, so an event costs the same."""
        events_since = self.position - max(self.snapshot_position, self._too_large_at)
        if self._size_since_snapshot > max(_MIN_BYTES_PER_SNAPSHOT, 2 * self.snapshot_size):
            return True
        fewest = self.events_per_snapshot or MIN_EVENTS_PER_SNAPSHOT
        return events_since >= fewest and events_since >= self._weight()

    def apply(self, events: Iterable[StoredEvent]) -> None:
        """Fold stored events in, and keep count of their size."""
        events = list(events)
        super().apply(events)
        self._count_size(events)

    def confirm(self) -> list[StoredEvent]:
        """Accept the pending events as stored, and keep count of their size."""
        self._count_size(self.pending)
        return super().confirm()

    def skip_to(self, event: StoredEvent) -> bool:
        """Begin afresh just before `event`, if it is a whole snapshot that lies ahead."""
        if event.type != self.snapshot_class.TOPIC or event.position <= self.position:
            return False
        data = decode(event.data)
        if not isinstance(data, dict) or data.get("erased"):
            return False
        self._clear()
        self._is_restoring = True
        self.position = event.position - 1
        self.head = str(data.get("follows"))
        return True

    def snapshot_if_due(self) -> None:
        """Add a snapshot to the pending events, if the stream is due for one."""
        if self.is_snapshot_due:
            self.take_snapshot()

    def take_snapshot(self) -> bool:
        """Record the whole state, and return whether it was small enough for that."""
        state = self._dump()
        self._size_since_snapshot = 0
        if len(encode(state)) > MAX_COMBINED_BYTES:
            self._too_large_at = self.position
            return False
        self._root.trigger_event(
            self.snapshot_class, follows=self.head, earlier=self.snapshot_position, state=state
        )
        return True

    def accept_snapshot(self, snapshot: Snapshot) -> None:
        """Take the state from a snapshot that the fold begins at, and check any other."""
        self.format = max(self.format, self.snapshot_format)
        if self._is_restoring:
            self._is_restoring = False
            self._restore(snapshot.state)
        elif not snapshot.erased and not json_equal(snapshot.state, self._dump()):
            raise IllegalTransitionError("the snapshot is not what the events before it give")

    def _count_size(self, events: Iterable[StoredEvent]) -> None:
        for event in events:
            if event.type == self.snapshot_class.TOPIC:
                self.snapshot_size = len(event.data)
                self._size_since_snapshot = 0
            else:
                self._size_since_snapshot += len(event.data)

    def _clear(self) -> None:
        """Make the aggregates as they are before the first event."""
        raise NotImplementedError

    def _weight(self) -> int:
        """Return about how many events cost as much to fold as a snapshot does."""
        raise NotImplementedError

    def _dump(self) -> JsonObject:
        """Return the state as JSON. Its keys are part of the stored format."""
        raise NotImplementedError

    def _restore(self, state: JsonObject) -> None:
        """Fill the cleared aggregates from what `_dump` returned."""
        raise NotImplementedError
