"""The `before` triggers that may refuse a command to a run."""

from ...domain.errors import DeniedError
from ...domain.items.gate import Gate
from ...domain.items.schema import ITEMS, Row
from ...domain.items.state import ItemsState
from ...domain.items.triggers import TriggerSet
from ...domain.runs.commands import CreateRun
from ...domain.runs.holds import effective_input
from ...domain.statuses import RUN_ENDED, RunStatus
from ..commit.shared_streams import SharedStreams
from ..queries.items import ItemQueries
from ..queries.search import RunSearch
from ..trigger_registry import TriggerRegistry


class RunGuards:
    """Raises `DeniedError` if a trigger refuses, and records that in the items' stream."""

    def __init__(
        self,
        shared: SharedStreams,
        triggers: TriggerRegistry,
        search: RunSearch,
        items: ItemQueries,
    ) -> None:
        self._shared = shared
        self._triggers = triggers
        self._search = search
        self._items = items

    async def check_creation(self, run: str, command: CreateRun, actor: str) -> None:
        """Check a start or a fork."""
        triggers = await self._triggers.current(fresh=False)
        if not triggers.triggers:
            return
        if triggers.reacts_to_runs:
            await self._triggers.reacting_since()  # It must be set before this run's events.
        if not triggers.on("before", "create", about_runs=True):
            return
        if await self._search.was_started(run):
            return  # A repeat of a start that has passed is no new start.
        new = {
            "id": run,
            "workflow": command.plan.name,
            "status": str(RunStatus.PENDING),
            "input": effective_input(command),  # What a fork sets must not get round a guard.
            "key": command.key or "",
        }
        await self._check(triggers, None, new, actor)

    async def check_transition(self, run: str, status: RunStatus, actor: str) -> None:
        """Check a pause, a resume or a cancel, which would give the run this status."""
        triggers = await self._triggers.current(fresh=False)
        if not triggers.on("before", "update", about_runs=True):
            return
        summary = await self._search.summary(run)
        if summary is None or summary.status in RUN_ENDED or summary.status is status:
            return
        if row := await self._items.run_row(run, summary.status):
            await self._check(triggers, row.fields, {**row.fields, "status": str(status)}, actor)

    async def _check(self, triggers: TriggerSet, old: Row | None, new: Row, actor: str) -> None:
        def denials(state: ItemsState) -> list[str]:
            return Gate(state, triggers, actor).guard_run(old, new)

        if messages := await self._shared.change(ITEMS, denials, actor):
            raise DeniedError(messages)
