"""Sorts selected runs by their root error, and compares each group with the other runs."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

from ...domain.failures import SUBWORKFLOW_FAILED
from ...domain.statuses import RUN_ENDED, RunStatus
from ..stream_row import StreamRow, from_microseconds
from .comparison import Comparison, Population
from .filters import ALL_STATUSES, RunFilter
from .findings import ErrorGroup, WhyAll
from .samples import Sample, Traits, traits_of

_MAX_SAMPLE = 5000
_RUNS_TO_COMPARE_WITH = 10_000
_MIN_RUNS_TO_COMPARE_WITH = 2000
_DAY = 86400 * 10**6
_CHILD_ERROR = re.compile(r'child run \w+ of "[^"]*" failed(?: at task "[^"]*")?: ([^\s:]+)')


class _Cause(NamedTuple):
    workflow: str
    status: RunStatus
    task: str | None
    code: str | None


@dataclass
class _Members:
    """The runs of one cause. Only a fair sample of their rows is kept."""

    first: StreamRow
    count: int = 0
    rows: list[StreamRow] = field(default_factory=list)

    def add(self, row: StreamRow) -> None:
        self.count += 1
        self.first = min(self.first, row, key=_moment_of)
        self.rows.append(row)
        if len(self.rows) >= 2 * _MAX_SAMPLE:
            self.rows = self.sample()

    def sample(self) -> list[StreamRow]:
        return sorted(self.rows, key=attrgetter("id"))[:_MAX_SAMPLE]


class RootErrors:
    """Takes the selected runs, and then a sample of the runs of each of their workflows."""

    def __init__(self, selection: RunFilter) -> None:
        self._selection = selection
        self._members: dict[_Cause, _Members] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        self._groups: list[ErrorGroup] = []

    def add(self, row: StreamRow) -> None:
        """Take a selected run."""
        cause = _cause_of(row)
        if cause not in self._members:
            self._members[cause] = _Members(row)
        self._members[cause].add(row)
        time = row.created_at or 0
        earliest, latest = self._spans.get(cause.workflow, (time, time))
        self._spans[cause.workflow] = min(earliest, time), max(latest, time)

    def populations(self) -> dict[str, RunFilter]:
        """Return, for each workflow, the filter of all runs that its groups are compared with."""
        return {workflow: self._population_of(workflow) for workflow in self._spans}

    def sample_size(self, workflow: str) -> int:
        """Return how much of a population to read. A workflow with more selected runs gets more."""
        counts = Counter[str]()
        for cause, members in self._members.items():
            counts[cause.workflow] += members.count
        share = _RUNS_TO_COMPARE_WITH * counts[workflow] // counts.total()
        return max(share, _MIN_RUNS_TO_COMPARE_WITH)

    def compare(self, workflow: str, rows: Iterable[StreamRow]) -> None:
        """Compare a workflow's groups with a sample of its population."""
        everyone: list[Traits] = []
        by_cause: defaultdict[_Cause, list[Traits]] = defaultdict(list)
        for row in _independent(list(rows)):
            everyone.append(traits_of(row))
            cause = _cause_of(row)
            # A run that failed in the same way is none of the others, even if it was not selected.
            if cause in self._members and (cause.code or self._selection.matches(row)):
                by_cause[cause].append(everyone[-1])

        population = Population(everyone, groups=len(self._members))
        for cause, members in self._members.items():
            if cause.workflow == workflow:
                group = Sample(map(traits_of, _independent(members.sample())))
                comparison = Comparison(group, population, Sample(by_cause[cause]))
                self._groups.append(_group_of(cause, members, comparison))

    def report(self) -> WhyAll:
        """Return the findings, once every workflow has been compared."""
        groups = sorted(self._groups, key=lambda group: (-group.count, group.example))
        return WhyAll(sum(group.count for group in groups), groups)

    def _population_of(self, workflow: str) -> RunFilter:
        """Keep the filters on what a run is, and drop those on what has become of it."""
        selection = self._selection
        statuses = {cause.status for cause in self._members if cause.workflow == workflow}
        earliest, latest = self._spans[workflow]
        margin = max(latest - earliest, _DAY)
        return replace(
            selection,
            workflows=(workflow,),
            # A run that has not ended may yet fail.
            statuses=RUN_ENDED if statuses <= RUN_ENDED else ALL_STATUSES,
            since=earliest - margin if selection.since is None else selection.since,
            until=latest + margin if selection.until is None else selection.until,
            error=None,
            failed_task=None,
            waiting_for=None,
            unresolved=False,
        )


def _cause_of(row: StreamRow) -> _Cause:
    code = row.error_code
    if code == SUBWORKFLOW_FAILED and (found := _CHILD_ERROR.match(row.error_message or "")):
        code = found[1]
    return _Cause(row.workflow or "", RunStatus(row.status or ""), row.error_task, code)


def _moment_of(row: StreamRow) -> tuple[int, str]:
    return row.ended_at or row.created_at or 0, row.id


def _independent(rows: Sequence[StreamRow]) -> Sequence[StreamRow]:
    """Leave out forks and retries, which repeat an input, unless there is nothing else."""
    return [row for row in rows if not row.origin] or rows


def _group_of(cause: _Cause, members: _Members, comparison: Comparison) -> ErrorGroup:
    return ErrorGroup(
        task=cause.task,
        code=cause.code,
        count=members.count,
        example=members.first.id,
        common=comparison.traits(cause.task),
        workflow=cause.workflow,
        status=cause.status,
        first_at=from_microseconds(_moment_of(members.first)[0]),
        compared_with=comparison.others,
    )
