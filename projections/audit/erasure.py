"""What remains of an erased run, and of the events in which a source held its data."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from ...domain.errors import ErasedError
from ...domain.events import StoredEvent
from ...domain.named_aggregates import StreamRoot
from ...domain.sources.source import Source
from ...domain.times import format_time
from ...domain.values import JsonObject, decode, encode
from ...domain.wording import quote
from ..record import JsonRecord
from ..stream_row import StreamRow, from_microseconds, to_microseconds

_BLANKED_FIELD = {Source.Queued.TOPIC: "input", StreamRoot.SourcesSnapshot.TOPIC: "state"}

BLANKABLE_TYPES = tuple(_BLANKED_FIELD)
"""The types of the sources' events that can hold a run's input."""

_BLANKED_ENDING = ',"erased":true}'


@dataclass(frozen=True)
class Erasure(JsonRecord):
    """The record of an erased run."""

    run: str
    workflow: str
    created_at: datetime
    ended_at: datetime
    position: int
    head: str
    erased_at: datetime
    actor: str
    reason: str

    @classmethod
    def from_json(cls, stored: JsonObject) -> Self:
        """Read what `to_json` returned."""
        names = ("created_at", "ended_at", "erased_at")
        times: JsonObject = {name: datetime.fromisoformat(stored[name]) for name in names}
        return cls(**stored | times)

    @classmethod
    def of_row(cls, row: StreamRow) -> Self | None:
        """Return the record that a row holds, if its run has been erased."""
        if row.erased_at is None:
            return None
        return cls(
            run=row.id,
            workflow=row.workflow or "",
            created_at=from_microseconds(row.created_at or 0),
            ended_at=from_microseconds(row.ended_at or 0),
            position=row.position,
            head=row.head,
            erased_at=from_microseconds(row.erased_at),
            actor=row.erased_by or "",
            reason=row.erased_reason or "",
        )

    def to_row(self) -> StreamRow:
        """Return the fields of a row that the record holds."""
        return StreamRow(
            id=self.run,
            workflow=self.workflow,
            created_at=to_microseconds(self.created_at),
            ended_at=to_microseconds(self.ended_at),
            position=self.position,
            head=self.head,
            erased_at=to_microseconds(self.erased_at),
            erased_by=self.actor,
            erased_reason=self.reason,
        )

    def describe(self) -> str:
        """Return who erased the run, when and why."""
        return f"erased by {self.actor} at {format_time(self.erased_at)}: {quote(self.reason, 200)}"

    def error(self) -> ErasedError:
        """Return the error for an attempt to read the run."""
        return ErasedError(f"run {self.run} of {self.workflow} was {self.describe()}.")


def blanked(event: StoredEvent) -> StoredEvent:
    """Return an event of a source without the inputs that it holds. It keeps its hash."""
    data = decode(event.data)
    data.pop("sealed", None)
    data.pop("erased", None)
    return event._replace(data=encode(data | {_BLANKED_FIELD[event.type]: {}, "erased": True}))


def is_blanked(event: StoredEvent) -> bool:
    """Return whether an event is just what `blanked` returns."""
    if event.type not in _BLANKED_FIELD or not event.data.endswith(_BLANKED_ENDING):
        return False
    try:
        return blanked(event) == event
    except (AttributeError, ValueError):
        return False
