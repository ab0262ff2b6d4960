"""The life of a reactor. No field is ever changed in place, so a shallow copy of it stays true."""

from collections.abc import Iterator, Set
from dataclasses import field
from datetime import datetime, timedelta
from typing import Any, ClassVar, NamedTuple, Self

from ..aggregate import IllegalTransitionError, Lifecycle, Transition
from ..fifo import Fifo
from ..times import format_time
from ..values import Json, JsonObject, json_equal
from .definition import ReactorDefinition

ACTIVE, PAUSED, REMOVED = "active", "paused", "removed"
_KEPT_AS_THEY_ARE = (
    *("status", "values", "taken", "fresh", "batches", "cursors"),
    *("requests", "holder", "claimed", "firings", "last", "owed"),
)
Queues = dict[str, Fifo[tuple[str, Json]]]


class Due(NamedTuple):
    """A firing that is to come."""

    inputs: JsonObject
    is_manual: bool


class Reactor(Lifecycle):
    """One reactor."""

    status: str | None = None
    definition: ReactorDefinition = None  # type: ignore[assignment]  # Set by the first event.
    values: JsonObject = field(default_factory=dict)
    """What each accumulator holds now; `taken` is what the latest firing saw of them."""
    taken: JsonObject = field(default_factory=dict)
    fresh: list[str] = field(default_factory=list)
    """With `latest`: the accumulators that have had a value since."""
    queues: Queues = field(default_factory=dict)
    """With `sequential`: the values since. A firing takes one from each queue."""
    batches: dict[str, JsonObject] = field(default_factory=dict)
    """The batches that are filling: `since` when, and their `values`."""
    cursors: dict[str, list[int]] = field(default_factory=dict)
    requests: int = 0
    """How many manual firings are to come."""
    holder: str | None = None
    """The worker that is firing it, since the position `claimed`."""
    claimed: int = 0
    firings: int = 0
    last: JsonObject | None = None
    owed: dict[str, JsonObject] = field(default_factory=dict)
    """The runs that firings have yet to start."""
    snapshot: int = 0

    @classmethod
    def blank(cls, name: str) -> Self:
        """Return the reactor as it is before any event."""
        reactor = super().blank(name)
        reactor.values, reactor.taken, reactor.fresh, reactor.queues = {}, {}, [], {}
        reactor.batches, reactor.cursors, reactor.owed = {}, {}, {}
        return reactor

    @property
    def is_sequential(self) -> bool:
        """Tell whether every value gets a firing, rather than only the latest."""
        return self.definition.inputs == "sequential"

    @property
    def backlog(self) -> int:
        """Return how many firings are to come, if nothing more arrives."""
        if self.is_sequential:
            return min(map(len, self.queues.values())) + self.requests
        wanted = len(self.definition.accumulators) if self.definition.when == "all" else 1
        return int(bool(self.holder or self.requests) or len(self.fresh) >= wanted)

    def due(self) -> Iterator[Due]:
        """Yield the firings that the holder is to carry out, in order."""
        taken, queues = self.taken, self.queues
        if not self.is_sequential:
            yield Due(taken, False)
            return
        yield from [Due(taken, True)] * self.requests
        while all(queues.values()):
            taken, queues = self.take_next(taken, queues)
            yield Due(taken, False)

    def flush_times(self) -> dict[str, datetime]:
        """Return when each batch that is filling has waited for long enough."""
        return {
            name: datetime.fromisoformat(batch["since"]) + timedelta(seconds=interval)
            for name, batch in self.batches.items()
            if (interval := self.definition.accumulators[name].interval)
        }

    def state(self) -> JsonObject:
        """Return all that a snapshot must hold."""
        queued = [list(entry) for queue in self.queues.values() for entry in queue]
        kept = {name: getattr(self, name) for name in _KEPT_AS_THEY_ARE}
        return kept | {"definition": self.definition.model_dump(), "queued": queued}

    def take_next(self, taken: JsonObject, queues: Queues) -> tuple[JsonObject, Queues]:
        """Return the inputs of the next sequential firing, and the queues after it."""
        for queue in queues.values():
            taken = self._with(taken, *queue.oldest)
        return taken, {key: queue.rest() for key, queue in queues.items()}

    def pass_on(self, name: str, value: Json) -> None:
        """Let a value, or a whole batch, out of an accumulator."""
        self.values = self._with(self.values, name, value)
        self._line_up(name, value)

    def requeue(self, entries: list[Any]) -> None:
        """Make the queues that the definition calls for, with these values in them."""
        names = self.definition.accumulators
        self.queues = dict.fromkeys(names if self.definition.when == "all" else [""], Fifo())
        for name, value in entries:
            self._line_up(name, value)

    def flush(self, name: str) -> None:
        """Pass on a batch."""
        self.pass_on(name, self.batches[name]["values"])
        self.batches = {other: batch for other, batch in self.batches.items() if other != name}

    def _line_up(self, name: str, value: Json) -> None:
        if self.is_sequential:
            key = name if name in self.queues else ""
            self.queues = self.queues | {key: self.queues[key].plus((name, value))}
        elif name not in self.fresh:
            self.fresh = [*self.fresh, name]

    def _with(self, values: JsonObject, name: str, value: Json) -> JsonObject:
        accumulator = self.definition.accumulators[name]
        if accumulator.kind == "state":
            value = [*values.get(name, ()), value][-accumulator.size :]
        return values | {name: value}


class ReactorEvent(Transition):
    """An event of a reactor."""

    allowed_from: ClassVar[Set[str | None]] = frozenset({ACTIVE, PAUSED, REMOVED})


class ReactorDefined(ReactorEvent):
    """It exists, with this definition. Accumulators that keep their kind keep what they hold."""

    type = "reactor.defined"
    allowed_from = frozenset({None, ACTIVE, PAUSED, REMOVED})

    definition: JsonObject

    def change(self, reactor: Reactor) -> None:
        new = ReactorDefinition(**self.definition)
        old = reactor.definition.accumulators if reactor.definition else {}
        kept = {
            name
            for name, one in new.accumulators.items()
            if name in old and (old[name].kind, old[name].key) == (one.kind, one.key)
        }
        # What `latest` had not recorded yet becomes one firing, whatever the new definition.
        if old and not reactor.is_sequential:
            reactor.requests, reactor.taken = reactor.backlog, reactor.values
            reactor.fresh = [] if reactor.requests or new.inputs != "latest" else reactor.fresh
        queued = [one for queue in reactor.queues.values() for one in queue if one[0] in kept]
        for part in ("values", "taken", "batches", "cursors"):
            held = getattr(reactor, part)
            setattr(reactor, part, {name: held[name] for name in held if name in kept})
        reactor.fresh = [name for name in reactor.fresh if name in kept]
        reactor.definition, reactor.holder = new, None
        reactor.status = PAUSED if reactor.status == PAUSED else ACTIVE
        reactor.requeue(queued)


class ReactorArrived(ReactorEvent):
    """A value has reached an accumulator. `cursor` is how far its stream or polling has come."""

    type = "reactor.arrived"

    accumulator: str
    value: Any = None
    cursor: list[int] | None = None

    def change(self, reactor: Reactor) -> None:
        name, accumulator = self.accumulator, reactor.definition.accumulators[self.accumulator]
        if self.cursor:
            reactor.cursors = reactor.cursors | {name: self.cursor}
        if accumulator.kind != "batch":
            reactor.pass_on(name, self.value)
            return
        batch = reactor.batches.get(name) or {"since": format_time(self.timestamp), "values": []}
        values = [*batch["values"], self.value]
        reactor.batches = reactor.batches | {name: batch | {"values": values}}
        if len(values) >= accumulator.size:
            reactor.flush(name)


class ReactorSkipped(ReactorEvent):
    """An entry of a stream could not be stored."""

    type = "reactor.skipped"

    accumulator: str
    cursor: list[int]
    reason: str

    def change(self, reactor: Reactor) -> None:
        reactor.cursors = reactor.cursors | {self.accumulator: self.cursor}


class ReactorFlushed(ReactorEvent):
    """A batch has waited for its interval."""

    type = "reactor.flushed"

    accumulator: str

    def change(self, reactor: Reactor) -> None:
        reactor.flush(self.accumulator)


class ReactorRequested(ReactorEvent):
    """Somebody wants a firing, whatever has arrived."""

    type = "reactor.requested"
    allowed_from = frozenset({ACTIVE})

    def change(self, reactor: Reactor) -> None:
        reactor.requests += 1


class ReactorClaimed(ReactorEvent):
    """A worker carries out what is due. With `latest`, this fixes the firing's inputs."""

    type = "reactor.claimed"
    allowed_from = frozenset({ACTIVE, REMOVED})

    worker: str

    def change(self, reactor: Reactor) -> None:
        reactor.holder, reactor.claimed = self.worker, self.position
        if not reactor.is_sequential:
            reactor.taken, reactor.fresh, reactor.requests = reactor.values, [], 0


class ReactorFired(ReactorEvent):
    """Its graphs have run. `outputs` and `errors` are by graph; `starts` are by run."""

    type = "reactor.fired"

    number: int
    outputs: JsonObject
    errors: JsonObject | None = None
    starts: dict[str, JsonObject] | None = None
    manual: bool = False

    def change(self, reactor: Reactor) -> None:
        if self.number != reactor.firings + 1 or not reactor.holder:
            raise IllegalTransitionError(f"firing {self.number} is not the one that is due")
        if self.manual:
            reactor.requests -= 1
        elif reactor.is_sequential:
            reactor.taken, reactor.queues = reactor.take_next(reactor.taken, reactor.queues)
        if self.starts:
            reactor.owed = reactor.owed | self.starts
        if not (reactor.is_sequential and reactor.backlog):
            reactor.holder = None
        reactor.firings = self.number
        reactor.last = {
            "number": self.number,
            "position": self.position,
            "inputs": reactor.taken,
            "outputs": self.outputs,
            "errors": self.errors or {},
            "runs": list(self.starts or ()),
        }


class ReactorStarted(ReactorEvent):
    """A run that a firing asked for exists, or a guard gave this `refusal`."""

    type = "reactor.started"

    run: str
    refusal: str | None = None

    def change(self, reactor: Reactor) -> None:
        reactor.owed = {run: start for run, start in reactor.owed.items() if run != self.run}


class ReactorPaused(ReactorEvent):
    """Values still arrive, but it does not fire."""

    type = "reactor.paused"
    allowed_from = frozenset({ACTIVE})
    target = PAUSED


class ReactorResumed(ReactorEvent):
    """Its backlog fires."""

    type = "reactor.resumed"
    allowed_from = frozenset({PAUSED})
    target = ACTIVE


class ReactorRemoved(ReactorEvent):
    """It takes no more values. What it has taken still fires."""

    type = "reactor.removed"
    allowed_from = frozenset({ACTIVE, PAUSED})
    target = REMOVED


class ReactorSnapshot(ReactorEvent):
    """All of its state, so that a fold, an export or a check can begin here.

    `follows` is the hash of the event before, and `earlier` the position of the snapshot before.
    """

    type = "reactor.snapshot"
    allowed_from = frozenset({None, ACTIVE, PAUSED, REMOVED})

    follows: str
    earlier: int
    state: JsonObject

    def change(self, reactor: Reactor) -> None:
        reactor.snapshot = self.position
        if reactor.status is None:
            vars(reactor).update({name: self.state[name] for name in _KEPT_AS_THEY_ARE})
            reactor.definition = ReactorDefinition(**self.state["definition"])
            reactor.requeue(self.state["queued"])
        elif not json_equal(self.state, reactor.state()):
            raise IllegalTransitionError("the snapshot is not what the events before it give")
