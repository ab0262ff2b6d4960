"""The runs that a durable function starts, and does not wait for: its successor, and others."""

from datetime import timedelta

from ..definitions.input_schema import check_input
from ..definitions.plan import Plan
from ..ids import derive_id
from ..published.matching import LOOK_BACK
from ..times import format_time
from ..values import JsonObject
from .commands import CreateRun
from .run import BY_THE_START, publication_time
from .state import FoldedRun
from .waits import listening_since

_CLOCK_MARGIN = timedelta(hours=1)


def successor(state: FoldedRun, plan: Plan) -> CreateRun:
    """Return the command that creates the successor of a run which has restarted."""
    run = state.run
    created = run.created
    assert run.restarting
    return CreateRun(
        plan=plan,
        input=run.restarting.input,
        key=created.key,
        parent=created.parent,
        cause=created.cause,
        trace=created.trace,
        signals=[*_taken_signals(state), *_untaken_signals(state)] or None,
        tags=created.tags,
        headers=created.headers,
        priority=created.priority,
        listens_since=format_time(listening_since(state)),
        restart={"run": run.id, "first": run.first_id},
    )


def detached_id(state: FoldedRun, step: str) -> str:
    """Return the id of the run that a step starts. The step of a retry finds the same run."""
    return derive_id("start", state.run.idempotency_key(state.contexts.identity(step)))


def detached(state: FoldedRun, step: str, plan: Plan) -> CreateRun:
    """Return the command that creates the run which a step starts, or raise `InputError`."""
    created = state.run.created
    values = state.contexts.seen_by(step).to_json()
    check_input(plan.name, plan.definition.input, values)
    return CreateRun(
        plan=plan,
        input=values,
        cause={**(created.cause or {}), "started_by": {"run": state.id, "step": step}},
        trace=state.run.trace,
        tags=created.tags,
        headers=created.headers,
    )


def _taken_signals(state: FoldedRun) -> list[JsonObject]:
    """Return what the successor must not take again, so far that it does not grow without end.

    That is the keys of this run's own signals, and the publications that a wait could still find.
    """
    oldest = format_time(state.now - LOOK_BACK - _CLOCK_MARGIN)
    taken = []
    for (name, key), task in state.run.signal_keys.items():
        time = publication_time(name, key)
        is_recent = task != BY_THE_START if time is None else time >= oldest
        if task is not None and is_recent:
            taken.append((name, key))
    return [{"name": name, "key": key, "task": BY_THE_START} for name, key in sorted(taken)]


def _untaken_signals(state: FoldedRun) -> list[JsonObject]:
    """Return the signals that the function has not seen, oldest first."""
    run = state.run
    assert run.restarting
    signals: list[JsonObject] = [
        {"name": state.nodes[step].definition.signal, "payload": state.tasks[step].result}
        for step in run.restarting.unread
    ]
    for name in sorted(run.inbox):
        signals.extend(run.inbox[name])
    return signals
