"""The views of items, now and in the past, and of runs as ruki sees them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...domain.errors import InputError, NotFoundError, StatementError
from ...domain.events import Event, decode_event
from ...domain.items.operations import EvaluationContext
from ...domain.items.schema import ITEM_ID, ITEMS, Row, to_json
from ...domain.items.state import ItemsState
from ...domain.items.statements import Change, Query, compile_statement
from ...domain.items.triggers import TriggerSet
from ...domain.times import parse_moment
from ...domain.values import JsonObject, decode
from ...domain.wording import quote
from ...projections.history import Moment
from ..commit.shared_streams import SharedStreams
from ..session import StoreSession
from ..trigger_registry import TriggerRegistry
from .search import RunSearch
from .streams import StreamQueries

# A cascade is at most 8 deep, but a chain of causes may also pass through runs.
_MAX_CAUSES = 19


class CheckedStatement(NamedTuple):
    """A statement that is ready to run, and the triggers that it must pass."""

    statement: Query | Change
    triggers: TriggerSet

    @property
    def only_reads(self) -> bool:
        """Return whether the statement is a `select`."""
        return isinstance(self.statement, Query)


class RunRow(NamedTuple):
    """A run as ruki sees it."""

    fields: Row
    depth: int
    """How many triggers and sources, one through another, led to the run's start."""


class ItemQueries:
    """Answers questions about items. An `actor` is who `user()` means."""

    def __init__(
        self,
        session: StoreSession,
        shared: SharedStreams,
        streams: StreamQueries,
        search: RunSearch,
        triggers: TriggerRegistry,
    ) -> None:
        self._session = session
        self._shared = shared
        self._streams = streams
        self._search = search
        self._triggers = triggers

    async def check(self, text: str, parameters: Mapping[str, Any]) -> CheckedStatement:
        """Parse and check a statement, or raise `StatementError`."""
        if not isinstance(text, str):
            raise InputError(f"a statement is text, not {quote(text)}.")
        triggers = await self._triggers.current()
        return CheckedStatement(compile_statement(text, triggers.statuses, parameters), triggers)

    async def check_without_pipe(
        self, text: str, parameters: Mapping[str, Any]
    ) -> CheckedStatement:
        """Do the same, and refuse a pipe, since it would run a shell command."""
        checked = await self.check(text, parameters)
        if isinstance(checked.statement, Query) and checked.statement.sink:
            raise StatementError(text, text.rindex("|"), "a pipe works only on the command line")
        return checked

    async def statuses(self) -> list[str]:
        """Return the statuses that an item may have."""
        return list((await self._triggers.current(fresh=False)).statuses)

    async def select(self, query: Query, actor: str, at: Moment = None) -> list[JsonObject]:
        """Return the items or the runs that a `select` matches."""
        if query.selects_runs:
            rows = await self._select_runs(query, actor)
        elif at is not None:
            rows = await self._select_past_items(query, actor, parse_moment(at))
        else:
            rows = await self._shared.read(
                ITEMS, lambda state: query.select_items(EvaluationContext(state, state.now, actor))
            )
        return [to_json(row) for row in rows]

    async def matching(
        self, condition: str | None, actor: str, at: Moment = None
    ) -> list[JsonObject]:
        """Return the items that match a ruki condition, or all items."""
        text = f"select where {condition}" if condition else "select"
        return await self._select_text(text, {}, actor, at)

    async def get(self, item: str, actor: str, at: Moment = None) -> JsonObject:
        """Return one item, or raise `NotFoundError`."""
        rows = await self._select_text("select where id = $id", {"id": item}, actor, at)
        if not rows:
            raise no_such_item(item)
        return rows[0]

    async def history(self, item: str) -> list[Event]:
        """Return an item's events, denials included, or raise `NotFoundError`."""
        item_id = str(item).strip().upper()
        if not ITEM_ID.fullmatch(item_id):
            raise no_such_item(item)
        events = await self._streams.of_aggregate(ITEMS, item_id)
        if not events:
            raise no_such_item(item)
        return [decode_event(ITEMS, event) for event in events]

    async def causes(self, event: Event) -> list[Event]:
        """Return the events that led to an event through triggers, from the first cause on."""
        causes: list[Event] = []
        while len(causes) < _MAX_CAUSES:
            cause = event.data.get("cause")
            if not cause or "trigger" not in cause:
                break
            stream = cause.get("run", ITEMS)
            stored = await self._streams.event_at(stream, cause["position"])
            if stored is None:
                break
            event = decode_event(stream, stored)
            causes.insert(0, event)
        return causes

    async def run_row(self, run: str, status: str) -> RunRow | None:
        """Return a run's fields with this status, or None if the run is not in the store."""
        first = await self._streams.event_at(run, 1)
        if first is None:
            return None
        created = decode(first.data)
        fields = {
            "id": run,
            "workflow": created["workflow"],
            "status": str(status),
            "key": created.get("key", ""),
            "input": created["input"],
        }
        return RunRow(fields, depth=created.get("cause", {}).get("depth", 0))

    async def _select_text(
        self, text: str, parameters: Mapping[str, Any], actor: str, at: Moment
    ) -> list[JsonObject]:
        query, _ = await self.check_without_pipe(text, parameters)
        assert isinstance(query, Query)  # The text begins with "select".
        return await self.select(query, actor, at)

    async def _select_past_items(self, query: Query, actor: str, moment: Any) -> list[Row]:
        state = ItemsState()
        await self._streams.fold_from_snapshot(state, moment)
        if isinstance(moment, int) and state.position != moment:
            raise InputError(
                f'the items have no position {moment}. "wakeline history items" lists them.'
            )
        return query.select_items(
            EvaluationContext(state, state.time or self._session.now(), actor)
        )

    async def _select_runs(self, query: Query, actor: str) -> list[Row]:
        context = await self._shared.read(
            ITEMS, lambda state: EvaluationContext(state, state.now, actor)
        )
        rows: list[Row] = []
        async for summary in self._search.newest():
            run = await self.run_row(summary.id, summary.status)
            if run and query.matches_run(context, run.fields):
                rows.append(run.fields)
            if len(rows) == query.limit and not query.order:
                break
        return query.arrange(rows)


def no_such_item(item: object) -> NotFoundError:
    """Return the error for an id that names no item."""
    return NotFoundError(f"there is no item {quote(item)}. \"wakeline exec 'select'\" lists them.")
