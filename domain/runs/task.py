"""The lifecycle of a task within one run."""

from datetime import datetime
from typing import Any

from ..aggregate import IllegalTransitionError, Journal, Lifecycle, Transition, later
from ..definitions.retry import RetryPolicy, next_wait
from ..failures import Error
from ..statuses import TASK_ENDED, TaskStatus
from ..values import Json, JsonObject
from .commands import FailTask
from .run import WorkflowRun

CANCELLED, EXPIRED = "cancelled", "expired"
"""The reasons of a skip that no join or rule decided."""


class Task(Lifecycle):
    """One task of one run. Its id is its name."""

    status: TaskStatus = TaskStatus.PENDING
    after: list[str] | None = None
    """The dependencies that had ended when the task was decided on. None means all."""
    decided_position: int = 0
    """The position at which it first became ready, or was skipped. Likewise the next two."""
    started_position: int = 0
    ended_position: int = 0
    started_at: datetime | None = None
    """When the first attempt began; `attempted_at` is when the latest did."""
    attempted_at: datetime | None = None
    attempts: int = 0
    uncounted_attempts: int = 0
    """The attempts that no longer count against the retry policy."""
    worker: str | None = None
    child: str | None = None
    body: JsonObject | None = None
    """What the latest attempt executed, if its worker's files differed from the pinned ones."""
    due: datetime | None = None
    """When the wait for a retry is over, or the time of a sleep, a wait or a child run is up."""
    result: Json = None
    nodes: list[str] | None = None
    """The nodes of its graph that ran in the latest attempt."""
    error: Error | None = None
    skip_reason: str | None = None
    generation: int | None = None
    """For a task that a fork kept: how many sets of changed values it had seen."""
    item: str | None = None
    """For an element that a fork kept: the fingerprint of what it was given."""
    renewed: JsonObject | None = None
    """How often the tasks of its child runs have been compensated."""
    limit: str = ""
    """The limit that it last asked for a place in, at position `ticket`."""
    blocked_position: int = 0

    @property
    def was_cancelled(self) -> bool:
        """Tell whether a cancel or its run's timeout skipped it, rather than its join or rule."""
        return self.skip_reason in (CANCELLED, EXPIRED)

    def is_blocked(self, run: WorkflowRun) -> bool:
        """Tell whether it waits for a place in its limit. A pause gives up its turn."""
        return self.status is TaskStatus.READY and self.blocked_position > max(
            self.started_position, run.paused_position
        )

    def block(self, journal: Journal, limit: str) -> None:
        """Ask for a place in a limit."""
        journal.record(self, TaskBlocked, limit=limit)

    def make_ready(self, journal: Journal, after: list[str] | None) -> None:
        """Fix the task's context, from the dependencies in `after`."""
        journal.record(self, TaskReady, after=after)

    def enqueue(self, journal: Journal) -> None:
        """Offer the task to workers."""
        journal.record(self, TaskEnqueued)

    def requeue(self, journal: Journal, reason: str) -> None:
        """Take the task back from the workers, at no cost in attempts."""
        journal.record(self, TaskRequeued, reason=reason)

    def start(
        self,
        journal: Journal,
        worker: str | None = None,
        child: str | None = None,
        lasts: float | None = None,
        body: JsonObject | None = None,
    ) -> None:
        """Begin the next attempt. `lasts` is for one that no worker is there to time."""
        due = later(journal, lasts) if lasts else None
        attempt = self.attempts + 1
        journal.record(
            self, TaskStarted, attempt=attempt, worker=worker, child=child, due=due, body=body
        )

    def is_held(self, started: int, holder: str | None) -> bool:
        """Tell whether the attempt that `holder` began at that position is still the live one.

        The holder is compared too, because a fail-over can reissue a position.
        """
        live = self.status is TaskStatus.RUNNING and self.started_position == started
        return live and holder == (self.worker or self.child)

    def complete(self, journal: Journal, result: Json, nodes: list[str] | None = None) -> None:
        """End the task with the running attempt's result."""
        journal.record(
            self, TaskCompleted, started=self.started_position, result=result, nodes=nodes
        )

    def fail(self, journal: Journal, report: FailTask, policy: RetryPolicy, seed: str) -> None:
        """End the running attempt, and the task too unless `policy` allows another."""
        error, classes, asked = report.error, report.classes, report.retry_after
        wait = next_wait(policy, self.attempts - self.uncounted_attempts, error.code, classes, seed)
        outcome: JsonObject = {
            "started": self.started_position,
            "error": error.to_json(),
            "classes": [*classes] or None,
        }
        outcome |= {"nodes": report.nodes, "renewed": report.renewed}
        if wait is None:
            journal.record(self, TaskFailed, **outcome)
        else:
            due = later(journal, max(wait, asked or 0))
            journal.record(self, TaskRetrying, **outcome, retry_after=asked, due=due)

    def reopen(self, journal: Journal) -> None:
        """Give a failed task fresh attempts."""
        journal.record(self, TaskReopened)

    def skip(self, journal: Journal, reason: str, after: list[str] | None = None) -> None:
        """End the task without a result."""
        journal.record(self, TaskSkipped, reason=reason, after=after)


class TaskReady(Transition):
    """The task's join and rule let it run."""

    type = "task.ready"
    allowed_from = frozenset({TaskStatus.PENDING})
    target = TaskStatus.READY

    after: list[str] | None = None

    def change(self, task: Task) -> None:
        task.after, task.decided_position = self.after, self.position


class TaskBlocked(Transition):
    """The task waits for a place in a limit."""

    type = "task.blocked"
    allowed_from = frozenset({TaskStatus.READY})

    limit: str

    def change(self, task: Task) -> None:
        task.limit, task.blocked_position, task.due = self.limit, self.position, None


class TaskEnqueued(Transition):
    """The task is on offer to workers."""

    type = "task.enqueued"
    allowed_from = frozenset({TaskStatus.READY})
    target = TaskStatus.ENQUEUED

    def change(self, task: Task) -> None:
        task.due = None


class TaskRequeued(Transition):
    """The task was taken back before any worker had started it."""

    type = "task.requeued"
    allowed_from = frozenset({TaskStatus.ENQUEUED})
    target = TaskStatus.READY

    reason: str


class TaskStarted(Transition):
    """An attempt began: on a worker, as a child run, or as neither for a task with no body."""

    type = "task.started"
    allowed_from = frozenset({TaskStatus.ENQUEUED})
    target = TaskStatus.RUNNING

    attempt: int
    worker: str | None = None
    child: str | None = None
    due: str | None = None
    body: JsonObject | None = None

    def change(self, task: Task) -> None:
        if self.attempt != task.attempts + 1:
            raise IllegalTransitionError(
                f'attempt {self.attempt} of "{task.id}" cannot follow attempt {task.attempts}'
            )
        task.attempts, task.started_position = self.attempt, self.position
        task.worker, task.child, task.body = self.worker, self.child, self.body
        task.started_at, task.attempted_at = task.started_at or self.timestamp, self.timestamp
        if self.due:
            task.due = datetime.fromisoformat(self.due)


class Outcome(Transition):
    """The end of an attempt. `started` is the position of the `task.started` that it answers."""

    allowed_from = frozenset({TaskStatus.RUNNING})

    started: int
    nodes: list[str] | None = None
    renewed: JsonObject | None = None

    def answer(self, task: Task) -> None:
        """Check that this is the outcome of the attempt under way."""
        if self.started != task.started_position:
            raise IllegalTransitionError(
                f'{self.type} answers position {self.started}, but "{task.id}" '
                f"started at position {task.started_position}"
            )
        if self.nodes or task.nodes:
            task.nodes = self.nodes
        if self.renewed:
            task.renewed = self.renewed


class TaskCompleted(Outcome):
    """The attempt gave a result."""

    type = "task.completed"
    target = TaskStatus.COMPLETED

    result: Any = None

    def change(self, task: Task) -> None:
        self.answer(task)
        task.result, task.error, task.due, task.ended_position = (
            self.result,
            None,
            None,
            self.position,
        )


class TaskRetrying(Outcome):
    """The attempt failed, and another follows at `due`."""

    type = "task.retrying"
    target = TaskStatus.READY

    error: JsonObject
    classes: list[str] | None = None
    retry_after: float | None = None
    due: str

    def change(self, task: Task) -> None:
        self.answer(task)
        task.error, task.due = Error(**self.error), datetime.fromisoformat(self.due)


class TaskFailed(Outcome):
    """The last attempt failed."""

    type = "task.failed"
    target = TaskStatus.FAILED

    error: JsonObject
    classes: list[str] | None = None

    def change(self, task: Task) -> None:
        self.answer(task)
        task.error, task.due, task.ended_position = Error(**self.error), None, self.position


class TaskReopened(Transition):
    """It has fresh attempts: after `resume --retry`, or as a kept element whose item changed."""

    type = "task.reopened"
    allowed_from = frozenset({TaskStatus.FAILED, TaskStatus.COMPLETED})
    target = TaskStatus.READY

    def change(self, task: Task) -> None:
        if not (task.error or task.item):
            raise IllegalTransitionError(f'"{task.id}" has completed, and cannot be reopened')
        task.uncounted_attempts, task.ended_position = task.attempts, 0
        task.result = task.item = task.generation = None


class TaskSkipped(Transition):
    """The task's join or rule, or a cancel, ended it without a result."""

    type = "task.skipped"
    allowed_from = frozenset(TaskStatus) - TASK_ENDED
    target = TaskStatus.SKIPPED

    reason: str
    after: list[str] | None = None

    def change(self, task: Task) -> None:
        if not task.decided_position:
            task.after, task.decided_position = self.after, self.position
        task.skip_reason, task.error, task.due, task.ended_position = (
            self.reason,
            None,
            None,
            self.position,
        )


class TaskKept(Transition):
    """A fork took the task over from its origin, as it had ended there."""

    type = "task.kept"
    allowed_from = frozenset({TaskStatus.PENDING})

    status: str
    attempts: int
    generation: int
    after: list[str] | None = None
    result: Any = None
    error: JsonObject | None = None
    reason: str | None = None
    item: str | None = None

    def change(self, task: Task) -> None:
        if self.status not in TASK_ENDED:
            raise IllegalTransitionError(f'"{task.id}" cannot be kept as {self.status}')
        task.status, task.attempts = TaskStatus(self.status), self.attempts
        task.generation, task.after = self.generation, self.after
        task.decided_position = task.ended_position = self.position
        task.result, task.skip_reason, task.item = self.result, self.reason, self.item
        task.error = Error(**self.error) if self.error else None
