"""The commands that create, update and delete items, by a statement or by a typed call."""

from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...domain.errors import InputError
from ...domain.events import Event, StoredEvent, decode_event
from ...domain.items.gate import Gate
from ...domain.items.operations import EvaluationContext
from ...domain.items.schema import ITEMS
from ...domain.items.shell import ShellCommand, variable_name
from ...domain.items.state import ItemsState
from ...domain.items.statements import Change, Query, change_from_fields
from ...domain.items.triggers import TriggerSet
from ...domain.values import JsonObject
from ...projections.history import Moment
from ..commit.shared_streams import SharedStreams
from ..ports.shell import Shell
from ..queries.items import CheckedStatement, ItemQueries, no_such_item
from ..session import StoreSession
from ..trigger_registry import TriggerRegistry
from .effects import COMMAND_TIMEOUT_SECONDS, Effect, TriggerEffects


@dataclass(frozen=True)
class Outcome:
    """What a statement selected, changed and was denied."""

    rows: list[JsonObject] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    """The ids that the statement itself wrote. What triggers then did is in `events`."""
    denied: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Of the after-triggers that failed, were denied or were cut short."""
    events: list[Event] = field(default_factory=list)

    def to_json(self) -> JsonObject:
        """Return the outcome as the HTTP API does."""
        return vars(self) | {"events": [event.to_json() for event in self.events]}


class ItemCommands:
    """Takes every change through the gate, and then carries out what its triggers requested."""

    def __init__(
        self,
        session: StoreSession,
        shell: Shell,
        shared: SharedStreams,
        triggers: TriggerRegistry,
        effects: TriggerEffects,
        items: ItemQueries,
    ) -> None:
        self._session = session
        self._shell = shell
        self._shared = shared
        self._triggers = triggers
        self._effects = effects
        self._items = items

    async def execute(
        self,
        text: str,
        parameters: Mapping[str, Any],
        actor: str,
        *,
        at: Moment = None,
        dry_run: bool = False,
    ) -> Outcome:
        """Run a statement of any kind. A pipe is refused, since it would run a shell command."""
        checked = await self._items.check_without_pipe(text, parameters)
        return await self.execute_checked(checked, actor, at=at, dry_run=dry_run)

    async def execute_checked(
        self, checked: CheckedStatement, actor: str, *, at: Moment = None, dry_run: bool = False
    ) -> Outcome:
        """Run a statement that `ItemQueries.check` gave, ignoring any pipe."""
        statement, triggers = checked
        if at is not None and (isinstance(statement, Change) or statement.selects_runs):
            raise InputError("only a select of items can be run at a past moment.")
        if isinstance(statement, Query):
            return Outcome(rows=await self._items.select(statement, actor, at))
        if dry_run:
            return await self._dry_run(statement, triggers, actor)
        return await self.through_gate(triggers, lambda gate: gate.perform(statement), actor)

    async def create(self, fields: Mapping[str, Any], actor: str) -> Outcome:
        """Create an item."""
        return await self._change_one("create", None, fields, actor)

    async def update(self, item: str, fields: Mapping[str, Any], actor: str) -> Outcome:
        """Set some fields of an item."""
        return await self._change_one("update", str(item), fields, actor)

    async def delete(self, item: str, actor: str) -> Outcome:
        """Delete an item."""
        return await self._change_one("delete", str(item), {}, actor)

    async def pipe(
        self, command: ShellCommand, rows: list[list[str]], actor: str
    ) -> AsyncIterator[str]:
        """Run a pipe's command for each row, with its fields as arguments. Yield each failure."""
        context = EvaluationContext(ItemsState(), self._session.now(), actor)
        values = command.evaluate(context, {})
        variables = {variable_name(index): text for index, text in enumerate(values)}
        for row in rows:
            if failure := await self._shell(
                command.script, variables, COMMAND_TIMEOUT_SECONDS, row
            ):
                yield f"{row[0]}: {failure}"

    async def through_gate(
        self, triggers: TriggerSet, action: Callable[[Gate], object], actor: str
    ) -> Outcome:
        """Store what `action` does and its whole cascade in one commit, then run the effects."""

        def decide(state: ItemsState) -> tuple[Gate, list[StoredEvent], list[Effect]]:
            gate, events = _apply(state, triggers, action, actor)
            return gate, events, self._effects.claim(state, gate.effects)

        gate, events, effects = await self._shared.change(ITEMS, decide, actor)
        return _outcome(gate, events, await self._effects.carry_out(effects, actor))

    async def _dry_run(self, change: Change, triggers: TriggerSet, actor: str) -> Outcome:
        def try_out(state: ItemsState) -> tuple[Gate, list[StoredEvent]]:
            with state.dry_run():
                return _apply(state, triggers, lambda gate: gate.perform(change), actor)

        gate, events = await self._shared.read(ITEMS, try_out, actor)
        return _outcome(gate, events, effect_warnings=[])

    async def _change_one(
        self, verb: str, item: str | None, fields: Mapping[str, Any], actor: str
    ) -> Outcome:
        triggers = await self._triggers.current()
        change = change_from_fields(verb, item, fields, triggers.statuses)
        outcome = await self.through_gate(triggers, lambda gate: gate.perform(change), actor)
        if not outcome.events:
            raise no_such_item(item)
        return outcome


def _apply(
    state: ItemsState, triggers: TriggerSet, action: Callable[[Gate], object], actor: str
) -> tuple[Gate, list[StoredEvent]]:
    """Return the gate after `action`, and its events. Other callers may share the commit."""
    gate = Gate(state, triggers, actor)
    earlier_events = len(state.pending)
    action(gate)
    return gate, state.pending[earlier_events:]


def _outcome(gate: Gate, events: list[StoredEvent], effect_warnings: list[str]) -> Outcome:
    return Outcome(
        changed=gate.changed,
        denied=gate.denied,
        warnings=gate.warnings + effect_warnings,
        events=[decode_event(ITEMS, event) for event in events],
    )
