"""A run's state, and a list of runs."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ....domain.statuses import RunStatus, TaskStatus
from ....domain.tags import Tags
from ....domain.wording import quote
from ....projections.run_state import RunState, RunSummary, TaskState
from ..output import Cell, Line, Styled, table
from .formatting import (
    MAX_ROWS,
    STATUS_MARKS,
    field_table,
    format_counts,
    format_elapsed,
    format_error,
    format_short_time,
    status_label,
)

_TASK_HEADING = ("TASK", "STATUS", "ATTEMPTS", "TOOK", "RESULT")
_RUN_HEADING = ("RUN", "WORKFLOW", "STATUS", "CREATED", "TOOK", "KEY")
# If a run has too many tasks to list, only those with these statuses are shown, in this order.
_NOTABLE_STATUSES = (TaskStatus.FAILED, TaskStatus.RUNNING, TaskStatus.READY)


def state_lines(state: RunState, all_tasks: bool = False) -> Iterator[Line]:
    """Yield a run's fields, a table of its tasks, and hints on what to do next."""
    yield from field_table((name, value) for name, value in _run_fields(state) if value)
    yield ""
    names = list(state.tasks)
    if len(names) > MAX_ROWS and not all_tasks:
        names = _notable_tasks(state)
    if names:
        yield from table([_task_row(name, state.tasks[name]) for name in names], _TASK_HEADING)
    if len(names) < len(state.tasks):
        yield Styled(f"All tasks: wakeline show {state.id[:8]} --all", "dim")
    if state.status in (RunStatus.PAUSED, RunStatus.FAILED):
        yield Styled(f"Next: wakeline why {state.id[:8]}", "dim")


def run_table(runs: Sequence[RunSummary]) -> list[Line]:
    """Return a table of runs."""
    if not any(run.tags for run in runs):
        return table([_run_row(run) for run in runs], _RUN_HEADING)
    return table(
        [[*_run_row(run), _format_tags(run.tags)] for run in runs], (*_RUN_HEADING, "TAGS")
    )


def _format_tags(tags: Tags) -> str:
    return " ".join(f"{name}={value}" for name, value in tags.items())


def _run_fields(state: RunState) -> list[tuple[str, Cell]]:
    status = str(state.status)
    if elapsed := format_elapsed(state.started_at, state.ended_at):
        status += f" in {elapsed}"
    return [
        ("run", state.id),
        ("workflow", state.workflow),
        ("status", Styled(status, STATUS_MARKS[state.status].style)),
        ("detail", "" if state.status_detail is None else quote(state.status_detail, 200)),
        ("case", state.case or ""),
        ("error", Styled(format_error(state.error, 400), "red") if state.error else ""),
        ("key", state.key or ""),
        ("parent", state.parent or ""),
        ("origin", state.origin or ""),
        ("retried as", state.retried_as or ""),
        ("restarted from", state.restarted_from or ""),
        ("restarted as", state.restarted_as or ""),
        ("tags", _format_tags(state.tags)),
        ("headers", _format_tags(state.headers)),
        ("priority", str(state.priority or "")),
        ("not before", format_short_time(state.not_before) if state.not_before else ""),
        ("created", format_short_time(state.created_at)),
        ("position", str(state.position)),
        ("input", quote(state.input, 200)),
        ("output", "" if state.output is None else quote(state.output, 200)),
        ("tasks", format_counts(Counter(task.status for task in state.tasks.values()))),
    ]


def _notable_tasks(state: RunState) -> list[str]:
    names: list[str] = []
    for status in _NOTABLE_STATUSES:
        names += [name for name, task in state.tasks.items() if task.status is status]
    return names[:MAX_ROWS]


def _task_row(name: str, task: TaskState) -> list[Cell]:
    return [
        name,
        status_label(task.status),
        str(task.attempts or ""),
        format_elapsed(task.started_at, task.ended_at),
        _task_outcome(task),
    ]


def _task_outcome(task: TaskState) -> Cell:
    if task.progress and task.status is TaskStatus.RUNNING:
        return Styled(str(task.progress), "cyan")
    if task.error:
        reached = f" (at {task.progress})" if task.progress else ""
        return Styled(format_error(task.error) + reached, "red")
    if task.result is not None:
        return quote(task.result, 60)
    if task.child:
        return f"child run {task.child}"
    return ""


def _run_row(run: RunSummary) -> list[Cell]:
    parent_note = f"(child of {run.parent[:8]})" if run.parent else ""
    return [
        run.id,
        run.workflow,
        status_label(run.status),
        format_short_time(run.created_at),
        format_elapsed(run.created_at, run.ended_at),
        run.key or parent_note,
    ]
