"""What all aggregates share: a status that only a legal event may change."""

from collections.abc import Set
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, ClassVar, Protocol, Self, dataclass_transform

from eventsourcing.domain import BaseAggregate, CanMutateAggregate

from .errors import HistoryError
from .times import format_time

EVENT_TYPES: dict[str, type["Transition"]] = {}
"""Every event class by its public type. A stored type is looked up here, and never imported."""


class IllegalTransitionError(HistoryError):
    """An event does not fit the status that it meets."""


@dataclass_transform(kw_only_default=True)
@dataclass(eq=False)
class Transition(CanMutateAggregate[str]):
    """An event that takes an aggregate from a status in `allowed_from` to its `target`, if any.

    `position` is its place in its stream. The fields that a subclass adds are the
    event's stored data.
    """

    type: ClassVar[str]
    allowed_from: ClassVar[Set[str | None]]
    target: ClassVar[Any] = None

    originator_id: str
    originator_version: int
    timestamp: datetime
    position: int

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(kw_only=True, eq=False, repr=False)(cls)
        if "type" in vars(cls):
            EVENT_TYPES[cls.type] = cls

    def apply(self, aggregate: Any) -> None:
        """Change the aggregate, whether the event is new or is being read back."""
        if aggregate.status not in self.allowed_from:
            raise IllegalTransitionError(
                f'{self.type} cannot happen to "{self.originator_id}" '
                f"while it is {aggregate.status or 'not yet created'}"
            )
        aggregate.status = self.target or aggregate.status
        self.change(aggregate)

    def change(self, aggregate: Any) -> None:
        """Set whatever the event changes besides the status."""


class Lifecycle(BaseAggregate[str]):
    """An aggregate that exists before its first event, so a pending task costs no event."""

    status: Any

    # The library has these as properties, which would cost each event four calls.
    version: int = 0
    modified_on: datetime = datetime.min

    # The library compares aggregates by state. Here each is one live object in one fold.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def blank(cls, name: str) -> Self:
        """Return the aggregate as it is before any event."""
        aggregate = cls.__new__(cls)
        aggregate.__base_init__(name, 0, datetime.min)
        return aggregate


class Journal(Protocol):
    """Where aggregates record their events, so that all of a run's fall into one order."""

    now: datetime

    def record(self, aggregate: Lifecycle, kind: type[Transition], **data: Any) -> None:
        """Add an event at the next position. Data that is None is left out."""


def later(journal: Journal, seconds: float) -> str:
    """Return the time so long after that of the events which are being recorded."""
    return format_time(journal.now + timedelta(seconds=seconds))
