"""How two runs differ."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..domain.runs.state import FoldedRun
from ..domain.values import MISSING, Json, JsonObject, copy, json_equal
from .record import JsonRecord

Sides = dict[str, Json]
"""A value in the first run under `was`, and in the second under `now`. One may be absent."""


@dataclass(frozen=True, slots=True)
class Diff(JsonRecord):
    """What differs between two runs. Inputs and definitions are compared path by path."""

    runs: list[str]
    status: Sides
    input: dict[str, Sides]
    set: dict[str, Sides]
    """The values that forks set."""
    definition: dict[str, Sides]
    tasks: dict[str, Sides]
    first: str | None
    """The first task, in graph order, at which the two part."""


def diff(was: FoldedRun, now: FoldedRun) -> Diff:
    """Compare two runs."""
    tasks = {}
    for name in dict.fromkeys(node.name for state in (was, now) for node in state.plan.order):
        if not json_equal(*(outcomes := (_outcome(was, name), _outcome(now, name)))):
            tasks[name] = _sides(*outcomes)
    return Diff(
        runs=[was.id, now.id],
        status={"was": was.run.status, "now": now.run.status},
        input=dict(_paths(was.run.created.input, now.run.created.input)),
        set=dict(_paths(_set_values(was), _set_values(now))),
        definition=dict(_paths(_definition(was), _definition(now))),
        tasks=tasks,
        first=next(iter(tasks), None),
    )


def _outcome(state: FoldedRun, name: str) -> Json:
    if name not in state.plan.nodes:
        return MISSING
    task = state.tasks[name]
    error = task.error and {"code": task.error.code, "message": task.error.message}
    return {"status": str(task.status), "result": task.result, "error": error}


def _set_values(state: FoldedRun) -> JsonObject:
    return {key: value for values in state.run.created.changes for key, value in values.items()}


def _definition(state: FoldedRun) -> JsonObject:
    return state.plan.document | {"included": state.plan.children}


def _paths(was: Json, now: Json, path: str = "") -> Iterator[tuple[str, Sides]]:
    if isinstance(was, dict) and isinstance(now, dict):
        for key in was | now:
            below = f"{path}.{key}" if path else key
            yield from _paths(was.get(key, MISSING), now.get(key, MISSING), below)
    elif not json_equal(was, now):
        yield path, _sides(was, now)


def _sides(was: Json, now: Json) -> Sides:
    return {side: copy(one) for side, one in (("was", was), ("now", now)) if one is not MISSING}
