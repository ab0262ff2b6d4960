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
_MAX_INHERITED_KEYS = 100


def successor(state: FoldedRun, plan: Plan) -> CreateRun:
    """Return the command that creates the successor of a run which has restarted."""
    run = state.run
    created = run.created
    assert run.restarting
    link: JsonObject = {"run": run.id, "first": run.first_id}
    if run.relayed_position:
        link["relayed"] = run.relayed_position
    return CreateRun(
        plan=plan,
        input=run.restarting.input,
        key=created.key,
        key_seed=derive_id(run.key_seed, "restart"),  # A parent's retry gives the same again.
        parent=created.parent,
        cause=created.cause,
        trace=created.trace,
        signals=[*_taken_signals(state), *_untaken_signals(state)] or None,
        tags=created.tags,
        headers=created.headers,
        priority=created.priority,
        listens_since=format_time(listening_since(state)),
        restart=link,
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

    That is the keys of this run's own signals and of the latest before them, and the publications
    that the function has seen and a wait could still find.
    """
    run = state.run
    assert run.restarting
    oldest = format_time(state.now - LOOK_BACK - _CLOCK_MARGIN)
    own_keys = []
    publications = []
    for (name, key), task in run.signal_keys.items():
        time = publication_time(name, key)
        if time is None and task not in (None, BY_THE_START):
            own_keys.append((name, key))
        elif time is not None and time >= oldest and task not in run.restarting.unread:
            publications.append((name, key))
    inherited = [(one["name"], one["key"]) for one in run.created.signals if "task" in one]
    inherited_keys = [one for one in inherited if publication_time(*one) is None]
    taken = [*inherited_keys[-_MAX_INHERITED_KEYS:], *sorted(own_keys), *sorted(publications)]
    return [{"name": name, "key": key, "task": BY_THE_START} for name, key in dict.fromkeys(taken)]


def _untaken_signals(state: FoldedRun) -> list[JsonObject]:
    """Return the signals that the function has not seen, oldest first."""
    run = state.run
    assert run.restarting
    signals: list[JsonObject] = [
        {"name": name, "payload": state.tasks[step].result}
        for step in run.restarting.unread
        if (name := state.nodes[step].definition.signal)
    ]
    for name in sorted(run.inbox):
        signals.extend(run.inbox[name])
    return signals
