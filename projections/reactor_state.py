"""A reactor's events, folded from its first or from any snapshot."""

from dataclasses import dataclass
from datetime import datetime

from ..domain.aggregate import Transition
from ..domain.errors import HistoryError
from ..domain.events import StoredEvent
from ..domain.ids import REACTOR_PREFIX
from ..domain.reactors.reactor import REMOVED, Reactor, ReactorEvent, ReactorSnapshot
from ..domain.stream import Drafting
from ..domain.values import JsonObject, copy, decode
from .record import JsonRecord
from .updates import ReactorRow

_SNAPSHOT_INTERVAL = 1000
_SHARE_OF_STATE = 4


@dataclass(frozen=True, slots=True)
class ReactorState(JsonRecord):
    """Where a reactor stands after the event at `position`."""

    name: str
    status: str
    position: int
    definition: JsonObject
    values: JsonObject
    batches: JsonObject
    backlog: int
    firings: int
    last: JsonObject | None
    """The latest firing: its `number`, `position`, `inputs`, `outputs`, `errors` and `runs`."""


class FoldedReactor(Drafting):
    """One reactor."""

    def __init__(self, stream: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream, audit_key)
        self._own = self.reactor = Reactor.blank(stream.removeprefix(REACTOR_PREFIX))

    def skip_to(self, event: StoredEvent) -> bool:
        """Begin afresh just before an event, if it is a snapshot that lies ahead."""
        if event.type != ReactorSnapshot.type or event.position <= self.position:
            return False
        self._own = self.reactor = Reactor.blank(self.reactor.id)
        data = decode(event.data)
        self.position = event.position - 1
        self.head = str(data.get("follows") if isinstance(data, dict) else "")
        return True

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored."""
        if name or not issubclass(kind, ReactorEvent):
            raise HistoryError(f"{kind.type} does not belong there")
        self._mutate(self.reactor, kind, time, data)

    def snapshot_if_due(self) -> None:
        """Record a snapshot. A larger state gets fewer, so that each event's share is the same."""
        reactor, since = self.reactor, self.position - self.reactor.snapshot
        if since >= _SNAPSHOT_INTERVAL and since >= _SHARE_OF_STATE * self._weight():
            facts = {"follows": self.head, "earlier": reactor.snapshot, "state": reactor.state()}
            self.record(reactor, ReactorSnapshot, **facts)

    def listing(self) -> ReactorRow:
        """Return its row in the list of reactors."""
        reactor = self.reactor
        names = [] if reactor.status == REMOVED else list(reactor.definition.accumulators)
        return ReactorRow(reactor.snapshot, names)

    def state(self) -> ReactorState:
        """Return a copy of its state."""
        reactor = self.reactor
        return ReactorState(
            name=reactor.id,
            status=str(reactor.status),
            position=self.position,
            definition=reactor.definition.model_dump(exclude_defaults=True)
            | {"when": reactor.definition.when, "inputs": reactor.definition.inputs},
            values=copy(reactor.values),
            batches={name: copy(batch["values"]) for name, batch in reactor.batches.items()},
            backlog=reactor.backlog,
            firings=reactor.firings,
            last=copy(reactor.last),
        )

    def _weight(self) -> int:
        reactor = self.reactor
        lists = (one for one in reactor.values.values() if isinstance(one, list))
        return sum(map(len, reactor.queues.values())) + sum(map(len, lists))
