"""What different timeouts and sleeps would have done to a recorded run."""

from datetime import datetime, timedelta

from ...domain.definitions.plan import Plan
from ...domain.failures import TIMEOUT
from ..history import AttemptRecord, History


def tasks_affected_by_timeouts(history: History, plan: Plan) -> set[str]:
    """Return the tasks with an attempt that would have ended differently with `plan`'s timeout."""
    affected = set()
    for name, attempts in history.attempts.items():
        if not plan.nodes.has(name):
            continue
        old_timeout = history.state.nodes[name].timeout
        new_timeout = plan.nodes[name].timeout
        if old_timeout == new_timeout:
            continue
        if any(_would_end_differently(attempt, old_timeout, new_timeout) for attempt in attempts):
            affected.add(name)
    return affected


def run_deadline(history: History, plan: Plan) -> datetime | None:
    """Return when the recorded run would have timed out under `plan`."""
    started_at = history.state.run.started_at
    timeout = plan.definition.timeout
    if started_at and timeout:
        return started_at + timedelta(seconds=timeout)
    return None


def sleeps_may_cross_deadline(history: History, plan: Plan) -> bool:
    """Return whether `plan`'s sleeps could move the run's end to the other side of its deadline."""
    run = history.state.run
    deadline = run_deadline(history, plan)
    if deadline is None or run.ended_at is None:
        return False
    changes = _sleep_changes(history, plan)
    if changes is None:
        return True
    if run.expired_position or run.ended_at > deadline:
        # The run was too late, and any shorter sleep might have saved it.
        return any(change < 0 for change in changes)
    # The run was in time. At worst, the longer sleeps all come one after another.
    added_seconds = sum(change for change in changes if change > 0)
    spare_seconds = (deadline - run.ended_at).total_seconds()
    return added_seconds > spare_seconds


def _would_end_differently(
    attempt: AttemptRecord, old_timeout: float | None, new_timeout: float | None
) -> bool:
    if old_timeout and attempt.error and attempt.error.code == TIMEOUT:
        # The attempt timed out, and with more time it might not have.
        return new_timeout is None or new_timeout > old_timeout
    if new_timeout is None or attempt.ended_at is None:
        return False
    return (attempt.ended_at - attempt.started_at).total_seconds() > new_timeout


def _sleep_changes(history: History, plan: Plan) -> list[float] | None:
    """Return how many seconds longer each recorded sleep is in `plan`. Shorter is negative.

    Return None if a sleep has changed whose length depends on the context or on the time.
    """
    changes = []
    for name in history.attempts:
        if not plan.nodes.has(name):
            continue
        old_node = history.state.nodes[name]
        # With `for_each`, it is the elements that sleep, and they have attempts of their own.
        if not old_node.definition.sleeps or old_node.element:
            continue
        old, new = old_node.definition, plan.nodes[name].definition
        if (old.sleep, old.sleep_until) == (new.sleep, new.sleep_until):
            continue
        new_sleep = new.sleep_until or new.sleep or 0.0
        if not isinstance(old.sleep, float) or isinstance(new_sleep, str):
            return None
        changes.append(new_sleep - old.sleep)
    return changes
