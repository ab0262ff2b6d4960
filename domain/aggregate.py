"""The base of all aggregates: `eventsourcing`'s, adapted to aggregates that share a stream.

A run and its tasks are separate aggregates, yet their events have one order and one hash chain.
So each aggregate belongs to a stream, which gives a new event its time and position.

Every event passes through here, so the library is called by name, which is quicker than `super()`.
"""

from collections.abc import Set
from datetime import datetime, timedelta
from typing import Any, ClassVar, Protocol, Self, dataclass_transform

import attrs
from eventsourcing.domain import BaseAggregate, CanMutateAggregate

from .errors import HistoryError
from .times import format_time
from .values import JsonObject

EVENT_TYPES: dict[str, type["Aggregate.Event"]] = {}
"""Every event class by its topic. A stored topic is looked up here, and is never imported."""


class IllegalTransitionError(HistoryError):
    """An event cannot happen to an aggregate in its present state."""


class Stream(Protocol):
    """What an aggregate needs of the stream that it belongs to."""

    now: datetime
    format: int

    def record(
        self, aggregate: "Aggregate", event_class: type["Aggregate.Event"], fields: dict[str, Any]
    ) -> None:
        """Make an aggregate's next event, apply it, and add it to the next commit."""


class Aggregate(BaseAggregate[str]):
    """An aggregate whose `status` decides which events may happen to it.

    The library makes it a dataclass, so its annotated attributes are set when it is made.
    """

    INITIAL_VERSION = 0

    stream: Stream
    status: Any = None

    # The library compares aggregates by state. A stream needs them as keys while they change.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @dataclass_transform(kw_only_default=True, frozen_default=True)
    @attrs.frozen(slots=False, eq=False)
    class Event(CanMutateAggregate[str]):
        """A frozen event. The fields that a subclass declares are its stored data.

        They are stored in the order of their declaration, which the hash covers.
        """

        TOPIC: ClassVar[str]
        """The stable public type, such as `task.completed`."""
        allowed_from: ClassVar[Set[str | None]]
        """The statuses in which the event may happen."""
        _defaults: ClassVar[dict[str, Any]]

        originator_id: str
        originator_version: int
        timestamp: datetime
        position: int
        """The event's place in the stream. `originator_version` is its place in the aggregate."""

        def __init_subclass__(cls) -> None:
            super().__init_subclass__()
            # A frozen dataclass would do, but takes three times as long to construct.
            attrs.frozen(cls, slots=False, kw_only=True, eq=False, repr=False)
            cls._defaults = {
                field.name: None if field.default is attrs.NOTHING else field.default
                for field in attrs.fields(cls)
                if field.kw_only
            }
            if "TOPIC" in vars(cls):
                EVENT_TYPES[cls.TOPIC] = cls

        def mutate(self, aggregate: Any) -> Any:
            """Apply the event, or raise `IllegalTransitionError`.

            The status is checked here and not in the commands, because a stored event must be
            checked too: that is how `verify` finds an impossible history.
            """
            if aggregate.status not in self.allowed_from:
                raise IllegalTransitionError(
                    f'{self.TOPIC} cannot happen to "{self.originator_id}" '
                    f"while it is {aggregate.status or 'not yet created'}"
                )
            return CanMutateAggregate.mutate(self, aggregate)

        def stored_data(self) -> JsonObject:
            """Return the fields that are stored: all but those which have their default."""
            data = {}
            for name, default in self._defaults.items():
                value = getattr(self, name)
                if value is not default:
                    data[name] = value
            return data

        def to_snapshot(self) -> JsonObject:
            """Return the form in which a snapshot holds an event that is part of a state."""
            time = format_time(self.timestamp)
            return {"position": self.position, "time": time, "data": self.stored_data()}

        @classmethod
        def from_snapshot(cls, aggregate: "Aggregate", stored: JsonObject) -> Self:
            """Read what `to_snapshot` returned."""
            time = datetime.fromisoformat(stored["time"])
            return cls(aggregate.id, aggregate.version, time, stored["position"], **stored["data"])

    @classmethod
    def initial(cls, aggregate_id: str, stream: Stream) -> Self:
        """Return the aggregate as it is before its first event.

        These are the steps of the library's "created" event, which a pending task does without.
        """
        aggregate = cls.__new__(cls)
        aggregate.__base_init__(aggregate_id, cls.INITIAL_VERSION, datetime.min)
        cls.__init__(aggregate, stream=stream)  # type: ignore[call-arg]
        return aggregate

    def trigger_event(self, event_class: Any, **data: Any) -> None:
        """Trigger an event at the stream's next position.

        The stream makes and applies it just as it does a stored one. The library's own method would
        take longer, with two copies of the arguments and a list of pending events.
        """
        self.stream.record(self, event_class, data)

    def require_format(self, version: int) -> None:
        """Note that the stream now has an event which a lower format cannot hold."""
        self.stream.format = max(self.stream.format, version)

    def _due_in(self, seconds: float) -> str:
        """Return the commit's time plus `seconds`, as an event stores it."""
        return format_time(self.stream.now + timedelta(seconds=seconds))
