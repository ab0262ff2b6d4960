"""Runs as triggers see them, and the guards on commands to them."""

from functools import partial
from typing import TYPE_CHECKING

from ...domain.errors import DeniedError
from ...domain.items.gate import Gate
from ...domain.items.schema import ITEMS, Row
from ...domain.items.state import ItemsState
from ...domain.items.triggers import TriggerSet
from ...domain.runs.commands import CancelRun, Command, CreateRun, PauseRun
from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.values import decode
from ..retrying import COMMAND_RETRY_SECONDS, retry_for

if TYPE_CHECKING:
    from ..engine import Engine


async def run_row(engine: "Engine", run: str, status: str) -> tuple[Row, int] | None:
    """Return a run's fields with this status, and the depth of the trigger that started it."""
    [first] = await retry_for(
        COMMAND_RETRY_SECONDS, partial(engine.store.events.read_ranges, [(run, 1, 1)])
    )
    if not first:
        return None
    data = decode(first[0].data)
    row = {
        "id": run,
        "workflow": data["workflow"],
        "status": str(status),
        "key": data.get("key", ""),
    }
    return row | {"input": data["input"]}, data.get("cause", {}).get("depth", 0)


async def guard_start(engine: "Engine", run: str, command: CreateRun) -> None:
    """Raise `DeniedError` if a trigger refuses a start or a fork."""
    triggers = await engine.rulebook.current(fresh=False)
    if triggers.reacts_to_runs:
        await engine.rulebook.reacting_since()
    # A repeat of a start that has passed is no new start.
    if triggers.on("before", "create", True) and not await engine.reader.summary(run):
        values = command.input.copy()
        for changed in command.changes or ():  # What a fork sets must not get round a guard.
            values |= changed
        new = {"id": run, "workflow": command.plan.name, "status": "pending", "input": values}
        await _guard(engine, triggers, None, new | {"key": command.key or ""})


async def guard_steering(engine: "Engine", run: str, command: Command) -> None:
    """Raise `DeniedError` if a trigger refuses a pause, a resume or a cancel."""
    triggers = await engine.rulebook.current(fresh=False)
    summary = await engine.reader.summary(run) if triggers.on("before", "update", True) else None
    status = {PauseRun: RunStatus.PAUSED, CancelRun: RunStatus.CANCELLED}.get(
        type(command), RunStatus.RUNNING
    )
    if not summary or summary.status in RUN_ENDED or summary.status is status:
        return
    if found := await run_row(engine, run, summary.status):
        await _guard(engine, triggers, found[0], {**found[0], "status": str(status)})


async def _guard(engine: "Engine", triggers: TriggerSet, old: Row | None, new: Row) -> None:
    def decide(board: ItemsState) -> list[str]:
        return Gate(board, triggers, engine.actor).guard_run(old, new)

    if messages := await engine.decide_on(ITEMS, ItemsState, decide):
        raise DeniedError(messages)
