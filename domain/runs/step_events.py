"""The events that only a step or a durable function has. Otherwise both are ordinary tasks."""

from datetime import datetime
from typing import Any

from ..aggregate import IllegalTransitionError
from ..definitions.steps import StepCall, StepKind
from ..statuses import TaskStatus
from ..values import JsonObject
from .task import Task, require_running_attempt


class Called(Task.Event):
    """A durable function called the step. `StepCall` describes the fields."""

    TOPIC = "task.called"
    allowed_from = frozenset({TaskStatus.PENDING})

    kind: str
    arguments: JsonObject | None = None
    definition: JsonObject | None = None
    plan: str | None = None
    occurrence: int = 0
    held: bool = False
    """Whether it is only ready. Otherwise its function's process may start it at once."""

    def apply(self, task: Task) -> None:
        """Make the step ready, or enqueue it."""
        task.status = TaskStatus.READY if self.held else TaskStatus.ENQUEUED
        task.decided_position = self.position
        task.call = StepCall.of(
            self.kind, self.arguments, self.definition, self.plan, self.occurrence
        )


class Recorded(Task.Event):
    """A durable function made a value, such as the time, that a replay must see again."""

    TOPIC = "task.recorded"
    allowed_from = frozenset({TaskStatus.PENDING})

    arguments: JsonObject | None = None
    result: Any = None

    def apply(self, task: Task) -> None:
        """Complete the step."""
        task.status = TaskStatus.COMPLETED
        task.decided_position = self.position
        task.ended_position = self.position
        task.call = StepCall.of(StepKind.VALUE, self.arguments, definition={})
        task.result = self.result


class Suspended(Task.AttemptEvent):
    """A durable function only waits for its steps, and has left its worker."""

    TOPIC = "task.suspended"

    def apply(self, task: Task) -> None:
        """End the attempt at no cost. The task stays running, and holds no place in a limit."""
        _leave_worker(self.TOPIC, self.started, task)
        task.worker = None
        task.claims = ()
        task.setbacks = task.setbacks._replace(interruptions=0, losses=0)


class Woken(Task.Event):
    """A suspended function has something to do."""

    TOPIC = "task.woken"
    allowed_from = frozenset({TaskStatus.RUNNING})

    def apply(self, task: Task) -> None:
        """Make the function ready."""
        if task.worker:
            raise IllegalTransitionError(f'"{task.id}" is not suspended, and cannot be woken')
        task.status = TaskStatus.READY


class Diverged(Task.AttemptEvent):
    """A replay asked for something other than was recorded. `DivergeTask` describes the fields."""

    TOPIC = "task.diverged"

    divergence: JsonObject
    due: str | None = None
    """When a worker that has the missing patch may try. Without it, the run is paused."""

    def apply(self, task: Task) -> None:
        """End the attempt at no cost."""
        _leave_worker(self.TOPIC, self.started, task)
        task.status = TaskStatus.READY
        task.due = datetime.fromisoformat(self.due) if self.due else None
        task.setbacks = task.setbacks._replace(divergence=self.divergence)


class Cancelling(Task.Event):
    """The run's cancellation reaches a durable function here, after the outcomes so far."""

    TOPIC = "task.cancelling"
    allowed_from = frozenset({TaskStatus.READY, TaskStatus.ENQUEUED, TaskStatus.RUNNING})

    def apply(self, task: Task) -> None:
        """Note the position."""
        task.setbacks = task.setbacks._replace(cancel_position=self.position)


def _leave_worker(topic: str, started: int, task: Task) -> None:
    require_running_attempt(topic, started, task)
    task.uncounted_attempts += 1
    task.error = None
