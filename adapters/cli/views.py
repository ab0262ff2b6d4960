"""States, lists and events, laid out for people."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from ...domain.events import Event
from ...domain.failures import Error
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.times import format_duration, format_time
from ...domain.wording import quote
from ...projections.run_state import RunState, RunSummary, TaskState
from .options import shared
from .output import Line, Styled, show, show_json, table

_LOOKS = {
    "pending": ("·", "dim"),
    "ready": ("○", "yellow"),
    "enqueued": ("○", "yellow"),
    "running": ("●", "cyan"),
    "paused": ("‖", "yellow"),
    "completed": ("✓", "green"),
    "failed": ("✗", "red"),
    "skipped": ("-", "dim"),
    "cancelled": ("-", "magenta"),
}
_MOST_ROWS = 60
# Where not all tasks fit, these are the ones that a person came to see, in this order.
_TELLING = (TaskStatus.FAILED, TaskStatus.RUNNING, TaskStatus.READY)


def badge(status: str) -> Styled:
    """Return a status with its mark and colour."""
    mark, style = _LOOKS[status]
    return Styled(f"{mark} {status}", style)


def tally(counts: Counter[TaskStatus]) -> str:
    """Return `3 completed, 1 failed`."""
    return ", ".join(f"{counts[one]:,} {one}" for one in reversed(TaskStatus) if counts[one])


def span(start: datetime | None, end: datetime | None) -> str:
    """Return the time between two moments, if both have come."""
    return format_duration((end - start).total_seconds()) if start and end else ""


def moment(time: datetime) -> str:
    """Return a time to the second."""
    return f"{format_time(time)[:19]}Z"


def error_text(error: Error, width: int = 100) -> str:
    """Return an error on one line."""
    text = " ".join(str(error).split())
    return text if len(text) <= width else f"{text[: width - 1]}…"


def show_state(state: RunState, every_task: bool = False) -> None:
    """Print a run's state, as `--json` asks or as a table."""
    if shared("json"):
        show_json(state.to_json())
        return
    took = span(state.started_at, state.ended_at)
    facts: list[tuple[str, str | Styled]] = [
        ("run", state.id),
        ("workflow", state.workflow),
        ("status", badge(state.status)._replace(text=f"{state.status}{took and ' in '}{took}")),
        ("case", state.case or ""),
        ("error", Styled(error_text(state.error, 400), "red") if state.error else ""),
        ("key", state.key or ""),
        ("parent", state.parent or ""),
        ("origin", state.origin or ""),
        ("created", moment(state.created_at)),
        ("position", str(state.position)),
        ("input", quote(state.input, 200)),
        ("output", quote(state.output, 200) if state.output is not None else ""),
        ("tasks", tally(Counter(task.status for task in state.tasks.values()))),
    ]
    show([*table([(Styled(name, "dim"), fact) for name, fact in facts if fact]), ""])
    show(_task_lines(state, every_task))


def _task_lines(state: RunState, every_task: bool) -> list[Line]:
    tasks = list(state.tasks.items())
    if len(tasks) > _MOST_ROWS and not every_task:
        tasks = [pair for status in _TELLING for pair in tasks if pair[1].status is status]
        tasks = tasks[:_MOST_ROWS]
    rows = [
        (name, badge(t.status), str(t.attempts or ""), span(t.started_at, t.ended_at), _outcome(t))
        for name, t in tasks
    ]
    lines = table(rows, ("TASK", "STATUS", "ATTEMPTS", "TOOK", "RESULT")) if rows else []
    if len(tasks) < len(state.tasks):
        lines.append(Styled(f"All tasks: wakeline show {state.id[:8]} --all", "dim"))
    if state.status in (RunStatus.PAUSED, RunStatus.FAILED):
        lines.append(Styled(f"Next: wakeline why {state.id[:8]}", "dim"))
    return lines


def _outcome(task: TaskState) -> str | Styled:
    if task.error:
        return Styled(error_text(task.error), "red")
    if task.result is not None:
        return quote(task.result, 60)
    return f"child run {task.child}" if task.child else ""


def run_lines(runs: Sequence[RunSummary]) -> list[Line]:
    """Return a table of runs."""
    rows = [
        (
            run.id,
            run.workflow,
            badge(run.status),
            moment(run.created_at),
            span(run.created_at, run.ended_at),
            run.key or (f"(child of {run.parent[:8]})" if run.parent else ""),
        )
        for run in runs
    ]
    return table(rows, ("RUN", "WORKFLOW", "STATUS", "CREATED", "TOOK", "KEY"))


def event_line(event: Event, task_width: int = 0) -> list[str | Styled]:
    """Return one event. Its columns have fixed widths, so lines can be printed as they come."""
    style = _LOOKS.get(event.type.partition(".")[2], ("", ""))[1]
    details = []
    for key, value in event.data.items():
        if key == "error" and isinstance(value, dict):
            details.append(error_text(Error(**value)))
        elif key == "cause" and "trigger" in value:
            source = f"{value['run'][:8]} " if "run" in value else ""
            after = f"after {source}position {value['position']}"
            details.append(f"trigger {quote(value['trigger'])} at depth {value['depth']}, {after}")
        elif key not in ("started", "classes", "definition", "triggers"):
            details.append(f"{key}={quote(value, 60)}")
    if not event.type.startswith("task."):
        details.append(f"by {' '.join(event.actor.split())}")
    return [
        f"{event.position:>4}  ",
        Styled(f"{format_time(event.time)}  ", "dim"),
        Styled(f"{event.type:<15} ", style),
        f"{event.task or '':<{task_width}}  {'  '.join(details)}",
    ]
