"""The chain of tasks that decided how long a run took."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from ...domain.runs.state import FoldedRun
from ...domain.runs.task import Task
from ...domain.statuses import TaskStatus
from ..history import History
from ..record import JsonRecord
from ..task_detail import has_context


@dataclass(frozen=True, slots=True)
class PathStep(JsonRecord):
    """A task on the critical path, timed from the previous task's end to its own."""

    task: str
    status: TaskStatus
    waiting: float
    """The seconds in which no attempt was running, or the task slept or waited for a signal."""
    working: float
    """The seconds that the task's attempts took."""


def critical_path(history: History, now: datetime) -> list[PathStep]:
    """Return the critical path, first task first. An unfinished task is timed up to `now`."""
    state = history.state
    steps = []
    previous_end = state.run.created.timestamp
    for task in _critical_tasks(state):
        end = task.modified_on if task.has_ended else max(now, task.modified_on)
        attempts = history.attempts[task.id]
        working: float = 0
        for attempt in () if state.nodes[task.id].definition.only_waits else attempts:
            attempt_end = attempt.ended_at or end
            working += (attempt_end - attempt.started_at).total_seconds()
        elapsed = (end - previous_end).total_seconds()
        waiting = max(0, elapsed - working)
        if attempts or waiting:  # A task that was skipped at once took no time.
            step = PathStep(
                task=task.id,
                status=task.status,
                waiting=round_seconds(waiting),
                working=round_seconds(working),
            )
            steps.append(step)
        previous_end = end
    return steps


def round_seconds(seconds: float) -> float:
    """Round to microseconds, which is the precision of an event's time."""
    return round(seconds, 6)


def _critical_tasks(state: FoldedRun) -> list[Task]:
    """Go back from the task that ended last, each time to the dependency that ended last."""
    tasks = []
    task = _last_to_end(state, state.plan.nodes)
    while task:
        tasks.append(task)
        task = _last_to_end(state, state.contexts.upstream(task.id))
    tasks.reverse()
    return tasks


def _last_to_end(state: FoldedRun, names: Iterable[str]) -> Task | None:
    """Return the task that ended last, among those that this run has decided on itself."""
    candidates = []
    for name in names:
        task = state.tasks[name]
        was_kept = task.generation is not None
        if has_context(state, name) and not was_kept:
            candidates.append(task)
    return max(candidates, key=_end_order, default=None)


def _end_order(task: Task) -> tuple[float, int]:
    """Sort unfinished tasks after ended ones, and among themselves by when they started."""
    end = task.ended_position if task.has_ended else math.inf
    return end, task.started_position
