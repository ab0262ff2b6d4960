"""A source's state, as users see it."""

from dataclasses import dataclass
from datetime import datetime

from ..domain.sources.source import Source
from ..domain.values import JsonObject
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class SourceState(JsonRecord):
    """Where a source stands."""

    name: str
    type: str
    workflow: str
    enabled: bool
    next_time: datetime | None
    waiting: int
    last_run: str | None
    last_error: str | None
    definition: JsonObject


def source_state_of(source: Source, next_time: datetime | None) -> SourceState:
    """Return a source's state. Only its strategy knows its `next_time`."""
    return SourceState(
        name=source.id,
        type=source.definition.trigger["type"],
        workflow=source.definition.workflow,
        enabled=source.is_enabled,
        next_time=next_time,
        waiting=len(source.waiting),
        last_run=source.last_run,
        last_error=source.error,
        definition=source.definition.model_dump(),
    )
