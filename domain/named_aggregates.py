"""The sources or the packages of a namespace, folded from their one stream."""

from datetime import datetime
from typing import Generic, TypeVar

from .aggregate import Lifecycle, Transition
from .errors import HistoryError
from .stream import Drafting
from .values import JsonObject

_A = TypeVar("_A", bound=Lifecycle)


class Roster(Drafting, Generic[_A]):
    """Aggregates of one kind, by name."""

    def __init__(
        self, stream: str, kind: type[_A], events: type[Transition], audit_key: bytes | None
    ) -> None:
        super().__init__(stream, audit_key)
        self._kind, self._events = kind, events
        self._own = kind.blank("")  # The stream has no event of its own.
        self.members: dict[str, _A] = {}

    def __getitem__(self, name: str) -> _A:
        """Return an aggregate, which is blank if no event has touched it."""
        if name not in self.members:
            self.members[name] = self._kind.blank(name)
        return self.members[name]

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to a member."""
        if not name or not issubclass(kind, self._events):
            raise HistoryError(f"{kind.type} does not belong there")
        self._mutate(self[name], kind, time, data)
