"""Begins a bulk action: it selects the runs, and starts the run that acts on them."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

from ...domain.batching import batched
from ...domain.definitions.input_schema import check_payload
from ...domain.definitions.limits import parse_rate
from ...domain.definitions.plan import Plan
from ...domain.errors import InputError
from ...domain.ids import BULK_WORKFLOW
from ...domain.runs.commands import CreateRun
from ...domain.values import JsonObject
from ...projections.run_state import RunSummary
from ...projections.search.filters import RunFilter
from ...projections.stream_row import StreamRow, advance
from ..commands.erase import checked_reason
from ..commands.runs import RunCommands
from ..commands.starts import StartCommands, new_run_id
from ..concurrency import map_concurrently
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..queries.run_reader import RunReader
from ..queries.run_ref import RunRef
from ..search.finder import ALL, RunFinder
from ..search.redis_rows import Detail
from ..session import StoreSession
from .requests import REFUSALS, BulkRequest
from .workflow import BulkReport, bulk_plan

_MAX_RUNS = 250_000
_RUNS_PER_BATCH = 100
_MAX_BATCHES = 10_000
_EXAMPLES = 5


@dataclass(frozen=True)
class PreparedBulk:
    """A bulk action that has not begun. Nothing of it is stored."""

    request: BulkRequest
    runs: list[str]
    """Oldest first."""
    examples: list[RunSummary]
    options: JsonObject
    """As the action's run will hold them."""
    target: Plan | None


class BulkCommands:
    """Whoever starts the run should work on it too. Any worker takes over if they do not."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        plans: PlanCache,
        payloads: PayloadValidator,
        finder: RunFinder,
        reader: RunReader,
        starts: StartCommands,
        runs: RunCommands,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._plans = plans
        self._payloads = payloads
        self._finder = finder
        self._reader = reader
        self._starts = starts
        self._runs = runs

    async def prepare(
        self, request: BulkRequest, wanted: RunFilter, only: Sequence[str] | None = None
    ) -> PreparedBulk:
        """Select the runs that pass a filter and that the action is for, or `only` some of them."""
        options = self._checked_options(request)
        target = await self._plans.resolve(request.target) if request.target else None
        wanted = wanted.with_statuses(*request.statuses)
        if target:
            wanted = wanted.for_definition_of(target.name)
            options["to"] = target.digest

        has_values = "set" in options or "payload" in options
        detail = Detail.ALL_EVENTS if has_values else Detail.SUMMARY
        rows = await (self._select(wanted, detail) if only is None else self._pick(wanted, only))
        if request.action == "retry":  # The retry of a parent makes a new child.
            ids = {row.id for row in rows}
            rows = [row for row in rows if row.parent not in ids]
        if has_values:
            samples = {row.definition: row.id for row in rows if row.definition}
            plans = [(await self._reader.fold(run)).plan for run in samples.values()]
            self._seal(options, [target] if target else plans)
        examples = [row.summary() for row in rows[:_EXAMPLES]]
        return PreparedBulk(request, [row.id for row in reversed(rows)], examples, options, target)

    async def start(self, prepared: PreparedBulk, actor: str) -> RunRef:
        """Start the run that carries out the action. Its input has no trace of the filter."""
        if prepared.target:
            await self._session.require_format(prepared.target.format)
            await self._session.write(self._catalog.store, prepared.target)
        runs = prepared.runs
        size = _batch_size(len(runs), prepared.request.rate)
        values = {
            "action": prepared.request.action,
            "runs": len(runs),
            "options": prepared.options,
            "rate": prepared.request.rate,
            "token": secrets.token_hex(8),
            "batches": [
                {"before": number * size, "runs": some}
                for number, some in enumerate(batched(runs, size))
            ],
        }
        run = new_run_id()
        await self._starts.create(run, CreateRun(plan=bulk_plan(), input=values), actor)
        return RunRef(run)

    async def try_migration(self, prepared: PreparedBulk, actor: str) -> BulkReport:
        """Return what a bulk migration would do. Nothing is stored."""
        report = BulkReport("migrate", len(prepared.runs))

        async def try_on(run: str) -> None:
            assert prepared.target
            try:
                tried = await self._runs.migrate(RunRef(run), prepared.target, actor, dry_run=True)
            except REFUSALS as refusal:
                report.add(0, {run: str(refusal)})
            else:
                report.add(1, {}, int(tried.definition == tried.from_definition))

        for some in batched(prepared.runs, _RUNS_PER_BATCH):
            await map_concurrently(try_on, some)
        return report

    async def _select(self, wanted: RunFilter, detail: Detail) -> list[StreamRow]:
        rows = []
        async for row in self._finder.rows(wanted, limit=ALL, detail=detail):
            if row.workflow != BULK_WORKFLOW or BULK_WORKFLOW in wanted.workflows:
                rows.append(row)
            if len(rows) > _MAX_RUNS:
                raise InputError(
                    f"over {_MAX_RUNS:,} runs match, and one bulk action takes no more. "
                    "Take them in parts, by the time of their creation."
                )
        return rows

    async def _pick(self, wanted: RunFilter, runs: Sequence[str]) -> list[StreamRow]:
        rows = []
        for run in dict.fromkeys(runs):
            history = await self._reader.history(run)
            rows.append(StreamRow(run))
            advance(rows[-1], history.events, {history.plan.digest: history.plan})
        return sorted(filter(wanted.matches, rows), key=attrgetter("place"), reverse=True)

    def _checked_options(self, request: BulkRequest) -> JsonObject:
        given = request.options
        options: JsonObject = {
            name: True for name in ("again", "force", "retry") if given.get(name)
        }
        options |= {name: str(given[name]) for name in ("signal", "signal_key") if given.get(name)}
        if given.get("reason") is not None:
            options["reason"] = checked_reason(given["reason"])
        if given.get("set"):
            options["set"] = self._payloads.mapping(given["set"], "what is set")
        if request.action == "signal":
            options["payload"] = self._payloads.value(given.get("payload"), "the payload")
        return options

    def _seal(self, options: JsonObject, plans: list[Plan]) -> None:
        """Seal what any of the runs would keep secret, since the action's own run holds it too."""
        if "set" in options:
            for plan in plans:
                options["set"] = self._payloads.seal_fields(plan.definition.input, options["set"])
            return
        schemas = [plan.signal_schema(options["signal"]) for plan in plans]
        for schema in schemas:
            check_payload(options["signal"], schema, options["payload"])
        for schema in schemas:
            options["payload"] = self._payloads.seal_fields(schema, options["payload"])


def _batch_size(runs: int, rate: str | None) -> int:
    """Return a size that takes about a second at most, since a pause lets a batch finish."""
    if rate is None:
        return _RUNS_PER_BATCH
    starts, period = parse_rate(rate)
    return max(min(int(starts / period), _RUNS_PER_BATCH), 1 + runs // _MAX_BATCHES)
