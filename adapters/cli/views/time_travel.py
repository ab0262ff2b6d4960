"""The results of `diff` and `replay`."""

from collections.abc import Iterator, Mapping

from ....domain.values import Json
from ....domain.wording import count, listing, quote
from ....projections.diff import Diff, Sides
from ....projections.replay.replay import Replay
from ....projections.replay.what_if import WhatIf, WhatIfSummary, format_change
from ..output import Line
from .formatting import MAX_ROWS, section

_ABSENT = "(absent)"
_MAX_RUNS_LISTED = 6


def diff_lines(diff: Diff) -> Iterator[Line]:
    """Yield the differences between two runs."""
    first_run, second_run = diff.runs
    yield f"{first_run} ({diff.status['was']}) → {second_run} ({diff.status['now']})"
    yield from _changed_values("Input", diff.input)
    yield from _changed_values("Set by forks", diff.set)
    yield from _changed_values("Definition", diff.definition)
    task_rows = [
        (name, _format_outcome(sides.get("was")), "→", _format_outcome(sides.get("now")))
        for name, sides in diff.tasks.items()
    ]
    yield from section("Tasks", task_rows)
    yield ""
    if diff.first:
        yield f"They part at {diff.first}."
    else:
        yield "Every task had the same outcome."


def replay_lines(replay: Replay) -> Iterator[Line]:
    """Yield whether a run's events are the ones that the rules give."""
    if replay.problem:
        place = f"at position {replay.position}"
        yield f"Run {replay.run} departs from the rules {place}: {replay.problem}"
    else:
        yield f"All {replay.position:,} events of run {replay.run} are what the rules give."


def what_if_lines(what_if: WhatIf) -> Iterator[Line]:
    """Yield what another definition would have changed in one run."""
    if what_if.divergence:
        yield f"Run {what_if.run} would diverge: {what_if.divergence}."
        return
    headline = f"Run {what_if.run} {_format_ending(what_if)}."
    if not what_if.changed:
        headline += " No task changes."
    yield headline
    changes = what_if.changed
    yield from section("Tasks", [(name, format_change(change)) for name, change in changes.items()])
    if any(change["now"] == "would_run" for change in changes.values()):
        yield ""
        yield "A task that would run has no recorded outcome, so what hangs on it is unknown."


def what_if_summary_lines(summary: WhatIfSummary) -> Iterator[Line]:
    """Yield what another definition would have changed in many runs."""
    runs = count(summary.runs, "run" if summary.replays_code else "ended run")
    yield f'{len(summary.affected):,} of the last {runs} of "{summary.workflow}" would change.'
    run_rows = [(change, f"{times:,}") for change, times in summary.statuses.items()]
    yield from section("Runs", run_rows)
    task_rows = []
    for name, changes in summary.tasks.items():
        for change, times in changes.items():
            task_rows.append((name, change, f"{times:,}"))
    yield from section("Tasks", task_rows)
    diverging = [(one.run[:8], str(one.divergence)) for one in summary.affected if one.divergence]
    yield from section("Would diverge", diverging[:MAX_ROWS])
    if summary.affected:
        short_ids = [what_if.run[:8] for what_if in summary.affected]
        yield ""
        yield f"They are {listing(short_ids, _MAX_RUNS_LISTED)}."


def _changed_values(title: str, changes: Mapping[str, Sides]) -> Iterator[Line]:
    rows = [
        (path, _format_side(sides, "was"), "→", _format_side(sides, "now"))
        for path, sides in changes.items()
    ]
    return section(title, rows)


def _format_side(sides: Sides, side: str) -> str:
    return quote(sides[side], 60) if side in sides else _ABSENT


def _format_outcome(outcome: Mapping[str, Json] | None) -> str:
    if outcome is None:
        return _ABSENT
    status = outcome["status"]
    if outcome.get("arguments"):
        status = f"{quote(outcome['arguments'], 40)} {status}"
    if error := outcome["error"]:
        return f"{status} {error['code']}: {error['message'][:50]}"
    if outcome["result"] is None:
        return str(status)
    return f"{status} {quote(outcome['result'], 60)}"


def _format_ending(what_if: WhatIf) -> str:
    old_status = what_if.status["was"]
    new_status = what_if.status["now"]
    if new_status == "unknown":
        return f"was {old_status}, and how it would have ended is unknown"
    if new_status == old_status:
        return f"would still be {old_status}"
    return f"was {old_status}, and would be {new_status}"
