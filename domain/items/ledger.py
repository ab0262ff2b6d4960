"""The `TriggerLedger` aggregate: what triggers have done, so that each acts only once."""

from datetime import datetime

from rpds import HashTrieMap, HashTrieSet

from ..aggregate import Aggregate
from ..formats import FORMAT_2
from ..snapshots import Snapshot
from ..times import format_time, parse_time
from ..values import JsonObject
from .reactions import Reaction, RecentReactions
from .schema import Row
from .triggers import TriggerSet

_NO_DIGESTS: "HashTrieSet[str]" = HashTrieSet()
_NO_REACTIONS = RecentReactions()
_NO_TICKS: "HashTrieMap[str, datetime]" = HashTrieMap()
_NO_EFFECTS: "HashTrieMap[int, TriggerLedger.EffectRequested]" = HashTrieMap()
_NO_CLAIMS: "HashTrieMap[int, datetime]" = HashTrieMap()


class TriggerLedger(Aggregate):
    """There is one for each namespace, in the items' stream. It has no status.

    An effect is a trigger's `start` of a workflow or `run` of a command. It is carried out after
    the commit that requests it, and is known by the position of that request.
    """

    loaded_sets: "HashTrieSet[str]" = _NO_DIGESTS
    """The digests of the trigger sets that have been recorded."""
    ticks: "HashTrieMap[str, datetime]" = _NO_TICKS
    """When the current interval of each `every` trigger began, by the trigger's digest."""
    reactions: RecentReactions = _NO_REACTIONS
    effects: "HashTrieMap[int, TriggerLedger.EffectRequested]" = _NO_EFFECTS
    """The effects that have not finished."""
    claims: "HashTrieMap[int, datetime]" = _NO_CLAIMS
    """When a process began to run each unfinished command."""
    snapshot_position: int = 0

    class Event(Aggregate.Event):
        """An event of the ledger."""

        allowed_from = frozenset({None})

    class Loaded(Event):
        """A trigger set is used for the first time."""

        TOPIC = "trigger.loaded"

        digest: str
        statuses: list[str]
        triggers: list[JsonObject]

        def apply(self, ledger: "TriggerLedger") -> None:
            ledger.loaded_sets = ledger.loaded_sets.insert(self.digest)

    class Ticked(Event):
        """An interval of an `every` trigger began."""

        TOPIC = "trigger.ticked"

        digest: str
        clock: str | None = None
        """What the clock showed, if it had been set back behind the stream's own time."""

        def apply(self, ledger: "TriggerLedger") -> None:
            began = self.timestamp
            if self.clock:
                ledger.require_format(FORMAT_2)
                began = parse_time(self.clock)
            ledger.ticks = ledger.ticks.insert(self.digest, began)

    class Reacted(Event):
        """Triggers acted on the event of a run that is `at` this position."""

        TOPIC = "trigger.reacted"

        run: str
        at: int

        def apply(self, ledger: "TriggerLedger") -> None:
            reaction = Reaction(self.run, self.at, self.position, self.timestamp)
            ledger.reactions = ledger.reactions.added(reaction)

    class Denied(Event):
        """A guard refused a command to a run."""

        TOPIC = "trigger.denied"

        run: JsonObject
        messages: list[str]
        triggers: str

    class EffectRequested(Event):
        """A trigger asked to start a `workflow`, or to run its `command` with these `values`."""

        TOPIC = "effect.requested"

        cause: JsonObject
        item: str | None = None
        workflow: str | None = None
        input: JsonObject | None = None
        command: str | None = None
        """The trigger's digest. The command's text only ever comes from a process's own file."""
        values: list[str] | None = None

        def apply(self, ledger: "TriggerLedger") -> None:
            ledger.effects = ledger.effects.insert(self.position, self)

    class EffectClaimed(Event):
        """A process is running a command. Others leave it alone until the claim is too old."""

        TOPIC = "effect.claimed"

        requested: int

        def apply(self, ledger: "TriggerLedger") -> None:
            ledger.claims = ledger.claims.insert(self.requested, self.timestamp)

    class EffectFinished(Event):
        """The `run` was started or the command has ended, or the effect failed with `error`."""

        TOPIC = "effect.finished"

        requested: int
        run: str | None = None
        error: str | None = None

        def apply(self, ledger: "TriggerLedger") -> None:
            ledger.effects = ledger.effects.remove(self.requested)
            ledger.claims = ledger.claims.discard(self.requested)

    class SnapshotTaken(Event, Snapshot):
        """The state of all items, and of this ledger."""

        TOPIC = "items.snapshot"

    def load(self, triggers: TriggerSet) -> None:
        """Record a trigger set, unless it has been recorded before."""
        if triggers.digest not in self.loaded_sets:
            self.trigger_event(self.Loaded, digest=triggers.digest, **triggers.to_json())

    def tick(self, digest: str, began: datetime) -> None:
        """Begin the next interval of an `every` trigger."""
        clock = None if began == self.stream.now else format_time(began)
        self.trigger_event(self.Ticked, digest=digest, clock=clock)

    def mark_reacted(self, run: str, position: int) -> None:
        """Record that triggers have acted on an event of a run."""
        self.trigger_event(self.Reacted, run=run, at=position)

    def deny(self, run: Row, messages: list[str], triggers: str) -> None:
        """Record that a guard refused a command to a run."""
        fields = {name: run[name] for name in ("id", "workflow", "status", "key")}
        self.trigger_event(self.Denied, run=fields, messages=messages, triggers=triggers)

    def request_start(
        self, cause: JsonObject, item: str | None, workflow: str, input: JsonObject
    ) -> None:
        """Request the start of a workflow."""
        self.trigger_event(
            self.EffectRequested, cause=cause, item=item, workflow=workflow, input=input
        )

    def request_command(
        self, cause: JsonObject, item: str | None, trigger: str, values: list[str]
    ) -> None:
        """Request a run of the command of the trigger that has this digest."""
        self.trigger_event(
            self.EffectRequested, cause=cause, item=item, command=trigger, values=values
        )

    def claim_effect(self, requested: int) -> None:
        """Record that this process is about to run a command."""
        self.trigger_event(self.EffectClaimed, requested=requested)

    def finish_effect(self, requested: int, run: str | None, error: str | None) -> None:
        """Record an effect's outcome, unless another process has."""
        if requested in self.effects:
            self.trigger_event(self.EffectFinished, requested=requested, run=run, error=error)
