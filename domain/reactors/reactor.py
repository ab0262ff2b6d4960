"""The `Reactor` aggregate."""

from collections.abc import Iterator
from dataclasses import field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ..aggregate import Aggregate, IllegalTransitionError
from ..errors import RefusedError
from ..formats import FORMAT_2
from ..snapshots import Snapshot
from ..times import MAX_CLOCK_SKEW
from ..values import Json, JsonObject
from .definition import ReactorDefinition
from .inputs import Inputs
from .keys import RecentKeys, key_digest

ACTIVE = "active"
PAUSED = "paused"
REMOVED = "removed"

_DEFINED = frozenset({ACTIVE, PAUSED, REMOVED})
_NO_KEYS = RecentKeys()


class DueFiring(NamedTuple):
    """A firing that is to come."""

    inputs: JsonObject
    is_manual: bool


class Reactor(Aggregate):
    """One reactor. Its id is its name."""

    status: str | None = None
    inputs: Inputs = None  # type: ignore[assignment]  # The first event sets it.
    requests: int = 0
    """How many manual firings are to come."""
    holder: str | None = None
    """The worker that has claimed the firings which are due."""
    claimed_position: int = 0
    firings: int = 0
    last_firing: JsonObject | None = None
    owed_starts: dict[str, JsonObject] = field(default_factory=dict)
    """The `workflow`, `input` and `key` of each run that firings have yet to start, by its id."""
    owed_since: dict[str, datetime] = field(default_factory=dict)
    """When each was asked for. A snapshot does not hold these."""
    recent_keys: RecentKeys = _NO_KEYS
    snapshot_position: int = 0

    class Event(Aggregate.Event):
        """An event of a reactor."""

    class Defined(Event):
        """The reactor exists, with this definition."""

        TOPIC = "reactor.defined"
        allowed_from = _DEFINED | {None}

        definition: JsonObject

        def apply(self, reactor: "Reactor") -> None:
            definition = ReactorDefinition(**self.definition)
            inputs = reactor.inputs or Inputs(definition)
            if reactor.inputs and not inputs.is_sequential:
                # A firing that was due, but not yet recorded, survives as a manual one.
                reactor.requests = reactor.backlog
                keeps_fresh = not reactor.requests and definition.inputs == "latest"
                fresh = inputs.fresh if keeps_fresh else []
                inputs = replace(inputs, taken=inputs.values, fresh=fresh)
            reactor.inputs = inputs.redefined(definition)
            reactor.holder = None
            if reactor.status != PAUSED:
                reactor.status = ACTIVE

    class Arrived(Event):
        """A value reached an accumulator. `cursor` is its place in a stream or in the polling."""

        TOPIC = "reactor.arrived"
        allowed_from = _DEFINED

        accumulator: str
        cursor: list[int] | None = None
        value: Any = None
        key: str | None = None

        def apply(self, reactor: "Reactor") -> None:
            inputs = reactor.inputs.with_arrival(self.accumulator, self.value, self.timestamp)
            if self.cursor:
                inputs = inputs.with_cursor(self.accumulator, self.cursor)
            reactor.inputs = inputs
            if self.key is not None:
                reactor.remember_keys([key_digest(self.accumulator, self.key)])

    class Skipped(Event):
        """An entry of a stream could not be stored."""

        TOPIC = "reactor.skipped"
        allowed_from = _DEFINED

        accumulator: str
        cursor: list[int]
        reason: str

        def apply(self, reactor: "Reactor") -> None:
            reactor.inputs = reactor.inputs.with_cursor(self.accumulator, self.cursor)

    class Flushed(Event):
        """A batch has waited for its interval, and is passed on."""

        TOPIC = "reactor.flushed"
        allowed_from = _DEFINED

        accumulator: str

        def apply(self, reactor: "Reactor") -> None:
            reactor.inputs = reactor.inputs.flushed(self.accumulator)

    class Requested(Event):
        """Somebody asked for a firing, whatever has arrived."""

        TOPIC = "reactor.requested"
        allowed_from = frozenset({ACTIVE})

        def apply(self, reactor: "Reactor") -> None:
            reactor.requests += 1

    class Claimed(Event):
        """A worker takes on the firings that are due. With `latest`, this fixes the inputs."""

        TOPIC = "reactor.claimed"
        allowed_from = frozenset({ACTIVE, REMOVED})

        worker: str

        def apply(self, reactor: "Reactor") -> None:
            reactor.holder = self.worker
            reactor.claimed_position = self.position
            if not reactor.inputs.is_sequential:
                reactor.inputs = reactor.inputs.latest_taken()
                reactor.requests = 0

    class Fired(Event):
        """The reactor's graphs have run. `outputs` and `errors` are by graph; `starts` by run."""

        TOPIC = "reactor.fired"
        allowed_from = _DEFINED

        number: int
        outputs: JsonObject
        errors: JsonObject | None = None
        starts: dict[str, JsonObject] | None = None
        manual: bool = False

        def apply(self, reactor: "Reactor") -> None:
            if self.number != reactor.firings + 1 or not reactor.holder:
                raise IllegalTransitionError(f"firing {self.number} is not the one that is due")
            is_sequential = reactor.inputs.is_sequential
            if self.manual:
                reactor.requests -= 1
            elif is_sequential:
                reactor.inputs = reactor.inputs.next_taken()
            if self.starts:
                reactor.owed_starts = reactor.owed_starts | self.starts
                reactor.owed_since = reactor.owed_since | dict.fromkeys(self.starts, self.timestamp)
            if not (is_sequential and reactor.backlog):
                reactor.holder = None
            reactor.firings = self.number
            reactor.last_firing = {
                "number": self.number,
                "position": self.position,
                "inputs": reactor.inputs.taken,
                "outputs": self.outputs,
                "errors": self.errors or {},
                "runs": list(self.starts or ()),
            }

    class Started(Event):
        """A run that a firing asked for exists, or its start met this `refusal`."""

        TOPIC = "reactor.started"
        allowed_from = _DEFINED

        run: str
        refusal: str | None = None

        def apply(self, reactor: "Reactor") -> None:
            owed = reactor.owed_starts
            reactor.owed_starts = {run: start for run, start in owed.items() if run != self.run}
            times = reactor.owed_since
            reactor.owed_since = {run: time for run, time in times.items() if run != self.run}

    class Paused(Event):
        """Values still arrive, but the reactor does not fire."""

        TOPIC = "reactor.paused"
        allowed_from = frozenset({ACTIVE})

        def apply(self, reactor: "Reactor") -> None:
            reactor.status = PAUSED

    class Resumed(Event):
        """The reactor fires again, beginning with its backlog."""

        TOPIC = "reactor.resumed"
        allowed_from = frozenset({PAUSED})

        def apply(self, reactor: "Reactor") -> None:
            reactor.status = ACTIVE

    class Removed(Event):
        """The reactor takes no more values. Those that it has taken still fire."""

        TOPIC = "reactor.removed"
        allowed_from = frozenset({ACTIVE, PAUSED})

        def apply(self, reactor: "Reactor") -> None:
            reactor.status = REMOVED

    class SnapshotTaken(Event, Snapshot):
        """All of the reactor's state."""

        TOPIC = "reactor.snapshot"
        allowed_from = _DEFINED | {None}

    @property
    def backlog(self) -> int:
        """Return how many firings are to come, if nothing more arrives."""
        if self.inputs.is_sequential:
            return self.inputs.firings_ready + self.requests
        return 1 if self.holder or self.requests else self.inputs.firings_ready

    @property
    def may_fire(self) -> bool:
        """Return whether the reactor is defined and not paused."""
        return self.status in (ACTIVE, REMOVED)

    def accepts(self, accumulator: str) -> bool:
        """Return whether the reactor takes values for an accumulator of this name."""
        is_open = self.status in (ACTIVE, PAUSED)
        return is_open and accumulator in self.inputs.definition.accumulators

    def cursor_of(self, accumulator: str) -> list[int]:
        """Return how far an accumulator has come in its stream or its polling. It may be empty."""
        return self.inputs.cursors.get(accumulator, []) if self.inputs else []

    def has_passed(self, accumulator: str, cursor: list[int], clock: datetime) -> bool:
        """Return whether an accumulator has taken the entry or the poll at a cursor."""
        reached = self.cursor_of(accumulator)
        if reached and self.inputs.definition.accumulators[accumulator].interval:
            polled_at = datetime.fromtimestamp(reached[0] / 1000, UTC)
            if polled_at - clock > MAX_CLOCK_SKEW:  # The clock has been set back.
                return False
        return cursor <= reached

    def flush_times(self) -> dict[str, datetime]:
        """Return when each batch that is filling will have waited for its interval."""
        return self.inputs.flush_times() if self.inputs else {}

    def due_firings(self) -> Iterator[DueFiring]:
        """Yield the firings that the holder is to carry out, in order."""
        inputs = self.inputs
        if not inputs.is_sequential:
            yield DueFiring(inputs.taken, is_manual=False)
            return
        for _ in range(self.requests):
            yield DueFiring(inputs.taken, is_manual=True)
        while inputs.firings_ready:
            inputs = inputs.next_taken()
            yield DueFiring(inputs.taken, is_manual=False)

    def define(self, definition: ReactorDefinition) -> None:
        """Create the reactor, change it, or bring it back after a removal."""
        if self.status in (None, REMOVED) or self.inputs.definition != definition:
            fields = definition.model_dump(exclude_defaults=True)
            self.trigger_event(self.Defined, definition=fields)

    def receive(
        self, accumulator: str, value: Json, cursor: list[int] | None = None, key: str | None = None
    ) -> None:
        """Store a value in an accumulator, unless that has recently had one with the same `key`."""
        if key is not None and key_digest(accumulator, key) in self.recent_keys:
            return
        self.trigger_event(
            self.Arrived, accumulator=accumulator, cursor=cursor, value=value, key=key
        )

    def skip_entry(self, accumulator: str, cursor: list[int], reason: str) -> None:
        """Move past an entry of a stream that cannot be stored."""
        self.trigger_event(self.Skipped, accumulator=accumulator, cursor=cursor, reason=reason)

    def flush_due_batches(self) -> None:
        """Pass on each batch that has waited for its interval."""
        for name, due in self.flush_times().items():
            if due <= self.stream.now:
                self.trigger_event(self.Flushed, accumulator=name)

    def claim(self, worker: str) -> None:
        """Give the firings that are due to a worker."""
        self.trigger_event(self.Claimed, worker=worker)

    def record_firing(
        self, outputs: JsonObject, errors: JsonObject, starts: JsonObject, is_manual: bool
    ) -> None:
        """Record the outcome of the next firing."""
        self.trigger_event(
            self.Fired,
            number=self.firings + 1,
            outputs=outputs,
            errors=errors or None,
            starts=starts or None,
            manual=is_manual,
        )

    def acknowledge_start(self, run: str, refusal: str | None) -> None:
        """Record that an owed run exists or was refused, unless another process has."""
        if run in self.owed_starts:
            self.trigger_event(self.Started, run=run, refusal=refusal)

    def request_firing(self) -> None:
        """Ask for a firing on the values that the reactor has."""
        self._steer("fire", self.Requested)

    def pause(self) -> None:
        """Stop the reactor from firing."""
        if self.status != PAUSED:
            self._steer("pause", self.Paused)

    def resume(self) -> None:
        """Let the reactor fire again."""
        if self.status != ACTIVE:
            self._steer("resume", self.Resumed)

    def remove(self) -> None:
        """Let the reactor take no more values."""
        if self.status != REMOVED:
            self._steer("remove", self.Removed)

    def remember_keys(self, digests: list[str]) -> None:
        """Count some keys of emits as used."""
        self.recent_keys = self.recent_keys.extended(digests)
        self.require_format(FORMAT_2)

    def _steer(self, verb: str, event_class: type[Event]) -> None:
        if self.status not in event_class.allowed_from:
            raise RefusedError(f'reactor "{self.id}" cannot {verb}: it is {self.status}.')
        self.trigger_event(event_class)
