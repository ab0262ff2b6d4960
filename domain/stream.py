"""The state of one stream: its stored events folded into aggregates, plus its pending events."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, TypeVar

from .aggregate import EVENT_TYPES, Aggregate
from .errors import HistoryError
from .events import NO_HASH, StoredEvent, chain_hash, hashed_text
from .formats import FORMAT_1, FORMAT_2
from .ids import is_shared_stream
from .secrets import MASK, SEALED_KEY, attach_sealed_parts, sealed_parts
from .times import MAX_CLOCK_SKEW, format_time
from .values import decode, encode, encode_data
from .wording import quote

_A = TypeVar("_A", bound=Aggregate)

Attributes = dict[str, Any]
"""A shallow copy of an aggregate's attributes. Events replace values, and never change them."""


class StreamState:
    """A stream after `position` events.

    Commands add pending events, which are then either confirmed or undone. Undoing costs only
    what they touched, so a conflict in a large stream does not mean folding it again.
    """

    now: datetime
    """The time of the pending events. `begin` sets it."""
    _writers_clock: datetime
    _root: Aggregate | None = None
    """The aggregate of the stream itself, if it has one. Its stored events name no aggregate."""

    def __init__(self, stream_id: str, audit_key: bytes | None = None) -> None:
        self.id = stream_id
        self.position = 0
        self.head = NO_HASH
        """The hash of the latest event."""
        self.time: datetime | None = None
        """The time of the latest event."""
        self.format = FORMAT_1
        """The lowest format that can hold the events, whatever definition they pin."""
        self.pending: list[StoredEvent] = []
        self.pending_size = 0
        """How many characters of data the pending events hold."""
        self.previous: dict[Aggregate, Attributes] = {}
        """Each aggregate that the pending events changed, as it was before them."""
        self._audit_key = audit_key
        self._confirmed: tuple[int, str, datetime | None] = (0, NO_HASH, None)
        """The position, head and time before the pending events."""
        self._actor = ""
        self._now_text = ""
        # Aggregates refer to their stream weakly. A cycle would keep every ended run in memory
        # until the garbage collector's next full pass.
        self._weak_self: StreamState = weakref.proxy(self)

    def apply(self, events: Iterable[StoredEvent]) -> None:
        """Fold stored events in, or raise `HistoryError` at the first that does not fit."""
        time_text = None
        time = datetime.min
        for event in events:
            try:
                if event.position != self.position + 1 and not self.skip_to(event):
                    raise HistoryError(f"it is missing, and position {event.position} stands there")
                if event.time != time_text:  # The events of one commit share their time.
                    time = datetime.fromisoformat(event.time)
                    time_text = event.time
                self._apply_one(event, time)
            except (HistoryError, AttributeError, LookupError, TypeError, ValueError) as error:
                cause = self._describe_damage(event, error)
                raise damaged_stream_error(self.id, self.position + 1, cause) from None

    def is_followed_by(self, event: StoredEvent) -> bool:
        """Return whether a stored event is the next link of this stream's hash chain."""
        text = hashed_text(self.id, *event[:-1])
        return chain_hash(self.head, text, self._audit_key) == event.hash

    def required_format(self) -> int:
        """Return the format that a namespace needs in order to take in the whole stream."""
        return self.format

    def skip_to(self, event: StoredEvent) -> bool:
        """Prepare to fold on from `event` if it is a snapshot, and return whether it is."""
        return False

    def abandon_work(self, reason: str) -> None:
        """Give up the work that the stream still owes, and take on no more."""

    def begin(self, now: datetime, actor: str) -> None:
        """Set the time and the actor of the events that follow."""
        if not self.pending:
            self._confirmed = (self.position, self.head, self.time)
        elif now is self._writers_clock and actor is self._actor:
            return  # The decisions of one commit mostly share both.
        # Time never runs backwards within a stream, whatever the clocks of its writers say.
        self.now = max(now, self.time) if self.time else now
        self._writers_clock = now
        self._now_text = format_time(self.now)
        self._actor = actor

    @property
    def clock(self) -> datetime:
        """Return `now`, or the writer's own time if that was set back far behind the stream's."""
        was_set_back = self.now - self._writers_clock > MAX_CLOCK_SKEW
        return self._writers_clock if was_set_back else self.now

    def record(
        self, aggregate: Aggregate, event_class: type[Aggregate.Event], fields: dict[str, Any]
    ) -> None:
        """Make an aggregate's next event, apply it, link it into the hash chain, and keep it."""
        if aggregate not in self.previous:
            self.previous[aggregate] = vars(aggregate).copy()  # So that it can be undone.
        previous_status = aggregate.status
        aggregate_id = aggregate.id
        position = self.position + 1
        event = event_class(aggregate_id, aggregate.version + 1, self.now, position, **fields)
        event.mutate(aggregate)

        data = event.stored_data() if fields else None
        data_text = encode(data) if data else "{}"
        if data and MASK in data_text and any(sealed_parts(data)):
            data_text = encode_data(data)
            self.format = FORMAT_2
        name = "" if aggregate is self._root else aggregate_id
        time, topic, actor = self._now_text, event.TOPIC, self._actor
        text = hashed_text(self.id, position, time, topic, name, actor, data_text)
        digest = self.head = chain_hash(self.head, text, self._audit_key)
        self.position = position
        self.time = self.now
        # This skips the named tuple's own constructor, which is written in Python.
        stored = tuple.__new__(StoredEvent, (position, time, topic, name, actor, data_text, digest))
        self.pending.append(stored)
        self.pending_size += len(data_text)
        self._on_change(aggregate, previous_status)

    @property
    def expected(self) -> tuple[int, str]:
        """Return the position and the hash that the pending events follow."""
        return self._confirmed[:2] if self.pending else (self.position, self.head)

    def confirm(self) -> list[StoredEvent]:
        """Accept the pending events as stored, and return them."""
        events = self.pending
        self._clear_pending()
        return events

    def undo(self) -> None:
        """Discard the pending events, and all that they changed."""
        for aggregate, attributes in reversed(self.previous.items()):
            undone_status = aggregate.status
            vars(aggregate).update(attributes)
            self._on_undo(aggregate, undone_status)
        if self.pending:
            self.position, self.head, self.time = self._confirmed
        self._clear_pending()

    @contextmanager
    def dry_run(self) -> Iterator[None]:
        """Undo the events of a block when it ends. Earlier pending events are kept."""
        earlier = (self.pending, self.previous, self.pending_size, self._confirmed)
        self._clear_pending()
        self._confirmed = (self.position, self.head, self.time)
        try:
            yield
        finally:
            self.undo()
            self.pending, self.previous, self.pending_size, self._confirmed = earlier

    def _clear_pending(self) -> None:
        self.pending = []
        self.pending_size = 0
        self.previous = {}

    def _aggregate(self, name: str) -> Aggregate | None:
        """Return the aggregate that a stored event names, or None if there can be no such one."""
        raise NotImplementedError

    def _on_change(self, aggregate: Aggregate, previous_status: Any) -> None:
        """Update the stream's indexes after an event, whether new or stored."""

    def _on_undo(self, aggregate: Aggregate, undone_status: Any) -> None:
        """Update the stream's indexes after an aggregate's pending events were undone."""
        self._on_change(aggregate, undone_status)

    def _new(self, aggregate_class: type[_A], aggregate_id: str) -> _A:
        return aggregate_class.initial(aggregate_id, self._weak_self)

    def _apply_one(self, stored: StoredEvent, time: datetime) -> None:
        position, _, topic, name, _, data_text, digest = stored
        event_class = EVENT_TYPES[topic]
        aggregate = self._aggregate(name)
        if aggregate is None or not issubclass(event_class, aggregate.Event):
            raise HistoryError(f"{topic} does not belong there")
        data = {} if data_text == "{}" else decode(data_text)
        if SEALED_KEY in data:
            attach_sealed_parts(data)
            self.format = FORMAT_2
        previous_status = aggregate.status
        event_class(aggregate.id, aggregate.version + 1, time, position, **data).mutate(aggregate)
        self._on_change(aggregate, previous_status)
        self.position = position
        self.time = time
        self.head = digest

    def _describe_damage(self, event: StoredEvent, error: Exception) -> str:
        if event.type not in EVENT_TYPES:
            return f"its type {quote(event.type)} is unknown. A newer wakeline may have written it"
        if isinstance(error, HistoryError):
            return str(error)
        return f"its data does not fit {event.type}"


def damaged_stream_error(stream_id: str, position: int, cause: str) -> HistoryError:
    """Return the error that says a stream is damaged at a position."""
    name = f"the stream of {stream_id}" if is_shared_stream(stream_id) else f"run {stream_id}"
    return HistoryError(f"{name} is damaged at position {position}: {cause}.", position)
