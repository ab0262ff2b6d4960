"""A task close up, a diff and a what-if, laid out for people."""

from collections.abc import Iterator, Mapping

from ...domain.values import Json
from ...domain.wording import count, listing, quote
from ...projections.diff import Diff, Sides
from ...projections.replay.what_if import WhatIf, WhatIfSummary, format_change
from ...projections.task_detail import TaskDetail
from .output import Line, Styled, table
from .views import badge, error_text, moment, span

_MOST_ROWS = 60


def _section(title: str, rows: list[tuple[str | Styled, ...]]) -> Iterator[Line]:
    if rows:
        yield from ("", Styled(title, "bold"), *table([("", *row) for row in rows[:_MOST_ROWS]]))
    if len(rows) > _MOST_ROWS:
        yield Styled(f"  {len(rows) - _MOST_ROWS:,} more. --json lists them.", "dim")


def detail_lines(detail: TaskDetail) -> Iterator[Line]:
    """Yield a task's context with its writers, its arguments, its attempts and its outcome."""
    yield [
        f"{detail.task}  ",
        badge(detail.status),
        f"  at position {detail.position} of {detail.run}",
    ]
    if detail.context is None:
        yield "It has not been given a context."
    yield from _section(
        "Context",
        [
            (key, quote(value), Styled(str(detail.writers[key]), "dim"))
            for key, value in (detail.context or {}).items()
        ],
    )
    yield from _section("Arguments", [(k, quote(v)) for k, v in (detail.arguments or {}).items()])
    yield from _section(
        "Attempts",
        [
            (
                str(one.attempt),
                moment(one.started_at),
                span(one.started_at, one.ended_at) or "running",
                one.worker or (one.child and f"child run {one.child}") or "",
                Styled(error_text(one.error), "red") if one.error else "",
            )
            for one in detail.attempts
        ],
    )
    if detail.error:
        yield from (
            "",
            Styled("Error", "bold"),
            (detail.error.traceback or str(detail.error)).rstrip(),
        )
    elif detail.status == "completed":
        yield from ("", Styled("Result", "bold"), f"  {quote(detail.result, 2000)}")


def diff_lines(diff: Diff) -> Iterator[Line]:
    """Yield the differences between two runs."""
    yield f"{diff.runs[0]} ({diff.status['was']}) → {diff.runs[1]} ({diff.status['now']})"
    parts = {"Input": diff.input, "Set by forks": diff.set, "Definition": diff.definition}
    for title, paths in parts.items():
        rows = [(path, *(_side(one, s) for s in ("was", "now"))) for path, one in paths.items()]
        yield from _section(title, [(path, was, "→", now) for path, was, now in rows])
    outcomes = diff.tasks.items()
    yield from _section(
        "Tasks",
        [(name, _outcome(one.get("was")), "→", _outcome(one.get("now"))) for name, one in outcomes],
    )
    yield ""
    yield f"They part at {diff.first}." if diff.first else "Every task had the same outcome."


def _side(sides: Sides, side: str) -> str:
    return quote(sides[side], 60) if side in sides else "(absent)"


def _outcome(outcome: Mapping[str, Json] | None) -> str:
    if outcome is None:
        return "(absent)"
    if error := outcome["error"]:
        return f"{outcome['status']} {error['code']}: {error['message'][:50]}"
    result = "" if outcome["result"] is None else f" {quote(outcome['result'], 60)}"
    return f"{outcome['status']}{result}"


def what_if_lines(result: WhatIf) -> Iterator[Line]:
    """Yield what another definition would have changed in one run."""
    was, now = result.status["was"], result.status["now"]
    ending = f"would still be {was}" if was == now else f"was {was}, and would be {now}"
    if now == "unknown":
        ending = f"was {was}, and how it would have ended is unknown"
    yield f"Run {result.run} {ending}." + ("" if result.changed else " No task changes.")
    yield from _section(
        "Tasks", [(name, format_change(one)) for name, one in result.changed.items()]
    )
    if any(one["now"] == "would_run" for one in result.changed.values()):
        yield ""
        yield "A task that would run has no recorded outcome, so what hangs on it is unknown."


def summary_lines(summary: WhatIfSummary) -> Iterator[Line]:
    """Yield what another definition would have changed in many runs."""
    runs = count(summary.runs, "ended run")
    yield f'{len(summary.affected):,} of the last {runs} of "{summary.workflow}" would change.'
    yield from _section("Runs", [(one, f"{times:,}") for one, times in summary.statuses.items()])
    changes = summary.tasks.items()
    yield from _section(
        "Tasks",
        [(name, one, f"{times:,}") for name, seen in changes for one, times in seen.items()],
    )
    if summary.affected:
        yield from ("", f"They are {listing((one.run[:8] for one in summary.affected), 6)}.")
