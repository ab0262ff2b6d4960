"""The report on how recorded runs would have gone under another definition."""

from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ...domain.definitions.plan import Plan
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, TASK_ENDED, RunStatus
from ..divergence import Divergence
from ..history import History
from ..record import JsonRecord
from .simulation import UNKNOWN, WOULD_RUN, Simulation
from .timing import sleeps_may_cross_deadline

Change = dict[str, str | None]
"""The recorded status under `was`, and the predicted one under `now`. None means no such task."""

CheckCode = Callable[[FoldedRun], Awaitable[Divergence | None]]
"""Replays today's durable functions on a run's journals."""


@dataclass(frozen=True, slots=True)
class WhatIf(JsonRecord):
    """What another definition would have changed in one run."""

    run: str
    changed: dict[str, Change]
    """The tasks whose status would be different."""
    status: Change
    """The run's status, whether it would be different or not."""
    divergence: Divergence | None = None
    """Where the code of a durable function would depart from the steps that were recorded."""


@dataclass(frozen=True, slots=True)
class WhatIfSummary(JsonRecord):
    """A what-if over many runs. Changes are counted under keys such as `skipped -> would_run`."""

    workflow: str
    runs: int
    statuses: dict[str, int]
    """How many runs have each change of status."""
    tasks: dict[str, dict[str, int]]
    """For each task, how many runs have each change of its status."""
    affected: list[WhatIf]
    """The runs in which anything would change."""
    replays_code: bool = False
    """Whether durable functions were replayed, and so unfinished runs were tried too."""


def what_if(history: History, plan: Plan, divergence: Divergence | None = None) -> WhatIf:
    """Predict how a run would have gone under `plan`, given the outcomes that its tasks had."""
    simulation = Simulation(history, plan)
    simulation.run()
    predictions = simulation.predictions()
    changed = _changed_tasks(history.state, predictions)

    recorded_status = history.state.run.status
    predicted_status: str | None
    if divergence:
        predicted_status = recorded_status if divergence.patch else RunStatus.PAUSED
    elif recorded_status not in RUN_ENDED and not changed:
        predicted_status = recorded_status
    elif sleeps_may_cross_deadline(history, plan):
        predicted_status = UNKNOWN
    else:
        predicted_status = _predict_run_status(simulation.state, predictions)
    status: Change = {"was": recorded_status, "now": predicted_status}
    return WhatIf(run=history.run, changed=changed, status=status, divergence=divergence)


def summarise(workflow: str, results: list[WhatIf], replays_code: bool = False) -> WhatIfSummary:
    """Count the changes in the what-ifs of many runs."""
    statuses = Counter[str]()
    tasks: defaultdict[str, Counter[str]] = defaultdict(Counter)
    affected = []
    for result in results:
        status_changed = result.status["was"] != result.status["now"]
        if status_changed:
            statuses[format_change(result.status)] += 1
        for name, change in result.changed.items():
            tasks[name][format_change(change)] += 1
        if status_changed or result.changed or result.divergence:
            affected.append(result)
    return WhatIfSummary(
        workflow=workflow,
        runs=len(results),
        statuses=dict(statuses),
        tasks={name: dict(counts) for name, counts in tasks.items()},
        affected=affected,
        replays_code=replays_code,
    )


def format_change(change: Change) -> str:
    """Format a change as `was -> now`."""
    was = change["was"] or "absent"
    now = change["now"] or "absent"
    return f"{was} -> {now}"


def _changed_tasks(recorded: FoldedRun, predictions: dict[str, str]) -> dict[str, Change]:
    recorded_statuses = recorded.statuses()
    changed: dict[str, Change] = {}
    for name in predictions | recorded_statuses:
        was = recorded_statuses.get(name)
        now = predictions.get(name)
        # A task of an unfinished run that has no outcome either way has not changed.
        was_unfinished = was is not None and was not in TASK_ENDED
        if was_unfinished and now in (WOULD_RUN, UNKNOWN):
            continue
        if was != now:
            changed[name] = {"was": was, "now": now}
    return changed


def _predict_run_status(simulated: FoldedRun, predictions: dict[str, str]) -> str | None:
    status = simulated.run.status
    if status is not RunStatus.PAUSED and WOULD_RUN in predictions.values():
        return UNKNOWN
    if status is RunStatus.RUNNING and simulated.all_ended():
        # Only a compensation is still running, and how that ends changes nothing.
        return RunStatus.CANCELLED if simulated.run.cancelling_position else RunStatus.FAILED
    return status
