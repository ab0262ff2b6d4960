"""All of one run's events, from which its state at any moment can be folded."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from ..domain.definitions.plan import Plan
from ..domain.errors import InputError
from ..domain.events import StoredEvent
from ..domain.failures import Error
from ..domain.runs import step_events
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import Task
from ..domain.times import format_time, parse_moment
from ..domain.values import decode
from .record import JsonRecord

Moment = int | str | datetime | None
"""A position, a time, or None for the present."""

_FAILURE_TOPICS = frozenset({Task.Interrupted.TOPIC, Task.Retrying.TOPIC, Task.Failed.TOPIC})
_ATTEMPT_END_TOPICS = _FAILURE_TOPICS | {
    Task.Completed.TOPIC,
    Task.Requeued.TOPIC,
    Task.Skipped.TOPIC,
    step_events.Suspended.TOPIC,
    step_events.Diverged.TOPIC,
}


@dataclass(slots=True)
class AttemptRecord(JsonRecord):
    """One attempt of a task."""

    attempt: int
    position: int
    """The position of the attempt's `task.started` event."""
    worker: str | None
    child: str | None
    started_at: datetime
    ended_at: datetime | None = None
    error: Error | None = None


@dataclass
class History:
    """A run's id, the plan that it began with, and its events in order."""

    run: str
    plan: Plan
    events: list[StoredEvent]

    def until(self, moment: Moment) -> "History":
        """Return the history up to a moment, or raise `InputError` if there is no such moment."""
        if moment is None:
            return self
        position = self._position_at(moment)
        return History(self.run, self.plan, self.events[:position])

    @cached_property
    def state(self) -> FoldedRun:
        """Return the state after the last event."""
        state = FoldedRun(self.run)
        state.follow(self.plan)
        state.apply(self.events)
        return state

    @cached_property
    def attempts(self) -> defaultdict[str, list[AttemptRecord]]:
        """Return each task's attempts, oldest first."""
        attempts: defaultdict[str, list[AttemptRecord]] = defaultdict(list)
        for event in self.events:
            if event.type == Task.Started.TOPIC:
                attempts[event.task].append(_start_attempt(event))
            elif event.type in _ATTEMPT_END_TOPICS and event.task in attempts:
                _end_attempt(attempts[event.task][-1], event)
        return attempts

    def _position_at(self, moment: int | str | datetime) -> int:
        moment = parse_moment(moment)
        if isinstance(moment, int):
            if not 1 <= moment <= len(self.events):
                raise InputError(
                    f"run {self.run} has no position {moment}. "
                    f"Its positions go from 1 to {len(self.events)}."
                )
            return moment
        # Stored times have one fixed format and never decrease, so they can be searched as text.
        time = format_time(moment)
        position = bisect_right(self.events, time, key=lambda event: event.time)
        if position == 0:
            raise InputError(f"run {self.run} began at {self.events[0].time}, after {time}.")
        return position


def _start_attempt(event: StoredEvent) -> AttemptRecord:
    data = decode(event.data)
    return AttemptRecord(
        attempt=data["attempt"],
        position=event.position,
        worker=data.get("worker"),
        child=data.get("child"),
        started_at=datetime.fromisoformat(event.time),
    )


def _end_attempt(attempt: AttemptRecord, event: StoredEvent) -> None:
    if attempt.ended_at:  # The event came between two attempts.
        return
    attempt.ended_at = datetime.fromisoformat(event.time)
    if event.type in _FAILURE_TOPICS:
        attempt.error = Error(**decode(event.data)["error"])
