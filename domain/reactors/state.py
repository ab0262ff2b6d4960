"""A reactor's events, folded from its first or from any snapshot, and the starts that it owes."""

from dataclasses import dataclass

from ..aggregate import Aggregate
from ..formats import FORMAT_1
from ..ids import REACTOR_PREFIX
from ..owed_start import OwedStart
from ..snapshots import SnapshotStream
from ..values import JsonObject
from .reactor import ACTIVE, Reactor
from .snapshots import dump_reactor, restore_reactor

_EVENTS_PER_HELD_VALUE = 4
_EVENTS_PER_KEY = 1  # A key's digest is much smaller than an event.


class FoldedReactor(SnapshotStream):
    """The stream of one reactor. `ReactorState` is the copy of it that users get."""

    snapshot_class = Reactor.SnapshotTaken
    snapshot_format = FORMAT_1

    reactor: Reactor

    def __init__(self, stream_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream_id, audit_key)

    def abandon_work(self, reason: str) -> None:
        """Refuse the starts that the reactor owes, and pause it."""
        for run in self.reactor.owed_starts:
            self.reactor.acknowledge_start(run, refusal=reason)
        if self.reactor.status == ACTIVE:
            self.reactor.pause()

    def _aggregate(self, name: str) -> Aggregate | None:
        return None if name else self.reactor

    def _clear(self) -> None:
        self.reactor = self._root = self._new(Reactor, self.id.removeprefix(REACTOR_PREFIX))

    def _weight(self) -> int:
        for_values = _EVENTS_PER_HELD_VALUE * self._held_values()
        return max(for_values, _EVENTS_PER_KEY * len(self.reactor.recent_keys))

    def _dump(self) -> JsonObject:
        return dump_reactor(self.reactor)

    def _restore(self, state: JsonObject) -> None:
        restore_reactor(self.reactor, state)

    def _held_values(self) -> int:
        inputs = self.reactor.inputs
        queued = sum(len(queue) for queue in inputs.queues.values())
        in_lists = sum(len(value) for value in inputs.values.values() if isinstance(value, list))
        return queued + in_lists


@dataclass(frozen=True, eq=False, kw_only=True)
class ReactorStart(OwedStart):
    """The start that a reactor's firing owes."""

    def acknowledge(self, state: FoldedReactor, refusal: str | None) -> None:
        """Take the start off the reactor's list."""
        state.reactor.acknowledge_start(self.run, refusal)


def starts_owed_by(reactor: Reactor) -> list[ReactorStart]:
    """Return the starts that a reactor owes, oldest first."""
    return [
        ReactorStart(
            stream=REACTOR_PREFIX + reactor.id,
            run=run,
            workflow=start["workflow"],
            input=start["input"],
            key=start["key"],
            cause={"reactor": reactor.id},
            requested_at=reactor.owed_since.get(run),
        )
        for run, start in reactor.owed_starts.items()
    ]
