"""All sources, folded from their one stream."""

from datetime import datetime
from typing import Any

from ..domain.errors import HistoryError, NotFoundError
from ..domain.lifecycle import Lifecycle, Transition
from ..domain.sources.definition import SOURCES
from ..domain.sources.source import Source, SourceEvent
from ..domain.values import JsonObject
from ..domain.wording import quote, suggestion
from .stream import Drafting


class Roster(Drafting):
    """The sources, by name."""

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(SOURCES, audit_key)
        self._own = Source.blank("")  # The stream has no event of its own.
        self.sources: dict[str, Source] = {}

    def source(self, name: str) -> Source:
        """Return a source's aggregate, which is blank if no event has touched it."""
        if name not in self.sources:
            self.sources[name] = Source.blank(name)
        return self.sources[name]

    def existing(self, name: str) -> Source:
        """Return a source that a user named, or raise `NotFoundError`."""
        if name in self.sources and self.sources[name].exists:
            return self.sources[name]
        hint = suggestion(name, (one.id for one in self.sources.values() if one.exists))
        cure = hint or ' "serve" and "worker" load those of workflow.yaml.'
        raise NotFoundError(f"there is no source {quote(name)}.{cure}")

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to a source."""
        if not name or not issubclass(kind, SourceEvent):
            raise HistoryError(f"{kind.type} does not belong there")
        source, position = self.source(name), self.position + 1
        kind(name, source.version + 1, time, position, **data).mutate(source)
        self.position, self.time = position, time

    def _undone(self, aggregate: Lifecycle, status: Any) -> None:
        pass
