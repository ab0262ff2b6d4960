"""What the last commit of a run tells those who wait for it, so that they need not fold it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..domain.definitions.plan import Plan
from ..domain.events import StoredEvent
from ..domain.runs.run import WorkflowRun
from ..domain.runs.task import Task
from ..domain.values import Json, decode_data
from .children import restart_in

_NOTICE = re.compile(r"([0-9]{1,3}) ([0-9]{1,15}) (\w+)")


class EndNotice(NamedTuple):
    """A hint, which counts only as far as the stored events bear it out."""

    small_length: int
    """How many events the run has, if they may be read all at once. Otherwise 0."""
    output_position: int
    """The event that holds the run's output, if only the run's completion follows. Otherwise 0."""
    head: str
    """The hash of the last event. After a fail-over, the run may have ended in another way."""

    def __str__(self) -> str:
        return f"{self.small_length} {self.output_position} {self.head}"

    @classmethod
    def parse(cls, message: str) -> "EndNotice | None":
        """Return the notice that a message stands for, if it stands for one."""
        match = _NOTICE.fullmatch(message)
        return cls(int(match[1]), int(match[2]), match[3]) if match else None


class Output(NamedTuple):
    """The output of a run that has completed. `value` may be None."""

    value: Json


def end_notice(plan: Plan, events: Sequence[StoredEvent], is_small: bool) -> EndNotice:
    """Return the notice for the events of a run's last commit."""
    last = events[-1]
    has_output = _end_with_result(events) and events[-2].task == plan.definition.output
    output_position = last.position - 1 if has_output else 0
    return EndNotice(last.position if is_small else 0, output_position, last.hash)


def announced_output(notice: EndNotice, last_two: Sequence[StoredEvent]) -> Output | None:
    """Return a run's output, if the events at a notice's `output_position` are those it meant."""
    if _end_with_result(last_two) and last_two[-1].hash == notice.head:
        return Output(decode_data(last_two[-2].data).get("result"))
    return None


def _end_with_result(events: Sequence[StoredEvent]) -> bool:
    """Return whether events end with a task's result, and a completion with no successor."""
    if len(events) < 2:
        return False
    outcome, ending = events[-2:]
    return (
        outcome.type == Task.Completed.TOPIC
        and ending.type == WorkflowRun.Completed.TOPIC
        and restart_in(ending) is None
    )
