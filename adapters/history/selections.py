"""Turns a filter into SQL: which index leads to its runs, and what else they must pass."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from ...domain.statuses import RUN_ENDED, RUN_UNFINISHED, RunStatus
from ...projections.search.filters import RunFilter, StartKey, folded
from ...projections.terms import WAITING
from .backend import Dialect, Transaction
from .schema import INDEXED_KEY, INDEXED_KEY_LENGTH

# The index of keys is not in order of time, so all that it gives must be sorted.
_MAX_KEYS_TO_SORT = 20_000
# More keys are looked for in order of time, if they are so common among the next runs.
_NEXT_RUNS = 5000
_MIN_KEYS_IN_NEXT_RUNS = 50
_HAS_NO_RETRY = (
    "(r.next_retry IS NULL OR (NOT EXISTS (SELECT 1 FROM {runs} n WHERE n.id = r.next_retry) "
    "AND NOT EXISTS (SELECT 1 FROM {unended} n WHERE n.id = r.next_retry)))"
)


@dataclass(frozen=True)
class Selection:
    """Rows of a table that is called `r`."""

    tables: str
    time: str = "r.created_at"
    """The time of creation, as the leading index has it."""
    conditions: tuple[str, ...] = ()
    parameters: tuple[Any, ...] = ()

    @property
    def source(self) -> str:
        """Return all that follows FROM."""
        return f"{self.tables} WHERE {' AND '.join(self.conditions) or '1 = 1'}"

    def where(self, condition: str, *parameters: Any) -> "Selection":
        """Return the rows that pass a condition too."""
        return replace(
            self,
            conditions=(*self.conditions, condition),
            parameters=self.parameters + parameters,
        )

    def among(self, column: str, values: Collection[str]) -> "Selection":
        """Return the rows that have one of some values. With none, return all."""
        if not values:
            return self
        return self.where(f"{column} IN ({', '.join('?' * len(values))})", *sorted(values))

    def beginning_with(self, column: str, prefix: str) -> "Selection":
        """Return the rows whose text has a prefix, as one range of an index."""
        return self.where(f"{column} BETWEEN ? AND ?", prefix, prefix + chr(sys.maxunicode))

    def during(self, wanted: RunFilter) -> "Selection":
        """Return the rows that were created in a filter's time."""
        rows = self
        if wanted.since is not None:
            rows = rows.where(f"{self.time} >= ?", wanted.since)
        if wanted.until is not None:
            rows = rows.where(f"{self.time} < ?", wanted.until)
        return rows


def ended_runs(transaction: Transaction, wanted: RunFilter, is_count: bool) -> list[Selection]:
    """Return selections that together have each ended run of a filter once.

    Each reads one range of one index. For a page, that is in order of time where it can be.
    """
    dialect = transaction.dialect
    statuses = wanted.possible_statuses & RUN_ENDED
    if not statuses:
        return []
    wanted = replace(wanted, statuses=statuses)
    key = wanted.start_key
    if key and (is_count or _are_few(transaction, key) or _are_far(transaction, key, wanted)):
        leads = [(_in_key_range(dialect, key), wanted)]
    else:
        leads = _leads(dialect, wanted, is_count)
    return [_narrowed(dialect, lead, rest, RUN_ENDED) for lead, rest in leads]


def unfinished_runs(
    dialect: Dialect, wanted: RunFilter, stale: Collection[str] | None
) -> list[Selection]:
    """Do the same for unfinished runs, but for those whose rows are `stale`. None means all."""
    statuses = wanted.possible_statuses.intersection(RUN_UNFINISHED)
    if stale is None or not statuses:
        return []
    rows = Selection("{unended} r").where("r.workflow IS NOT NULL")
    if stale:
        rows = rows.where("NOT (r.id IN ?)", list(stale))
    return [_narrowed(dialect, rows, replace(wanted, statuses=statuses), RUN_UNFINISHED)]


def _leads(
    dialect: Dialect, wanted: RunFilter, is_count: bool
) -> list[tuple[Selection, RunFilter]]:
    """Choose the index that is likely to give the fewest rows, and what is left to check."""

    def by_values(index: str, values: Collection[str]) -> list[tuple[Selection, RunFilter]]:
        rows = _by_index(dialect, index)
        return [(rows.where(f"r.{index} = ?", str(value)), wanted) for value in sorted(values)]

    if RunStatus.COMPLETED not in wanted.statuses:
        return by_values("status", wanted.statuses)
    if wanted.term_choices:
        terms = Selection("{terms} t CROSS JOIN {runs} r", "t.created_at", ("r.ending = t.ending",))
        if wanted.failed_task is None:
            choices, rest = wanted.where[0], replace(wanted, where=wanted.where[1:])
        else:
            choices, rest = wanted.term_choices[-1], replace(wanted, failed_task=None)
        return [(terms.where("t.term = ?", term), rest) for term in choices]
    # The index of times also has what is counted, so a count by it reads no row.
    if wanted.versions and not is_count:
        return by_values("version", wanted.versions)
    if wanted.workflows and not is_count:
        return by_values("workflow", wanted.workflows)
    return [(_by_index(dialect, "created"), wanted)]


def _by_index(dialect: Dialect, name: str) -> Selection:
    return Selection("{runs} r" + dialect.by_index.format(f"{{runs}}_{name}"))


def _in_key_range(dialect: Dialect, key: StartKey) -> Selection:
    # The sum keeps PostgreSQL from going by the index of times after all.
    rows = replace(_by_index(dialect, "key"), time="(r.created_at + 0)")
    rows = rows.where("start_key IS NOT NULL")
    start = key.text[:INDEXED_KEY_LENGTH]
    if not key.is_prefix:
        return rows.where(f"{INDEXED_KEY} = ?", start)
    return rows.beginning_with(INDEXED_KEY, start)


def _are_few(transaction: Transaction, key: StartKey) -> bool:
    if not key.is_prefix:
        return True
    rows = _in_key_range(transaction.dialect, key)
    query = f"SELECT 1 FROM {rows.source} ORDER BY {INDEXED_KEY} LIMIT 1 OFFSET {_MAX_KEYS_TO_SORT}"
    return not transaction.select(query, *rows.parameters)


def _are_far(transaction: Transaction, key: StartKey, wanted: RunFilter) -> bool:
    rows = _by_index(transaction.dialect, "created").during(wanted)
    newest = f"SELECT start_key FROM {rows.source} ORDER BY created_at DESC LIMIT {_NEXT_RUNS}"
    query = f"SELECT count(*) FROM ({newest}) AS newest WHERE substr(start_key, 1, ?) = ?"
    [(found,)] = transaction.select(query, *rows.parameters, len(key.text), key.text)
    return bool(found < _MIN_KEYS_IN_NEXT_RUNS)


def _narrowed(
    dialect: Dialect, rows: Selection, wanted: RunFilter, statuses_of_table: Collection[RunStatus]
) -> Selection:
    rows = rows.where("r.erased_at IS NULL").during(wanted)
    rows = rows.among("r.workflow", wanted.workflows).among("r.version", wanted.versions)
    if not wanted.statuses.issuperset(statuses_of_table):
        rows = rows.among("r.status", list(map(str, wanted.statuses)))
    if key := wanted.start_key:
        # Given `start_key = ?`, SQLite would put the value into the indexed expression, and scan.
        length = len(key.text) if key.is_prefix else len(key.text) + 1
        rows = rows.where("substr(r.start_key, 1, ?) = ?", length, key.text)
    if wanted.ids_below is not None:
        rows = rows.where("r.id < ?", wanted.ids_below)
    if wanted.error is not None:
        in_message = dialect.has_text.format("lower(r.error_message)")
        rows = rows.where(f"(r.error_code = ? OR {in_message})", wanted.error, folded(wanted.error))
    has_line = dialect.has_text.format("'\n' || r.terms || '\n'")
    if wanted.is_waiting:
        rows = rows.where(has_line, f"\n{WAITING}")
    for terms in wanted.term_choices:
        condition = " OR ".join([has_line] * len(terms))
        rows = rows.where(f"({condition})", *(f"\n{term}\n" for term in terms))
    return rows.where(_HAS_NO_RETRY) if wanted.unresolved else rows
