"""How two runs differ."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..domain.runs.state import FoldedRun
from ..domain.values import MISSING, Json, JsonObject, copy, json_equal
from .record import JsonRecord

Sides = dict[str, Json]
"""The first run's value under `was`, and the second's under `now`. A run may have no value."""


@dataclass(frozen=True, slots=True)
class Diff(JsonRecord):
    """What differs between two runs. `input`, `set` and `definition` are keyed by dotted path."""

    runs: list[str]
    status: Sides
    input: dict[str, Sides]
    set: dict[str, Sides]
    """The values that forks set."""
    definition: dict[str, Sides]
    tasks: dict[str, Sides]
    """The status, result and error of each task for which any of those differs.

    A step has its arguments too.
    """
    first: str | None
    """The first task that differs, in graph order."""


def diff(was: FoldedRun, now: FoldedRun) -> Diff:
    """Compare two runs."""
    tasks = _task_differences(was, now)
    return Diff(
        runs=[was.id, now.id],
        status={"was": was.run.status, "now": now.run.status},
        input=dict(_differences(was.run.created.input, now.run.created.input)),
        set=dict(_differences(_values_set_by_forks(was), _values_set_by_forks(now))),
        definition=dict(_differences(_definition(was), _definition(now))),
        tasks=tasks,
        first=next(iter(tasks), None),
    )


def _task_differences(was: FoldedRun, now: FoldedRun) -> dict[str, Sides]:
    names: dict[str, None] = {}
    for node in (*was.plan.order, *now.plan.order):
        # Steps come first, since a function's outcome follows from theirs.
        names |= dict.fromkeys(_steps_to_compare(was, now, node.name))
        names[node.name] = None
    differences = {}
    for name in names:
        old_outcome = _task_outcome(was, name)
        new_outcome = _task_outcome(now, name)
        if not json_equal(old_outcome, new_outcome):
            differences[name] = _sides(old_outcome, new_outcome)
    return differences


def _steps_to_compare(was: FoldedRun, now: FoldedRun, name: str) -> list[str]:
    """Return a declared task's steps in either run. A fork that kept the task has none of them."""
    runs = [state for state in (was, now) if name in state.plan.nodes]
    if any(state.tasks[name].generation is not None for state in runs):
        return []
    return [task.id for state in runs for task in state.tasks_of(state.nodes[name]) if task.call]


def _task_outcome(state: FoldedRun, name: str) -> Json:
    if name not in state.plan.nodes and name not in state.steps.journal_of:
        return MISSING
    task = state.tasks[name]
    error = None
    if task.error:
        error = {"code": task.error.code, "message": task.error.message}
    outcome = {"status": str(task.status), "result": task.result, "error": error}
    return outcome | {"arguments": task.call.arguments} if task.call else outcome


def _values_set_by_forks(state: FoldedRun) -> JsonObject:
    values: JsonObject = {}
    for change in state.run.created.changes:
        values.update(change)
    return values


def _definition(state: FoldedRun) -> JsonObject:
    return state.plan.document | {"included": state.plan.children}


def _differences(was: Json, now: Json, path: str = "") -> Iterator[tuple[str, Sides]]:
    """Yield each dotted path at which two values differ. Lists are compared whole."""
    if isinstance(was, dict) and isinstance(now, dict):
        for key in was | now:
            key_path = f"{path}.{key}" if path else key
            yield from _differences(was.get(key, MISSING), now.get(key, MISSING), key_path)
    elif not json_equal(was, now):
        yield path, _sides(was, now)


def _sides(was: Json, now: Json) -> Sides:
    sides = {}
    if was is not MISSING:
        sides["was"] = copy(was)
    if now is not MISSING:
        sides["now"] = copy(now)
    return sides
