"""The statuses of the two lifecycles."""

from enum import StrEnum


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
RUN_AT_REST = RUN_ENDED | {RunStatus.PAUSED}
TASK_ENDED = frozenset({TaskStatus.COMPLETED, TaskStatus.FAILED, TaskStatus.SKIPPED})
