"""All of one run's events, from which any moment of it can be folded."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from ..domain.definitions.plan import Plan
from ..domain.errors import InputError
from ..domain.events import StoredEvent
from ..domain.failures import Error
from ..domain.runs.state import FoldedRun
from ..domain.times import format_time, parse_moment
from ..domain.values import decode
from .record import JsonRecord

Moment = int | str | datetime | None
"""A position, a time, or the present."""

_ENDS_AN_ATTEMPT = frozenset({"task.completed", "task.retrying", "task.failed", "task.skipped"})


@dataclass(slots=True)
class AttemptRecord(JsonRecord):
    """One attempt of a task. `position` is that of its start."""

    attempt: int
    position: int
    worker: str | None
    child: str | None
    started_at: datetime
    ended_at: datetime | None = None
    error: Error | None = None


@dataclass
class History:
    """A run's plan and its events, in order."""

    run: str
    plan: Plan
    events: list[StoredEvent]

    def until(self, moment: Moment) -> "History":
        """Return the history as it stood then, or raise `InputError`."""
        if moment is None:
            return self
        return History(self.run, self.plan, self.events[: self._position(moment)])

    @cached_property
    def state(self) -> FoldedRun:
        """Return the state after the last event."""
        state = FoldedRun(self.run)
        state.plan = self.plan
        state.apply(self.events)
        return state

    @cached_property
    def attempts(self) -> defaultdict[str, list[AttemptRecord]]:
        """Return each task's attempts."""
        found: defaultdict[str, list[AttemptRecord]] = defaultdict(list)
        for event in self.events:
            if event.type == "task.started":
                data, time = decode(event.data), datetime.fromisoformat(event.time)
                holder = (data.get("worker"), data.get("child"))
                found[event.task].append(
                    AttemptRecord(data["attempt"], event.position, *holder, time)
                )
            elif event.type in _ENDS_AN_ATTEMPT and event.task in found:
                last = found[event.task][-1]
                last.ended_at = last.ended_at or datetime.fromisoformat(event.time)
                if event.type in ("task.retrying", "task.failed"):
                    last.error = Error(**decode(event.data)["error"])
        return found

    def _position(self, moment: int | str | datetime) -> int:
        moment = parse_moment(moment)
        if isinstance(moment, int):
            if not 1 <= moment <= len(self.events):
                raise InputError(
                    f"run {self.run} has no position {moment}. "
                    f"Its positions go from 1 to {len(self.events)}."
                )
            return moment
        time = format_time(moment)
        position = bisect_right(self.events, time, key=lambda event: event.time)
        if not position:
            raise InputError(f"run {self.run} began at {self.events[0].time}, after {time}.")
        return position
