"""The one gate through which every item is created, updated and deleted."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

from ..aggregate import Journal
from ..ids import derive_id
from ..values import JsonObject
from . import item as events
from .item import Item, TriggerLedger
from .operations import EvaluationContext, EvaluationError, Items
from .schema import IMMUTABLE, Row, new_row, objections, to_json
from .statements import Change
from .triggers import Trigger, TriggerSet

MAX_DEPTH, MAX_WRITES = 8, 10_000
_LETTERS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"


class FoldedItems(Journal, Items, Protocol):
    """The items' events so far, folded."""

    ledger: TriggerLedger
    position: int
    head: str

    def item(self, name: str) -> Item:
        """Return an item's aggregate, which is blank if no event has touched it."""

    def supposing(self, name: str, row: Row | None) -> AbstractContextManager[None]:
        """Let an item be seen with other fields, for the length of a block."""


class Gate:
    """One passage: a statement, a tick or a run's event, with the whole cascade that follows."""

    def __init__(self, board: FoldedItems, triggers: TriggerSet, user: str) -> None:
        self._board, self._triggers = board, triggers
        self.world = EvaluationContext(board, board.now, user)
        self.changed: list[str] = []
        """The items that the statement itself wrote; `denied` has its own refusals."""
        self.denied: list[str] = []
        self.warnings: list[str] = []
        self.effects: list[int] = []
        self._writes = 0

    def perform(
        self,
        change: Change,
        world: EvaluationContext | None = None,
        cause: JsonObject | None = None,
    ) -> None:
        """Carry out a change, item by item. If a value cannot be computed, raise and write none."""
        world, rows = world or self.world, self._board.rows
        if change.verb == "create":
            blank = new_row(self._new_id(), self._triggers.statuses[0], world.user, world.now)
            self._write(None, change.compute(world, blank), cause)
            return
        deletes = change.verb == "delete"
        planned = [
            (old, None if deletes else change.compute(world, old)) for old in change.targets(world)
        ]
        for seen, new in planned:
            if (old := rows.get(seen["id"])) is None:  # An earlier target's cascade has deleted it.
                continue
            try:
                new = new if old is seen or deletes else change.compute(world, old)
            except EvaluationError as error:
                self._deny(old, old, [str(error)], cause)
            else:
                self._write(old, new, cause)

    def tick(self, trigger: Trigger) -> None:
        """Begin an `every` trigger's next interval and, unless that is its first, act."""
        ledger = self._board.ledger
        is_first = trigger.digest not in ledger.ticks
        self._board.record(ledger, events.TriggerTicked, digest=trigger.digest)
        if not is_first:
            self._act(trigger, self.world, {"depth": 0, "position": self._board.position})

    def guard_run(self, old: Row | None, new: Row) -> list[str]:
        """Return the refusals of a command to a run, and record them."""
        messages = list(self._refusals(replace(self.world, old=old, new=new), about_runs=True))
        if messages:
            run = {name: new[name] for name in ("id", "workflow", "status", "key")}
            denial = {"run": run, "messages": messages, "triggers": self._passed()}
            self._board.record(self._board.ledger, events.TriggerDenied, **denial)
        return messages

    def react_to_run(self, old: Row | None, new: Row, position: int, depth: int) -> None:
        """Run the after-triggers of a run's event, unless that has been done."""
        board, before = self._board, self._board.position
        if (new["id"], position) not in board.ledger.reactions:
            cause = {"depth": depth, "position": position, "run": new["id"]}
            self._react(replace(self.world, old=old, new=new), cause, about_runs=True)
            if board.position > before:
                board.record(board.ledger, events.TriggerReacted, run=new["id"], at=position)

    def _write(self, old: Row | None, new: Row | None, cause: JsonObject | None) -> None:
        board, depth = self._board, cause["depth"] if cause else 0
        self._writes = self._writes + 1 if depth else 0
        if self._writes > MAX_WRITES:
            self._warn(f"a cascade stopped at {MAX_WRITES:,} writes")
            return
        new = new and {**new, "updatedAt": board.now}
        name, world = (new or old or {})["id"], replace(self.world, old=old, new=new)
        with board.supposing(name, new or old):
            messages = [*objections(new, self._triggers.statuses)] if new else []
            messages += self._refusals(world)
            if new and not messages:
                missing = (one for one in new["dependsOn"] if one not in board.rows)
                messages = [f"dependsOn names {one}, which does not exist" for one in missing]
        if messages:
            self._deny(old, new, messages, cause)
            return
        kind = events.ItemDeleted if not new else events.ItemUpdated if old else events.ItemCreated
        board.record(
            board.item(name), kind, fields=_changes(old, new), triggers=self._passed(), cause=cause
        )
        if not cause:
            self.changed.append(name)
        self._react(world, {"depth": depth, "position": board.position})

    def _refusals(self, world: EvaluationContext, about_runs: bool = False) -> Iterator[str]:
        for trigger in self._triggers.on("before", _event(world), about_runs):
            try:
                if trigger.applies(world):
                    yield trigger.denial
            except EvaluationError as error:  # It fails closed.
                yield f"trigger {trigger.name}: guard evaluation failed: {error}"

    def _deny(
        self, old: Row | None, new: Row | None, messages: list[str], cause: JsonObject | None
    ) -> None:
        item = self._board.item((new or old or {})["id"])
        facts = {
            "verb": _event(replace(self.world, old=old, new=new)),
            "fields": _changes(old, new),
        }
        self._board.record(
            item,
            events.ItemDenied,
            **facts,
            messages=messages,
            triggers=self._passed(),
            cause=cause,
        )
        if cause:
            self._warn(f"trigger {cause['trigger']} was denied on {item.id}: {'; '.join(messages)}")
        else:
            self.denied += messages

    def _react(
        self, world: EvaluationContext, source: JsonObject, about_runs: bool = False
    ) -> None:
        triggers = self._triggers.on("after", _event(world), about_runs)
        if triggers and source["depth"] >= MAX_DEPTH:
            self._warn(f"a cascade stopped at depth {MAX_DEPTH}")
            return
        for trigger in triggers:
            if self._writes <= MAX_WRITES:
                self._act(trigger, world, source | {"depth": source["depth"] + 1})

    def _act(self, trigger: Trigger, world: EvaluationContext, source: JsonObject) -> None:
        cause, subject = {"trigger": trigger.name, **source}, world.new or world.old or {}
        try:
            if not trigger.applies(world):
                return
            if trigger.change:
                self.perform(trigger.change, world, cause)
                return
            effect: JsonObject = {
                "cause": cause,
                "item": None if "run" in source else subject["id"],
            }
            if trigger.command:
                effect |= {
                    "command": trigger.digest,
                    "values": trigger.command.evaluate(world, subject),
                }
            elif trigger.workflow:
                effect |= {"workflow": trigger.workflow(world, subject), "input": to_json(subject)}
        except EvaluationError as error:  # It fails open.
            self._warn(f"trigger {trigger.name} failed: {error}")
            return
        self._board.record(self._board.ledger, events.EffectRequested, **effect)
        self.effects.append(self._board.position)

    def _passed(self) -> str:
        """Return the name of the set of triggers, which is recorded before its first use."""
        ledger, digest = self._board.ledger, self._triggers.digest
        if digest not in ledger.known_sets:
            self._board.record(
                ledger, events.TriggersLoaded, digest=digest, **self._triggers.to_json()
            )
        return digest

    def _new_id(self) -> str:
        """Return an id that looks random, and that follows from the stream."""
        seed = derive_id(self._board.head, self.world.now.isoformat())
        while True:
            number = int(seed := derive_id(seed), 16)
            name = "ITEM-" + "".join(_LETTERS[number // 36**place % 36] for place in range(6))
            if self._board.item(name).status is None:
                return name

    def _warn(self, text: str) -> None:
        if text not in self.warnings[-5:]:
            self.warnings.append(text)


def _event(world: EvaluationContext) -> str:
    return "create" if not world.old else "update" if world.new else "delete"


def _changes(old: Row | None, new: Row | None) -> JsonObject | None:
    """Return the fields that an event holds. The id and the times are those of the event itself."""
    if new is None:
        return None
    own = (name for name in new if name == "createdBy" or name not in IMMUTABLE)
    return to_json({name: new[name] for name in own if not old or old[name] != new[name]})
