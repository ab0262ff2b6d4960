"""The one set of filters by which runs are selected, and whether a run's row passes them."""

import string
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...domain.errors import InputError
from ...domain.statuses import RUN_UNFINISHED, RunStatus
from ..stream_row import StreamRow
from ..terms import WAITING, failed_task_term, split_terms, waiting_term

ALL_STATUSES = frozenset(RunStatus)

# Only ASCII is folded, since that is all that SQLite and PostgreSQL do alike.
_TO_LOWER_CASE = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class StartKey(NamedTuple):
    """A start key, or the beginning of some."""

    text: str
    is_prefix: bool = False

    def matches(self, key: str | None) -> bool:
        """Return whether a run's key is this one, or one of these."""
        if key is None:
            return False
        return key.startswith(self.text) if self.is_prefix else key == self.text


@dataclass(frozen=True)
class RunFilter:
    """A run passes if it passes every field. Times are those of a `StreamRow`."""

    workflows: tuple[str, ...] = ()
    statuses: frozenset[RunStatus] = ALL_STATUSES
    versions: tuple[str, ...] = ()
    since: int | None = None
    until: int | None = None
    """The first time that is left out."""
    start_key: StartKey | None = None
    where: tuple[tuple[str, ...], ...] = ()
    """The run must have one term of each of these."""
    error: str | None = None
    failed_task: str | None = None
    waiting_for: str | None = None
    is_waiting: bool = False
    """Whether the run must await some signal."""
    unresolved: bool = False
    """Whether runs that have been retried are left out. No row shows that, so `matches` cannot."""
    ids_below: str | None = None
    """Ids are as good as random, so this takes a fair sample, and the same in every store."""

    @property
    def possible_statuses(self) -> frozenset[RunStatus]:
        """Return the statuses that a run which passes can have."""
        statuses = self.statuses
        if self.error is not None:
            statuses &= {RunStatus.FAILED}
        if self.waiting_for is not None or self.is_waiting:
            statuses &= frozenset(RUN_UNFINISHED)
        return statuses

    @property
    def term_choices(self) -> list[tuple[str, ...]]:
        """Return `where`, with the terms that other fields ask for."""
        choices = list(self.where)
        if self.failed_task is not None:
            choices.append((failed_task_term(self.failed_task),))
        if self.waiting_for is not None:
            choices.append((waiting_term(self.waiting_for),))
        return choices

    @property
    def is_by_list(self) -> bool:
        """Return whether only workflows, statuses and times matter, as in Redis's lists."""
        return self == RunFilter(self.workflows, self.statuses, since=self.since, until=self.until)

    def with_statuses(self, *statuses: RunStatus) -> "RunFilter":
        """Return a filter that also asks for one of these statuses."""
        return replace(self, statuses=self.statuses.intersection(statuses))

    def for_definition_of(self, workflow: str) -> "RunFilter":
        """Keep to the workflow of a given definition, or raise `InputError` if that is left out."""
        if self.workflows and workflow not in self.workflows:
            raise InputError(f'the definition is of "{workflow}", which the filter leaves out.')
        return replace(self, workflows=(workflow,))

    def matches_summary(self, row: StreamRow) -> bool:
        """Return whether a row passes the fields that a `RunSummary` is enough for."""
        created_at = row.created_at or 0
        return (
            row.status in self.possible_statuses
            and (not self.workflows or row.workflow in self.workflows)
            and (self.since is None or created_at >= self.since)
            and (self.until is None or created_at < self.until)
            and (self.start_key is None or self.start_key.matches(row.start_key))
            and (self.ids_below is None or row.id < self.ids_below)
        )

    def matches(self, row: StreamRow) -> bool:
        """Return whether a row passes."""
        if row.workflow is None or row.erased_at or not self.matches_summary(row):
            return False
        if self.versions and row.version not in self.versions:
            return False
        if self.error is not None and not _has_error(row, self.error):
            return False
        terms = set(split_terms(row.terms))
        if self.is_waiting and not any(term.startswith(WAITING) for term in terms):
            return False
        return not any(terms.isdisjoint(choices) for choices in self.term_choices)


def folded(text: str) -> str:
    """Return text as `RunFilter.error` is compared with a message."""
    return text.translate(_TO_LOWER_CASE)


def _has_error(row: StreamRow, text: str) -> bool:
    return row.error_code == text or folded(text) in folded(row.error_message or "")
