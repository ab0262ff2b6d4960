"""The part of the decision that holds a run back: a delay or a debounce, and then `concurrency`."""

from datetime import datetime, timedelta

from ..definitions.plan import Plan
from ..definitions.start_policies import Debounce
from ..ids import GROUP_PREFIX, derive_id
from ..statuses import RunStatus
from ..values import MISSING, JsonObject, fingerprint, value_at
from .commands import CreateRun
from .run import WorkflowRun
from .state import FoldedRun


def concurrency_group(plan: Plan, values: JsonObject) -> str | None:
    """Return the stream of the runs that share their places with one that has this input."""
    policy = plan.definition.concurrency
    return _group("concurrency", plan, policy.per, values) if policy else None


def debounce_group(plan: Plan, values: JsonObject) -> str | None:
    """Return the stream that says which run collects the starts with this input."""
    policy = plan.definition.debounce
    return _group("debounce", plan, policy.per, values) if policy else None


def effective_input(created: CreateRun | WorkflowRun.Created) -> JsonObject:
    """Return a run's input, with what forks have set written over it."""
    values = dict(created.input)
    for changed in created.changes or ():
        values |= changed
    return values


def end_of_debounce(policy: Debounce, first_start: datetime, latest_start: datetime) -> datetime:
    """Return when a run begins, unless another start comes first."""
    quiet_at = latest_start + timedelta(seconds=policy.period)
    if policy.max_wait is None:
        return quiet_at
    return min(quiet_at, first_start + timedelta(seconds=policy.max_wait))


def ask_for_place(state: FoldedRun) -> bool:
    """Block the run if its workflow has `concurrency`, and return whether it has."""
    if state.plan.definition.concurrency is None:
        return False
    state.run.block(concurrency_group(state.plan, effective_input(state.run.created)) or "")
    return True


def end_delay_if_due(state: FoldedRun) -> None:
    """Let a delayed or debounced run go on if its time has come. A paused one stays as it is."""
    run = state.run
    is_due = run.status is RunStatus.PENDING and run.not_before and run.not_before <= state.now
    if is_due and not ask_for_place(state):
        run.release()


def debounce(state: FoldedRun, values: JsonObject) -> None:
    """Put a run off for another start, if it still takes starts."""
    run = state.run
    policy = state.first_plan.definition.debounce
    if policy and run.is_debouncing:
        run.debounce(values, end_of_debounce(policy, run.created.timestamp, state.now))


def _group(kind: str, plan: Plan, per: str | None, values: JsonObject) -> str:
    value = value_at(plan.input_defaults | values, per) if per else None
    digest = fingerprint(None if value is MISSING else value)
    return GROUP_PREFIX + derive_id(kind, plan.name, per or "", digest)
