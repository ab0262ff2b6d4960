"""The statuses of runs and tasks."""

from enum import StrEnum

from .errors import InputError
from .wording import quote, suggestion


class RunStatus(StrEnum):
    """The status of a run. Each member compares equal to its string value."""

    PENDING = "pending"
    RUNNING = "running"
    PAUSED = "paused"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"

    def __repr__(self) -> str:
        return repr(self.value)


class TaskStatus(StrEnum):
    """The status of a task. Each member compares equal to its string value."""

    PENDING = "pending"
    READY = "ready"
    ENQUEUED = "enqueued"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    SKIPPED = "skipped"

    def __repr__(self) -> str:
        return repr(self.value)


RUN_ENDED = frozenset({RunStatus.COMPLETED, RunStatus.FAILED, RunStatus.CANCELLED})
"""The statuses of a run that has ended."""

RUN_UNFINISHED = (RunStatus.PENDING, RunStatus.RUNNING, RunStatus.PAUSED)
"""The statuses of a run that has not ended."""

RUN_RETRYABLE = (RunStatus.FAILED, RunStatus.CANCELLED)
"""The statuses of a run that can be retried."""

RUN_END_EVENT_TYPES = frozenset(f"run.{status}" for status in RUN_ENDED)
"""The types of the events that end a run."""

STOPPING_EVENT_TYPES = frozenset(
    {
        "run.cancelled",
        "run.cancelling",
        "run.paused",
        "source.disabled",
        "source.deleted",
        "reactor.paused",
        "reactor.removed",
        "package.unloaded",
    }
)
"""The types of the events that stop work. A store that is full still takes their commits."""

RUN_ACTIVE = (RunStatus.PENDING, RunStatus.RUNNING)
"""The statuses in which a run needs workers."""

TASK_ENDED = frozenset({TaskStatus.COMPLETED, TaskStatus.FAILED, TaskStatus.SKIPPED})
"""The statuses of a task that has ended."""


def parse_status(text: str) -> RunStatus:
    """Return the run status that a user named, or raise `InputError`."""
    try:
        return RunStatus(str(text).strip().lower())
    except ValueError:
        hint = suggestion(str(text), RunStatus)
        raise InputError(
            f"{quote(text)} is not a run status.{hint} They are {', '.join(RunStatus)}."
        ) from None
