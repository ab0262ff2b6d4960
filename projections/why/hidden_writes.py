"""Finds the values that a task did not see, because another dependency passed on an older one.

Suppose that `a` writes `x`, and that `b` and `c` both need `a`. If only `b` overwrites `x`, then a
task that needs `[b, c]` sees the old `x`: `c` still passes it on, and the last dependency wins.
That is rarely what the author meant, so `why` points it out.
"""

from collections.abc import Iterable

from ...domain.runs.context_view import ContextEntry
from ...domain.runs.state import FoldedRun
from ...domain.wording import quote
from ..task_detail import Writer, has_context

# For a join that would need more, only the keys that the dependencies wrote themselves are checked.
_MAX_COMPARISONS = 200_000


def describe_hidden_writes(state: FoldedRun, name: str) -> list[str]:
    """Return a note for each write that was hidden from a task, sorted by key and writer."""
    if name not in state.plan.nodes or not has_context(state, name):
        return []
    sources = state.contexts.upstream(name)
    if len(sources) < 2:
        return []
    context = state.contexts.seen_by(name)
    check_all_keys = len(sources) * len(context.entries) <= _MAX_COMPARISONS
    notes = {}
    for source in sources:
        passed_on = state.contexts.passed_on(source)
        keys = passed_on.entries if check_all_keys else _result_keys(state, source)
        for key in keys:
            entry = passed_on.entries[key]
            winner = context.entries[key]
            if _overwrote(state, key, entry, winner):
                notes[key, entry.task] = (
                    f"{entry.task} wrote {key} = {quote(entry.value)} at position "
                    f"{entry.position}, but that write was hidden: {name} saw "
                    f"{quote(winner.value)}, {Writer.of(winner)}. List {source} last in needs."
                )
    return [notes[key_and_writer] for key_and_writer in sorted(notes)]


def _result_keys(state: FoldedRun, name: str) -> Iterable[str]:
    result = state.tasks[name].result
    return result if isinstance(result, dict) else ()


def _overwrote(state: FoldedRun, key: str, newer: ContextEntry, older: ContextEntry) -> bool:
    """Return whether `newer` replaced `older`, directly or through other writes of the key.

    Two writes on independent branches did not replace each other, whichever came later.
    """
    if newer.position <= older.position:
        return False
    # Each step goes back from a write to the value that its writer had seen.
    entry: ContextEntry | None = newer
    while entry and entry.task and entry.position > older.position:
        entry = state.contexts.seen_by(entry.task).entries.get(key)
    return entry is not None and entry.position == older.position and entry.order == older.order
