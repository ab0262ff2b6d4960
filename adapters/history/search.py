"""Finds and counts runs by a filter."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.values import encode
from ...projections.search.filters import RunFilter
from ...projections.search.grouping import NO_VALUE, Grouping
from ...projections.stream_row import Place, StreamRow
from .backend import Transaction
from .rows import find_rows, last_ending
from .selections import Selection, ended_runs, unfinished_runs
from .session import SqlPort, searches


class SqlHistorySearch(SqlPort):
    """Each call sees one moment, so a run that ends meanwhile is in exactly one table."""

    @searches
    def page(
        self,
        transaction: Transaction,
        selection: RunFilter,
        stale: Collection[str] | None,
        below: Place | None,
        limit: int,
    ) -> list[StreamRow]:
        if below and (selection.until is None or below[0] < selection.until):
            selection = replace(selection, until=below[0] + 1)
        ended = ended_runs(transaction, selection, is_count=False)
        places = []
        for rows in ended + unfinished_runs(transaction.dialect, selection, stale):
            places += _newest(transaction, rows, below, limit)
        # Whole rows are read last, since sorting them would cost several times as much.
        runs = [run for _, run in sorted(places, reverse=True)[:limit]]
        found = find_rows(transaction, runs) if runs else {}
        return [found[run] for run in runs]

    @searches
    def count(
        self,
        transaction: Transaction,
        selection: RunFilter,
        stale: Collection[str] | None,
        grouping: Grouping,
    ) -> tuple[Counter[str], int]:
        counts = _count_ended(transaction, selection, grouping)
        unfinished = unfinished_runs(transaction.dialect, selection, stale)
        counts.update(_count_rows(transaction, unfinished, grouping))
        return counts, last_ending(transaction)


def _newest(
    transaction: Transaction, rows: Selection, below: Place | None, limit: int
) -> list[Place]:
    time = rows.time
    if below:
        rows = rows.where(f"({time} < ? OR {time} = ? AND r.id < ?)", below[0], *below)
    query = f"SELECT {time}, r.id FROM {rows.source} ORDER BY 1 DESC, 2 DESC LIMIT ?"
    return [(time, run) for time, run in transaction.select(query, *rows.parameters, limit)]


def _count_ended(transaction: Transaction, wanted: RunFilter, grouping: Grouping) -> Counter[str]:
    selections = ended_runs(transaction, wanted, is_count=True)
    if grouping.term_prefixes:
        counts, with_value = _count_terms(transaction, wanted, selections, grouping)
    elif grouping.field == "error_code":  # Only the rows of the failed runs need to be read.
        failed = ended_runs(transaction, wanted.with_statuses(RunStatus.FAILED), is_count=True)
        counts = _count_rows(transaction, failed, grouping)
        with_value = counts.total()
    else:
        return _count_rows(transaction, selections, grouping)
    counts[NO_VALUE] += _count_rows(transaction, selections, Grouping()).total() - with_value
    return counts


def _count_rows(
    transaction: Transaction, selections: Sequence[Selection], grouping: Grouping
) -> Counter[str]:
    counts = Counter[str]()
    for rows in selections:
        if grouping == Grouping():
            query = f"SELECT NULL, count(*) FROM {rows.source}"
        else:
            query = f"SELECT {_value(rows, grouping)}, count(*) FROM {rows.source} GROUP BY 1"
        for value, runs in transaction.select(query, *rows.parameters):
            for group in grouping.groups_in(value) if grouping.term_prefixes else [encode(value)]:
                counts[group] += runs
    return counts


def _value(rows: Selection, grouping: Grouping) -> str:
    if grouping.period:
        return f"{rows.time} / {grouping.period}"
    return f"r.{grouping.field or 'terms'}"


def _count_terms(
    transaction: Transaction, wanted: RunFilter, selections: Sequence[Selection], grouping: Grouping
) -> tuple[Counter[str], int]:
    """Count ended runs from the table of terms. Also return how many are in any group."""
    counts = Counter[str]()
    if not selections:
        return counts, 0
    terms = Selection("{terms} t", "t.created_at").during(wanted)
    only_times = RunFilter(
        statuses=wanted.statuses | RUN_ENDED, since=wanted.since, until=wanted.until
    )
    if wanted != only_times:
        endings = " UNION ALL ".join(f"SELECT r.ending FROM {rows.source}" for rows in selections)
        parameters = [value for rows in selections for value in rows.parameters]
        terms = terms.where(f"t.ending IN ({endings})", *parameters)

    used = []
    for prefix in grouping.term_prefixes:
        rows = terms.beginning_with("t.term", prefix)
        query = f"SELECT t.term, count(*) FROM {rows.source} GROUP BY 1"
        if found := transaction.select(query, *rows.parameters):
            used.append(rows)
        for term, runs in found:
            counts[term.removeprefix(prefix)] += runs

    # A run has one value under a name, unless both a tag and its input have that name.
    if not used or (len(used) == 1 and grouping.is_by_name):
        return counts, counts.total()
    endings = " UNION ALL ".join(f"SELECT t.ending FROM {rows.source}" for rows in used)
    parameters = [value for rows in used for value in rows.parameters]
    query = f"SELECT count(DISTINCT ending) FROM ({endings}) AS found_runs"
    [(with_value,)] = transaction.select(query, *parameters)
    return counts, with_value
