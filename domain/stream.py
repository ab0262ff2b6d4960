"""What the folds of all streams share: applying stored events, and drafting new ones."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from .aggregate import EVENT_TYPES, Lifecycle, Transition
from .errors import HistoryError
from .events import NO_HASH, StoredEvent, chain_hash, hashed_text
from .ids import is_shared_stream
from .times import format_time
from .values import JsonObject, decode, encode
from .wording import quote

Snapshot = dict[str, Any]


class Folding:
    """A stream after `position` events."""

    def __init__(self, stream: str) -> None:
        self.id = stream
        self.position = 0
        self.head = NO_HASH
        self.time: datetime | None = None

    def apply(self, events: Iterable[StoredEvent]) -> None:
        """Fold stored events in, or raise `HistoryError` at the first that does not fit."""
        last_time, moment = None, datetime.min
        for event in events:
            position, time, kind, name, _, data, digest = event
            try:
                if position != self.position + 1 and not self.skip_to(event):
                    raise HistoryError(f"it is missing, and position {position} stands there")
                if time != last_time:
                    last_time, moment = time, datetime.fromisoformat(time)
                self.happen(EVENT_TYPES[kind], name, moment, decode(data) if data != "{}" else {})
            except (HistoryError, AttributeError, KeyError, TypeError, ValueError) as error:
                raise damaged_stream_error(
                    self.id, self.position + 1, self._cause(kind, name, error)
                ) from None
            self.head = digest

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to the named aggregate or else to the stream's own."""
        raise NotImplementedError

    def skip_to(self, event: StoredEvent) -> bool:
        """Tell whether the fold can do without all before an event, and if so make ready for it."""
        return False

    def _mutate(
        self, aggregate: Lifecycle, kind: type[Transition], time: datetime, data: JsonObject
    ) -> None:
        position = self.position + 1
        kind(aggregate.id, aggregate.version + 1, time, position, **data).mutate(aggregate)
        self.position, self.time = position, time

    def _cause(self, kind: str, name: str, error: Exception) -> str:
        if kind not in EVENT_TYPES:
            return f"its type {quote(kind)} is unknown. A newer wakeline may have written it"
        return str(error) if isinstance(error, HistoryError) else f"its data does not fit {kind}"


class Drafting(Folding):
    """A fold with `events` that are not stored yet.

    They are either confirmed or undone. Undoing costs what they touched, so a conflict in a
    large stream does not mean folding it again.
    """

    now: datetime
    _own: Lifecycle
    """The aggregate of the stream itself, whose events name no other."""

    def __init__(self, stream: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream)
        self.events: list[StoredEvent] = []
        self.size = 0
        """How many characters of data they hold."""
        self.before: dict[Lifecycle, Snapshot] = {}
        """How each aggregate that the new events touched stood before them."""
        self._audit_key = audit_key
        self._base = (self.position, self.head, self.time)
        self._actor = self._time_text = ""

    @property
    def base(self) -> tuple[int, str]:
        """Return the position and hash that the new events follow."""
        return self._base[:2] if self.events else (self.position, self.head)

    def begin(self, now: datetime, actor: str) -> None:
        """Set the time and the actor of the events that follow."""
        if not self.events:
            self._base = (self.position, self.head, self.time)
        # Time never runs backwards within a stream, whatever the clocks of its writers say.
        self.now = self.time if self.time and self.time > now else now
        self._time_text, self._actor = format_time(self.now), actor

    def record(self, aggregate: Lifecycle, kind: type[Transition], **data: Any) -> None:
        """Add an event at the next position. Data that is None is left out."""
        if aggregate not in self.before:
            self.before[aggregate] = vars(aggregate).copy()
        if None in data.values():
            data = {key: value for key, value in data.items() if value is not None}
        name = "" if aggregate is self._own else aggregate.id
        text = encode(data) if data else "{}"
        self.size += len(text)
        self.happen(kind, name, self.now, data)
        position, time, actor = self.position, self._time_text, self._actor
        covered = hashed_text(self.id, position, time, kind.type, name, actor, text)
        self.head = chain_hash(self.head, covered, self._audit_key)
        fields = (position, time, kind.type, name, actor, text, self.head)
        self.events.append(tuple.__new__(StoredEvent, fields))

    def confirm(self) -> list[StoredEvent]:
        """Accept the new events as stored, and return them."""
        events, self.events, self.before, self.size = self.events, [], {}, 0
        return events

    def undo(self) -> None:
        """Return to how the stream stood before the new events."""
        for aggregate, snapshot in self.before.items():
            status = aggregate.status
            vars(aggregate).clear()
            vars(aggregate).update(snapshot)
            self._undone(aggregate, status)
        if self.events:
            self.position, self.head, self.time = self._base
        self.confirm()

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Undo the events of a block afterwards, and only those."""
        earlier = (self.events, self.before, self.size, self._base)
        self.confirm()
        self._base = (self.position, self.head, self.time)
        try:
            yield
        finally:
            self.undo()
            self.events, self.before, self.size, self._base = earlier

    def _undone(self, aggregate: Lifecycle, status: Any) -> None:
        """Bring the views into line with an aggregate that has gone back from this status."""


def damaged_stream_error(stream: str, position: int, cause: str) -> HistoryError:
    """Return the error that blames one position of a stream."""
    name = f"the stream of {stream}" if is_shared_stream(stream) else f"run {stream}"
    return HistoryError(f"{name} is damaged at position {position}: {cause}.", position)
