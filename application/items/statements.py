"""Runs statements against the store."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...domain.errors import InputError, StatementError
from ...domain.events import Event, StoredEvent, decode_event
from ...domain.items.gate import Gate
from ...domain.items.item import EffectRequested
from ...domain.items.operations import EvaluationContext
from ...domain.items.schema import ITEMS, Row, to_json
from ...domain.items.state import ItemsState
from ...domain.items.statements import Change, Query, check_statement, typed_change
from ...domain.items.triggers import TriggerSet
from ...domain.values import JsonObject
from ...domain.wording import quote
from ...projections.history import Moment
from .effects import carry_out, claim_own
from .history import board_at, no_such_item
from .runs import run_row

if TYPE_CHECKING:
    from ..engine import Engine


@dataclass(frozen=True)
class Outcome:
    """What a statement selected, changed and was denied."""

    rows: list[JsonObject] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    """The ids that the statement itself wrote. What triggers then did is in `events`."""
    denied: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Of after-triggers that failed, were denied or were cut short."""
    events: list[Event] = field(default_factory=list)

    def to_json(self) -> JsonObject:
        """Return the outcome as the HTTP API does."""
        return vars(self) | {"events": [event.to_json() for event in self.events]}


async def check(
    engine: "Engine", text: str, parameters: Mapping[str, Any]
) -> tuple[Query | Change, TriggerSet]:
    """Return a statement that is ready to run and the triggers that hold, or raise."""
    if not isinstance(text, str):
        raise InputError(f"a statement is text, not {quote(text)}.")
    own = engine.rulebook.own
    if not (own and own.has_triggers):
        await engine.open()
    triggers = await engine.rulebook.current()
    return check_statement(text, triggers.statuses, parameters), triggers


async def execute(
    engine: "Engine",
    text: str,
    parameters: Mapping[str, Any],
    at: Moment = None,
    dry_run: bool = False,
) -> Outcome:
    """Run a statement that has no pipe."""
    statement, triggers = await check(engine, text, parameters)
    if isinstance(statement, Query) and statement.sink:
        raise StatementError(text, text.rindex("|"), "a pipe works only on the command line")
    return await perform(engine, statement, triggers, at, dry_run)


async def change_one(
    engine: "Engine", verb: str, item: str | None, fields: Mapping[str, Any]
) -> Outcome:
    """Create, update or delete one item, through the same gate as a statement."""
    await engine.open()
    triggers = await engine.rulebook.current()
    outcome = await perform(engine, typed_change(verb, item, fields, triggers.statuses), triggers)
    if not outcome.events:
        raise no_such_item(item)
    return outcome


async def perform(
    engine: "Engine",
    statement: Query | Change,
    triggers: TriggerSet,
    at: Moment = None,
    dry_run: bool = False,
) -> Outcome:
    """Run a checked statement."""
    if at is not None and (isinstance(statement, Change) or statement.of_runs):
        raise InputError("only a select of items can be run at a past moment.")
    if isinstance(statement, Query):
        await engine.open()
        return Outcome(rows=list(map(to_json, await _select(engine, statement, at))))
    return await through_gate(engine, triggers, lambda gate, _: gate.perform(statement), dry_run)


async def through_gate(
    engine: "Engine",
    triggers: TriggerSet,
    passage: Callable[[Gate, ItemsState], object],
    dry_run: bool = False,
) -> Outcome:
    """Store a passage and its whole cascade in one commit, then carry out its effects."""

    def decide(board: ItemsState) -> tuple[Gate, list[StoredEvent], list[EffectRequested]]:
        with board.trial() if dry_run else nullcontext():
            gate, earlier = Gate(board, triggers, engine.actor), len(board.events)
            passage(gate, board)
            events = board.events[earlier:]
            return gate, events, [] if dry_run else claim_own(engine, board, gate.effects)

    gate, events, effects = await engine.decide_on(ITEMS, ItemsState, decide, writing=not dry_run)
    warnings = gate.warnings + await carry_out(engine, effects)
    return Outcome(
        [], gate.changed, gate.denied, warnings, [decode_event(ITEMS, one) for one in events]
    )


async def _select(engine: "Engine", query: Query, at: Moment) -> list[Row]:
    if at is not None:
        board = await board_at(engine, at)
        return query.of_items(
            EvaluationContext(board, board.time or engine.store.now(0), engine.actor)
        )

    def world_of(board: ItemsState) -> EvaluationContext:
        return EvaluationContext(board, board.now, engine.actor)

    def rows_of(board: ItemsState) -> list[Row]:
        return query.of_items(world_of(board))

    if not query.of_runs:
        return await engine.decide_on(ITEMS, ItemsState, rows_of, writing=False)
    world, rows = await engine.decide_on(ITEMS, ItemsState, world_of, writing=False), list[Row]()
    async for summary in engine.reader.newest():
        if (found := await run_row(engine, summary.id, summary.status)) and query.wants_run(
            world, found[0]
        ):
            rows.append(found[0])
        if len(rows) == query.limit and not query.order:
            break
    return query.arrange(rows)
