"""One task in detail."""

from collections.abc import Iterator

from ....domain.statuses import TaskStatus
from ....domain.wording import quote
from ....projections.history import AttemptRecord
from ....projections.task_detail import TaskDetail
from ..output import Cell, Line, Styled
from .formatting import format_elapsed, format_error, format_short_time, section, status_label


def task_detail_lines(detail: TaskDetail) -> Iterator[Line]:
    """Yield a task's context and who wrote each key, its arguments, attempts and outcome."""
    yield [
        f"{detail.task}  ",
        status_label(detail.status),
        f"  at position {detail.position} of {detail.run}",
    ]
    if detail.context is None:
        yield "It has not been given a context."
    else:
        context_rows = [
            (key, quote(value), Styled(str(detail.writers[key]), "dim"))
            for key, value in detail.context.items()
        ]
        yield from section("Context", context_rows)
    arguments = detail.arguments or {}
    yield from section("Arguments", [(name, quote(value)) for name, value in arguments.items()])
    yield from section("Attempts", [_attempt_row(attempt) for attempt in detail.attempts])
    yield from _outcome_lines(detail)


def _attempt_row(attempt: AttemptRecord) -> list[Cell]:
    child_note = f"child run {attempt.child}" if attempt.child else ""
    return [
        str(attempt.attempt),
        format_short_time(attempt.started_at),
        format_elapsed(attempt.started_at, attempt.ended_at) or "running",
        attempt.worker or child_note,
        Styled(format_error(attempt.error), "red") if attempt.error else "",
    ]


def _outcome_lines(detail: TaskDetail) -> list[Line]:
    if detail.error:
        text = detail.error.traceback or str(detail.error)
        return ["", Styled("Error", "bold"), text.rstrip()]
    if detail.status == TaskStatus.COMPLETED:
        return ["", Styled("Result", "bold"), f"  {quote(detail.result, 2000)}"]
    return []
