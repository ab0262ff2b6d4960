"""What a task that sleeps or waits for an event takes from its context."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from ..definitions.placeholders import CONTEXT_KEY, sole_key
from ..errors import InputError
from ..published.matching import LOOK_BACK, Fields, match_digest
from ..times import parse_duration, parse_time
from ..values import MISSING, Json, JsonObject, as_text, value_at
from ..wording import quote
from .state import FoldedRun

# The clock of the event's partition may be behind that of the run's.
_CLOCK_DIFFERENCE = timedelta(seconds=5)


class EventWait(NamedTuple):
    """Which publications a task would take."""

    event: str
    match: JsonObject
    """The values that a payload must have, with the context filled in."""

    @property
    def fields(self) -> Fields:
        """Return the fields of a payload that are compared."""
        return tuple(sorted(self.match))

    @property
    def digest(self) -> str:
        """Return what the matching publications are indexed by."""
        return match_digest(self.match)


def sleep_seconds(state: FoldedRun, task: str) -> float:
    """Return how long a task sleeps if it starts now, or raise `InputError`."""
    definition = state.nodes[task].definition
    if definition.sleep_until is None:
        return parse_duration(_filled(state, task, definition.sleep))
    time = parse_time(_filled(state, task, definition.sleep_until))
    return max((time - state.now).total_seconds(), 0)


def event_wait(state: FoldedRun, task: str) -> EventWait:
    """Return what a task with a `wait_for` of an event waits for, or raise `InputError`."""
    wait = state.nodes[task].definition.wait
    assert wait
    assert wait.event
    if call := state.tasks[task].call:
        return EventWait(wait.event, call.arguments)
    match = {field: _filled(state, task, value) for field, value in wait.match.items()}
    return EventWait(wait.event, match)


def listening_since(state: FoldedRun) -> datetime:
    """Return when a run was created. A fork or a retry carries on for its origin."""
    created = state.run.created
    return parse_time(created.listens_since) if created.listens_since else created.timestamp


def earliest_publication(state: FoldedRun, task: str) -> datetime:
    """Return the time from which publications count for a task's running attempt."""
    started_at = state.tasks[task].attempt_started_at
    assert started_at
    return max(listening_since(state) - _CLOCK_DIFFERENCE, started_at - LOOK_BACK)


def _filled(state: FoldedRun, task: str, template: Json) -> Json:
    """Fill in a value. A `{{key}}` that stands alone keeps the type that it has in the context."""

    def look_up(key: str) -> Json:
        value = state.facts(task).value(key)
        if value is MISSING:
            value = value_at(state.plan.input_defaults, key)
        if value is MISSING:
            raise InputError(f"{quote(key)} is not in the context")
        return value

    def as_replacement(placeholder: re.Match[str]) -> str:
        return as_text(look_up(placeholder["key"]))

    if key := sole_key(template):
        return look_up(key)
    return CONTEXT_KEY.sub(as_replacement, template) if isinstance(template, str) else template
