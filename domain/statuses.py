"""The statuses of the two lifecycles."""

from enum import StrEnum

from .errors import InputError
from .wording import quote, suggestion


class RunStatus(StrEnum):
    """Where a run stands. Each status equals its string."""

    PENDING = "pending"
    RUNNING = "running"
    PAUSED = "paused"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"

    def __repr__(self) -> str:
        return repr(self.value)


class TaskStatus(StrEnum):
    """Where a task stands. Each status equals its string."""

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
RUN_ENDINGS = frozenset(f"run.{status}" for status in RUN_ENDED)
"""The types of the events that end a run."""
RUN_ACTIVE = (RunStatus.PENDING, RunStatus.RUNNING)
"""The statuses in which a run needs workers."""
TASK_ENDED = frozenset({TaskStatus.COMPLETED, TaskStatus.FAILED, TaskStatus.SKIPPED})


def parse_status(text: str) -> RunStatus:
    """Return the status of runs that a user named, or raise `InputError`."""
    try:
        return RunStatus(str(text).strip().lower())
    except ValueError:
        hint = suggestion(str(text), RunStatus)
        raise InputError(
            f"{quote(text)} is no status of a run.{hint} They are {', '.join(RunStatus)}."
        ) from None
