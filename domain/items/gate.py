"""The one gate through which every item is created, updated and deleted."""

from dataclasses import replace

from ..ids import derive_id
from ..times import MAX_CLOCK_SKEW
from ..values import JsonObject
from .operations import EvaluationContext, EvaluationError
from .reactions import RecentReactions
from .schema import IMMUTABLE_FIELDS, Row, new_row, to_json, validation_errors
from .state import ItemsState
from .statements import Change
from .triggers import Trigger, TriggerSet

MAX_DEPTH = 8
MAX_WRITES = 10_000
_ID_ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_ID_LENGTH = 6


class Gate:
    """Applies the triggers to one statement, tick or event of a run, and to all that cascades."""

    def __init__(self, state: ItemsState, triggers: TriggerSet, user: str) -> None:
        self._state = state
        self._triggers = triggers
        self._context = EvaluationContext(state, state.now, user)
        self._cascade_writes = 0
        self.changed: list[str] = []
        """The ids of the items that the statement itself wrote."""
        self.denied: list[str] = []
        """The messages with which the statement's own writes were refused."""
        self.warnings: list[str] = []
        """What went wrong in the cascade, which does not fail the statement."""
        self.effects: list[int] = []
        """The positions of the effects that triggers requested."""

    def perform(self, change: Change) -> None:
        """Carry out a statement. If a value cannot be computed, raise and write nothing."""
        self._perform(change, self._context, cause=None)

    def tick(self) -> float | None:
        """Run the `every` triggers that are due, and return the seconds until the next one is."""
        state = self._state
        now = state.clock
        waits = []
        for trigger in self._triggers.on("every"):
            began = state.ledger.ticks.get(trigger.digest)
            if began and began - now > MAX_CLOCK_SKEW:
                began = None  # The clock has been set back.
            if began is None or began + trigger.interval <= now:
                state.ledger.tick(trigger.digest, now)
                if began is not None:  # A trigger's first tick only starts its clock.
                    self._act(trigger, self._context, {"depth": 0, "position": state.position})
                began = now
            waits.append((began + trigger.interval - now).total_seconds())
        return min(waits, default=None)

    def guard_run(self, old: Row | None, new: Row) -> list[str]:
        """Return the messages with which triggers refuse a command to a run, and record them."""
        messages = self._denials(replace(self._context, old=old, new=new), about_runs=True)
        if messages:
            self._state.ledger.deny(new, messages, self._recorded_digest())
        return messages

    @property
    def reactions(self) -> RecentReactions:
        """Return the events of runs that triggers have lately acted on."""
        return self._state.ledger.reactions

    def react_to_run(self, old: Row | None, new: Row, position: int, depth: int) -> None:
        """Run the after-triggers of a run's event, unless that has been done."""
        state = self._state
        if (new["id"], position) in self.reactions:
            return
        position_before = state.position
        origin = {"depth": depth, "position": position, "run": new["id"]}
        self._react(replace(self._context, old=old, new=new), origin, about_runs=True)
        if state.position > position_before:
            state.ledger.mark_reacted(new["id"], position)

    def _perform(
        self, change: Change, context: EvaluationContext, cause: JsonObject | None
    ) -> None:
        if change.verb == "create":
            defaults = new_row(
                self._new_id(), self._triggers.statuses[0], context.user, context.now
            )
            self._write(None, change.compute(context, defaults), cause)
        elif change.verb == "delete":
            for target in change.targets(context):
                # An earlier target's cascade may have deleted this one.
                if current := self._state.rows.get(target["id"]):
                    self._write(current, None, cause)
        else:
            self._update(change, context, cause)

    def _update(self, change: Change, context: EvaluationContext, cause: JsonObject | None) -> None:
        # All values are computed before the first write, so that an error leaves nothing half done.
        planned = [(row, change.compute(context, row)) for row in change.targets(context)]
        for target, new in planned:
            current = self._state.rows.get(target["id"])
            if current is None:  # An earlier target's cascade has deleted it.
                continue
            try:
                if current is not target:  # An earlier target's cascade has changed it.
                    new = change.compute(context, current)
            except EvaluationError as error:
                self._deny(current, current, [str(error)], cause)
            else:
                self._write(current, new, cause)

    def _write(self, old: Row | None, new: Row | None, cause: JsonObject | None) -> None:
        """Check and record one create, update or delete, and then run its after-triggers."""
        depth = cause["depth"] if cause else 0
        self._cascade_writes = self._cascade_writes + 1 if depth else 0
        if self._cascade_writes > MAX_WRITES:
            self._warn(f"a cascade stopped at {MAX_WRITES:,} writes")
            return
        if new:
            new = {**new, "updatedAt": self._state.now}
        context = replace(self._context, old=old, new=new)
        if messages := self._check(context):
            self._deny(old, new, messages, cause)
            return
        item = self._state.item(_id_of(old, new))
        digest = self._recorded_digest()
        if not new:
            item.delete(digest, cause)
        elif old:
            item.update(_changed_fields(old, new), digest, cause)
        else:
            item.create(_changed_fields(old, new), digest, cause)
        if not cause:
            self.changed.append(item.id)
        self._react(context, {"depth": depth, "position": self._state.position})

    def _check(self, context: EvaluationContext) -> list[str]:
        """Return why a write is refused. Guards see the items as they would be after it."""
        old = context.old
        new = context.new
        with self._state.supposing(_id_of(old, new), new or old):
            messages = list(validation_errors(new, self._triggers.statuses)) if new else []
            messages += self._denials(context)
            if messages or not new:
                return messages
            missing = (other for other in new["dependsOn"] if other not in self._state.rows)
            return [f"dependsOn names {other}, which does not exist" for other in missing]

    def _denials(self, context: EvaluationContext, about_runs: bool = False) -> list[str]:
        messages = []
        for trigger in self._triggers.on("before", _verb(context.old, context.new), about_runs):
            try:
                if trigger.applies(context):
                    messages.append(trigger.denial)
            except EvaluationError as error:  # A guard that cannot be evaluated denies.
                messages.append(f"trigger {trigger.name}: guard evaluation failed: {error}")
        return messages

    def _deny(
        self, old: Row | None, new: Row | None, messages: list[str], cause: JsonObject | None
    ) -> None:
        item = self._state.item(_id_of(old, new))
        fields = _changed_fields(old, new) if new else None
        item.deny(_verb(old, new), fields, messages, self._recorded_digest(), cause)
        if cause:
            self._warn(f"trigger {cause['trigger']} was denied on {item.id}: {'; '.join(messages)}")
        else:
            self.denied += messages

    def _react(
        self, context: EvaluationContext, origin: JsonObject, about_runs: bool = False
    ) -> None:
        """Run the after-triggers of the event that `origin` points to."""
        triggers = self._triggers.on("after", _verb(context.old, context.new), about_runs)
        if triggers and origin["depth"] >= MAX_DEPTH:
            self._warn(f"a cascade stopped at depth {MAX_DEPTH}")
            return
        for trigger in triggers:
            if self._cascade_writes <= MAX_WRITES:
                self._act(trigger, context, origin | {"depth": origin["depth"] + 1})

    def _act(self, trigger: Trigger, context: EvaluationContext, origin: JsonObject) -> None:
        cause = {"trigger": trigger.name, **origin}
        try:
            if not trigger.applies(context):
                return
            if trigger.change:
                self._perform(trigger.change, context, cause)
            else:
                self._request_effect(trigger, context, cause)
        except EvaluationError as error:  # An action that fails does not undo what set it off.
            self._warn(f"trigger {trigger.name} failed: {error}")

    def _request_effect(
        self, trigger: Trigger, context: EvaluationContext, cause: JsonObject
    ) -> None:
        ledger = self._state.ledger
        subject = context.new or context.old or {}
        item = None if "run" in cause else subject["id"]
        if trigger.command:
            values = trigger.command.evaluate(context, subject)
            ledger.request_command(cause, item, trigger.digest, values)
        else:
            assert trigger.workflow
            ledger.request_start(cause, item, trigger.workflow(context, subject), to_json(subject))
        self.effects.append(self._state.position)

    def _recorded_digest(self) -> str:
        """Return the trigger set's digest, recording the set first if this is its first use."""
        self._state.ledger.load(self._triggers)
        return self._triggers.digest

    def _new_id(self) -> str:
        """Return an unused id. It looks random, but derives from the stream, as this is pure."""
        seed = derive_id(self._state.head, self._context.now.isoformat())
        base = len(_ID_ALPHABET)
        while True:
            seed = derive_id(seed)
            number = int(seed, 16)
            digits = (_ID_ALPHABET[number // base**place % base] for place in range(_ID_LENGTH))
            item_id = "ITEM-" + "".join(digits)
            if self._state.item(item_id).status is None:
                return item_id

    def _warn(self, text: str) -> None:
        if text not in self.warnings[-5:]:  # A runaway cascade repeats the same few warnings.
            self.warnings.append(text)


def _verb(old: Row | None, new: Row | None) -> str:
    if not old:
        return "create"
    return "update" if new else "delete"


def _id_of(old: Row | None, new: Row | None) -> str:
    row = new or old
    assert row
    return str(row["id"])


def _changed_fields(old: Row | None, new: Row) -> JsonObject:
    """Return the fields that an event stores. The id and the times come from the event itself."""
    stored = (name for name in new if name == "createdBy" or name not in IMMUTABLE_FIELDS)
    return to_json({name: new[name] for name in stored if not old or old[name] != new[name]})
