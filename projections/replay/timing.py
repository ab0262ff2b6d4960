"""What other timeouts and sleeps would have done to a recorded run."""

from datetime import datetime, timedelta

from ...domain.definitions.plan import Plan
from ...domain.failures import TIMEOUT
from ..history import History


def retimed(history: History, plan: Plan) -> set[str]:
    """Return the tasks with an attempt that another timeout would have ended otherwise."""
    found = set()
    for name in filter(plan.nodes.has, history.attempts):
        old, new = history.plan.nodes[name].timeout, plan.nodes[name].timeout
        for attempt in history.attempts[name] if old != new else ():
            if attempt.error and attempt.error.code == TIMEOUT and old:
                differs = new is None or new > old
            else:
                lasted = (attempt.ended_at or attempt.started_at) - attempt.started_at
                differs = new is not None and lasted.total_seconds() > new
            if differs:
                found.add(name)
    return found


def deadline(history: History, plan: Plan) -> datetime | None:
    """Return when, by the record's clock, the run would have timed out."""
    began, timeout = history.state.run.started_at, plan.definition.timeout
    return began + timedelta(seconds=timeout) if began and timeout else None


def is_deadline_in_doubt(history: History, plan: Plan) -> bool:
    """Tell whether sleeps of other lengths could have put the run's end across its timeout."""
    run, due = history.state.run, deadline(history, plan)
    gains = [
        (plan.nodes[name].definition.sleep or 0) - slept
        for name in filter(plan.nodes.has, history.attempts)
        if (slept := history.plan.nodes[name].definition.sleep) is not None
        and not history.plan.nodes[name].element
    ]
    if not (due and run.ended_at):
        return False
    if run.expired_position or run.ended_at > due:
        return any(gain < 0 for gain in gains)
    return sum(gain for gain in gains if gain > 0) > (due - run.ended_at).total_seconds()
