"""Runs statements against the store."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...domain.errors import InputError, NotFoundError, StatementError
from ...domain.events import Event, StoredEvent, open_event
from ...domain.items.gate import Gate
from ...domain.items.operations import World
from ...domain.items.schema import ITEM_ID, ITEMS, Row, to_json
from ...domain.items.statements import Change, Query, check_statement, typed_change
from ...domain.items.triggers import TriggerSet
from ...domain.times import format_time, parse_time
from ...domain.values import JsonObject
from ...domain.wording import quote
from ...projections.board import Board
from ...projections.travel.history import Moment
from ..desk import Sitting
from .effects import carry_out, claim_own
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


def no_such_item(item: object) -> NotFoundError:
    """Return the error for an id that names no item."""
    return NotFoundError(f"there is no item {quote(item)}. \"wakeline exec 'select'\" lists them.")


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
    await engine.open(writing=not dry_run)
    return await through_gate(engine, triggers, lambda gate, _: gate.perform(statement), dry_run)


async def through_gate(
    engine: "Engine",
    triggers: TriggerSet,
    passage: Callable[[Gate, Board], object],
    dry_run: bool = False,
) -> Outcome:
    """Store a passage and its whole cascade in one commit, then carry out its effects."""

    def decide(sitting: Sitting) -> tuple[Gate, list[StoredEvent], list[Any]]:
        board = sitting.shared(Board)
        with board.trial() if dry_run else nullcontext():
            gate, earlier = Gate(board, triggers, sitting.actor), len(board.events)
            passage(gate, board)
            events = board.events[earlier:]
            return gate, events, [] if dry_run else claim_own(engine, board, gate.effects)

    gate, events, effects = await engine.committer.submit(ITEMS, decide, engine.actor)
    warnings = gate.warnings + await carry_out(engine, effects)
    return Outcome(
        [], gate.changed, gate.denied, warnings, [open_event(ITEMS, one) for one in events]
    )


async def _select(engine: "Engine", query: Query, at: Moment) -> list[Row]:
    if at is not None:
        board = await _board_at(engine, at)
        return query.of_items(World(board, board.time or engine.store.now(0), engine.actor))

    def world_of(sitting: Sitting) -> World:
        return World(board := sitting.shared(Board), board.now, sitting.actor)

    if not query.of_runs:
        return await engine.committer.submit(
            ITEMS, lambda s: query.of_items(world_of(s)), engine.actor
        )
    world, rows = await engine.committer.submit(ITEMS, world_of, engine.actor), list[Row]()
    async for summary in engine.reader.newest():
        if (found := await run_row(engine, summary.id, summary.status)) and query.wants_run(
            world, found[0]
        ):
            rows.append(found[0])
        if len(rows) == query.limit and not query.order:
            break
    return query.arrange(rows)


async def _board_at(engine: "Engine", at: Moment) -> Board:
    is_position = str(at).strip().removeprefix("-").isdecimal()
    position, time = (
        (int(str(at)[:30]), "9") if is_position else (2**62, format_time(parse_time(at)))
    )
    board = Board()
    async for page in engine.reader.pages(ITEMS):
        board.apply(event for event in page if event.position <= position and event.time <= time)
        if board.position < page[-1].position:
            break
    if is_position and board.position != position:
        raise InputError(
            f'the items have no position {position}. "wakeline history items" lists them.'
        )
    return board


async def item_history(engine: "Engine", item: str) -> list[Event]:
    """Return an item's events, denials included, or raise `NotFoundError`."""
    await engine.open()
    name = str(item).strip().upper()
    pages = engine.reader.pages(ITEMS)
    found = (
        [one async for page in pages for one in page if one.task == name]
        if ITEM_ID.fullmatch(name)
        else []
    )
    if not found:
        raise no_such_item(item)
    return [open_event(ITEMS, event) for event in found]


async def chain_of(engine: "Engine", event: Event) -> list[Event]:
    """Return the events that led to one through triggers, from the first cause on."""
    chain = [event]
    while (cause := chain[0].data.get("cause")) and "trigger" in cause and len(chain) < 20:
        stream, position = cause.get("run", ITEMS), cause["position"]
        [found] = await engine.store.log.between([(stream, position, position)])
        if not found:
            break
        chain.insert(0, open_event(stream, found[0]))
    return chain[:-1]
