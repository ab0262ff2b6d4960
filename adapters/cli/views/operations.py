"""Groups of runs, waits, limits and logs."""

from collections.abc import Iterator, Sequence

from ....application.queries.limits import Claim, LimitState
from ....domain.wording import listing, quote
from ....projections.output import LogLine
from ....projections.search.grouping import Group
from ....projections.waiting import Waiting
from ..output import Cell, Line, Styled, table
from .formatting import format_short_time

_WAITING_HEADING = ("RUN", "WORKFLOW", "KEY", "TASK", "SIGNAL", "SINCE", "DEADLINE", "PROMPT")
_LIMIT_HEADING = ("LIMIT", "AT ONCE", "RATE", "PER", "HOLDING", "WAITING", "NOTE")
_CLAIMS_LISTED = 4
_LEVEL_STYLES = {"warning": "yellow", "error": "red", "critical": "red", "omitted": "magenta"}


def group_table(groups: Sequence[Group], by: str) -> list[Line]:
    """Return a table of how many runs each group has."""
    width = max(len(f"{group.count:,}") for group in groups)
    rows = [(_group_cell(group), f"{group.count:>{width},}") for group in groups]
    return table(rows, (by.upper(), "RUNS"))


def waiting_table(waits: Sequence[Waiting]) -> list[Line]:
    """Return a table of the tasks that wait for a signal."""
    return table([_waiting_row(wait) for wait in waits], _WAITING_HEADING)


def limit_lines(limits: Sequence[LimitState]) -> Iterator[Line]:
    """Yield a table of limits, and then some of each one's holders and waiters."""
    yield from table([_limit_row(limit) for limit in limits], _LIMIT_HEADING)
    for limit in limits:
        if limit.holders:
            yield f"{limit.name} is held by {_claims(limit.holders, limit.holding)}."
        if limit.waiters:
            yield f"{limit.name} is awaited by {_claims(limit.waiters, limit.waiting)}."


def log_line(line: LogLine, task_width: int) -> Line:
    """Return a line of a log, after its time, its attempt and its level."""
    return [
        Styled(f"{line.time:%H:%M:%S.%f}"[:-3], "dim"),
        f"  {line.task:<{task_width}} ",
        Styled(f"#{line.attempt}", "dim"),
        Styled(f"  {line.level:<7}  ", _LEVEL_STYLES.get(line.level, "dim")),
        line.text,
    ]


def _group_cell(group: Group) -> Cell:
    if group.group is None:
        return Styled("(none)", "dim")
    return group.group if isinstance(group.group, str) and group.group else quote(group.group)


def _waiting_row(wait: Waiting) -> list[Cell]:
    return [
        wait.run,
        wait.workflow,
        wait.key or "",
        wait.task,
        wait.signal,
        format_short_time(wait.since),
        format_short_time(wait.deadline) if wait.deadline else "",
        wait.prompt or "",
    ]


def _limit_row(limit: LimitState) -> list[Cell]:
    return [
        limit.name,
        str(limit.concurrency or ""),
        limit.rate or "",
        limit.per or "",
        f"{limit.holding:,}",
        f"{limit.waiting:,}",
        Styled("overridden", "yellow") if limit.overridden else "",
    ]


def _claims(claims: Sequence[Claim], total: int) -> str:
    names = [f"{claim.task} of {claim.run[:8]}" for claim in claims[:_CLAIMS_LISTED]]
    if total > len(names):
        names.append(f"{total - len(names):,} more")
    return listing(names)
