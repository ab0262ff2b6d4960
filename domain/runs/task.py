"""The `Task` aggregate."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

from ..aggregate import Aggregate, IllegalTransitionError
from ..definitions.steps import StepCall
from ..failures import (
    LIMIT_DEADLOCK,
    PACKAGE_UNAVAILABLE,
    PROCESS_CRASHED,
    WORKER_CRASHED,
    WORKER_STOPPED,
    Error,
    is_built_in,
)
from ..formats import FORMAT_2
from ..statuses import TASK_ENDED, TaskStatus
from ..values import Json, JsonObject
from .commands import REQUESTED, FailTask
from .run import WorkflowRun

# The reasons for a skip that no join or rule decided.
CANCELLED = "cancelled"
EXPIRED = "expired"
ELEMENT_FAILED = "element_failed"
LOST_RACE = "lost_race"
RESULTS_TOO_LARGE = "results_too_large"
UNWOUND = "unwound"
"""A durable function has let the run's cancellation pass through it."""
DROPPED = "dropped"
"""The step's function has cancelled it."""
FUNCTION_ENDED = "function_ended"

_REOPENED_SKIPS = (ELEMENT_FAILED, RESULTS_TOO_LARGE, DROPPED, FUNCTION_ENDED)

_LOSSES_BEFORE_ISOLATION = 2

# Looking a member up in an enum is slow enough to show in every event.
_READY = TaskStatus.READY
_ENQUEUED = TaskStatus.ENQUEUED
_RUNNING = TaskStatus.RUNNING
_COMPLETED = TaskStatus.COMPLETED


class Setbacks(NamedTuple):
    """What a task's unfinished attempts have left for the next one.

    These are one attribute of a task, because an object with more than 30 is slower in CPython.
    """

    interruptions: int = 0
    """How many interrupted attempts have been begun again."""
    losses: int = 0
    """How many attempts in a row were lost with the process that ran them."""
    checkpoint: Json = None
    """The latest checkpoint that an attempt received."""
    failed_step: str | None = None
    """For a durable function: the step whose error ended the latest attempt."""
    divergence: JsonObject | None = None
    """For a durable function: how the latest attempt's replay differed from the record."""
    reopened_at: int = 0
    """The position at which the task was last reopened."""
    cancel_position: int = 0
    """For a durable function: where, among its steps, the run's cancellation reaches it."""


class Claim(NamedTuple):
    """A task's request for a place in one limit."""

    limit: str
    position: int
    """That of its `task.blocked` event."""


_NO_SETBACKS = Setbacks()


class Task(Aggregate):
    """One task of one run. Its id is its name. A position of 0 means "not yet"."""

    status: TaskStatus = TaskStatus.PENDING
    after: list[str] | None = None
    """The dependencies that had ended when the task was decided on. None means all."""
    decided_position: int = 0
    """Where the task first became ready, or was skipped."""
    blocked_position: int = 0
    """Where the task last asked for a place in a limit."""
    started_position: int = 0
    """Where the latest attempt started."""
    ended_position: int = 0
    started_at: datetime | None = None
    """When the first attempt started."""
    attempt_started_at: datetime | None = None
    attempts: int = 0
    uncounted_attempts: int = 0
    """The attempts that were interrupted, were given back, or came before a reopening."""
    setbacks: Setbacks = _NO_SETBACKS
    worker: str | None = None
    child: str | None = None
    body: JsonObject | None = None
    """What the latest attempt executed, if its worker's files differed from the pinned ones."""
    due: datetime | None = None
    """When the next retry is due, or when a sleep, a wait or a child run is out of time."""
    result: Json = None
    nodes: list[str] | None = None
    """The nodes of the task's graph that ran in the latest attempt."""
    error: Error | None = None
    skip_reason: str | None = None
    generation: int | None = None
    """For a task that a fork kept: how many of the run's `changes` it had seen."""
    item: str | None = None
    """For an element that a fork kept: the fingerprint of its item."""
    renewed: JsonObject | None = None
    """How often each task of its child runs has been compensated."""
    claims: tuple[Claim, ...] = ()
    """The claims for the latest attempt. All but the last have been granted."""
    call: StepCall | None = None
    """For a step: what its function asked for."""

    class Event(Aggregate.Event):
        """An event of a task. Those of steps and durable functions are in `step_events.py`."""

    class Ready(Event):
        """The task's join and rule let it run."""

        TOPIC = "task.ready"
        allowed_from = frozenset({TaskStatus.PENDING})

        after: list[str] | None = None

        def apply(self, task: "Task") -> None:
            task.status = _READY
            task.after = self.after
            task.decided_position = self.position

    class Blocked(Event):
        """The task waits for a place in a limit."""

        TOPIC = "task.blocked"
        allowed_from = frozenset({TaskStatus.READY})

        limit: str
        keeps_places: bool = False
        """Whether the task holds places in earlier limits of its list meanwhile."""

        def apply(self, task: "Task") -> None:
            granted = task.claims if self.keeps_places else ()
            task.claims = (*granted, Claim(self.limit, self.position))
            task.blocked_position = self.position
            task.due = None

    class Enqueued(Event):
        """Workers may take the task."""

        TOPIC = "task.enqueued"
        allowed_from = frozenset({TaskStatus.READY})

        def apply(self, task: "Task") -> None:
            task.status = _ENQUEUED
            task.due = None

    class Requeued(Event):
        """A pause took the task off the queue, or its attempt gave it back until `due`."""

        TOPIC = "task.requeued"
        allowed_from = frozenset({TaskStatus.ENQUEUED, TaskStatus.RUNNING})

        reason: str
        started: int | None = None
        after: float | None = None
        due: str | None = None

        def apply(self, task: "Task") -> None:
            if task.status is _RUNNING:
                require_running_attempt(self.TOPIC, self.started, task)
                task.require_format(FORMAT_2)
                task.uncounted_attempts += 1
                if self.reason == REQUESTED:
                    task.setbacks = task.setbacks._replace(losses=0)
                task.error = None
                task.due = datetime.fromisoformat(self.due or "")
            task.status = _READY

    class Started(Event):
        """An attempt started: on a worker, as a child run, or as neither if there is no body."""

        TOPIC = "task.started"
        allowed_from = frozenset({TaskStatus.ENQUEUED})

        attempt: int
        worker: str | None = None
        child: str | None = None
        due: str | None = None
        body: JsonObject | None = None

        def apply(self, task: "Task") -> None:
            if self.attempt != task.attempts + 1:
                raise IllegalTransitionError(
                    f'attempt {self.attempt} of "{task.id}" cannot follow attempt {task.attempts}'
                )
            task.status = _RUNNING
            task.attempts = self.attempt
            task.started_position = self.position
            task.worker = self.worker
            task.child = self.child
            task.body = self.body
            task.started_at = task.started_at or self.timestamp
            task.attempt_started_at = self.timestamp
            if task.setbacks is not _NO_SETBACKS:
                task.setbacks = task.setbacks._replace(failed_step=None, divergence=None)
            if self.due:
                task.due = datetime.fromisoformat(self.due)

    class AttemptEvent(Event):
        """An event of the running attempt. `started` is the position of its `task.started`."""

        allowed_from = frozenset({TaskStatus.RUNNING})

        started: int

    class Restored(AttemptEvent):
        """The attempt received the checkpoint of an earlier one."""

        TOPIC = "task.restored"

        checkpoint: Any = None

        def apply(self, task: "Task") -> None:
            require_running_attempt(self.TOPIC, self.started, task)
            task.require_format(FORMAT_2)
            task.setbacks = task.setbacks._replace(checkpoint=self.checkpoint)

    class Completed(AttemptEvent):
        """The attempt gave a result."""

        TOPIC = "task.completed"

        result: Any = None
        nodes: list[str] | None = None

        def apply(self, task: "Task") -> None:
            require_running_attempt(self.TOPIC, self.started, task)
            task.status = _COMPLETED
            task.result = self.result
            task.nodes = self.nodes or None
            task.error = None
            task.due = None
            task.ended_position = self.position

    class AttemptFailed(AttemptEvent):
        """The base of the failures. `FailTask` describes the fields."""

        error: JsonObject
        classes: list[str] | None = None
        nodes: list[str] | None = None
        renewed: JsonObject | None = None
        step: str | None = None
        exception: JsonObject | None = None

        def apply(self, task: "Task") -> None:
            require_running_attempt(self.TOPIC, self.started, task)
            task.error = Error(**self.error)
            if self.step:
                task.setbacks = task.setbacks._replace(failed_step=self.step)
            if task.call:
                task.call = task.call._replace(exception=self.exception)
            task.nodes = self.nodes or None
            if self.renewed:
                task.renewed = self.renewed
            if not is_built_in(task.error, WORKER_CRASHED, PROCESS_CRASHED, PACKAGE_UNAVAILABLE):
                task.setbacks = task.setbacks._replace(losses=0)
            elif WORKER_STOPPED not in (self.classes or ()):
                task.setbacks = task.setbacks._replace(losses=task.setbacks.losses + 1)

    class Interrupted(AttemptFailed):
        """The attempt's worker stopped first, and another attempt follows at once."""

        TOPIC = "task.interrupted"

        progressed: bool = False
        """Whether a durable function had come further, so that it begins to count anew."""

        def apply(self, task: "Task") -> None:
            super().apply(task)
            task.status = _READY
            task.setbacks = task.setbacks._replace(interruptions=task.setbacks.interruptions + 1)
            if self.progressed:
                task.setbacks = task.setbacks._replace(interruptions=0, losses=0)
            task.uncounted_attempts += 1

    class Retrying(AttemptFailed):
        """The attempt failed, and another follows at `due`."""

        TOPIC = "task.retrying"

        retry_after: float | None = None
        due: str

        def apply(self, task: "Task") -> None:
            super().apply(task)
            task.status = _READY
            task.due = datetime.fromisoformat(self.due)

    class Failed(AttemptFailed):
        """The last attempt failed, or the task could never get a place in its limit."""

        TOPIC = "task.failed"
        allowed_from = frozenset({TaskStatus.RUNNING, TaskStatus.READY})

        def apply(self, task: "Task") -> None:
            if task.status is _READY:
                if self.error["code"] != LIMIT_DEADLOCK:
                    raise IllegalTransitionError(f'"{task.id}" cannot fail while it is ready')
                task.require_format(FORMAT_2)
            super().apply(task)
            task.status = TaskStatus.FAILED
            task.due = None
            task.ended_position = self.position

    class Reopened(Event):
        """The task got fresh attempts: by `resume --retry`, or because its item has changed."""

        TOPIC = "task.reopened"
        allowed_from = TASK_ENDED

        def apply(self, task: "Task") -> None:
            if not (task.error or task.item or task.skip_reason in _REOPENED_SKIPS):
                raise IllegalTransitionError(
                    f'"{task.id}" is {task.status}, and cannot be reopened'
                )
            task.status = _READY
            task.uncounted_attempts = task.attempts
            task.setbacks = task.setbacks._replace(interruptions=0, reopened_at=self.position)
            task.skip_reason = None
            task.ended_position = 0
            task.result = None
            task.item = None
            task.generation = None

    class Skipped(Event):
        """The task ended without a result, because it was not to run or no longer wanted."""

        TOPIC = "task.skipped"
        allowed_from = frozenset(TaskStatus) - TASK_ENDED

        reason: str
        after: list[str] | None = None

        def apply(self, task: "Task") -> None:
            if self.reason == RESULTS_TOO_LARGE:
                task.require_format(FORMAT_2)
            if not task.decided_position:
                task.after = self.after
                task.decided_position = self.position
            task.status = TaskStatus.SKIPPED
            task.skip_reason = self.reason
            task.error = None
            task.due = None
            task.ended_position = self.position

    class Kept(Event):
        """A fork took the task over, as it had ended in the original run."""

        TOPIC = "task.kept"
        allowed_from = frozenset({TaskStatus.PENDING})

        status: str
        attempts: int
        generation: int
        after: list[str] | None = None
        result: Any = None
        error: JsonObject | None = None
        reason: str | None = None
        item: str | None = None
        call: JsonObject | None = None
        """For a step: the stored fields of its `StepCall`."""

        def apply(self, task: "Task") -> None:
            if self.status not in TASK_ENDED:
                raise IllegalTransitionError(f'"{task.id}" cannot be kept as {self.status}')
            task.status = TaskStatus(self.status)
            task.attempts = self.attempts
            task.generation = self.generation
            task.after = self.after
            task.decided_position = self.position
            task.ended_position = self.position
            task.result = self.result
            task.error = Error(**self.error) if self.error else None
            task.skip_reason = self.reason
            task.item = self.item
            task.call = StepCall.of(**self.call) if self.call else None

    @property
    def has_ended(self) -> bool:
        """Return whether the task has completed, failed or been skipped."""
        return self.ended_position > 0

    @property
    def was_cancelled(self) -> bool:
        """Return whether a cancel or the run's timeout skipped the task, not its join or rule."""
        return self.skip_reason in (CANCELLED, EXPIRED, UNWOUND)

    @property
    def must_run_apart(self) -> bool:
        """Return whether the task may be what crashes its process, and so must not share one."""
        return self.setbacks.losses >= _LOSSES_BEFORE_ISOLATION

    @property
    def holder(self) -> str | None:
        """Return the worker or the child run of the latest attempt."""
        return self.worker or self.child

    @property
    def counted_attempts(self) -> int:
        """Return how many attempts count against the retry policy."""
        return self.attempts - self.uncounted_attempts

    def is_blocked(self, run: WorkflowRun) -> bool:
        """Return whether the task waits for a place in its limit. A pause withdraws the claim."""
        if self.status is not _READY:
            return False
        return self.blocked_position > max(self.started_position, run.paused_position)

    def is_held(self, started_position: int, holder: str | None) -> bool:
        """Return whether the attempt that `holder` started at that position is still running.

        This is the fence against late outcomes. The holder is compared too, because a fail-over
        can reissue a position.
        """
        return (
            self.status is _RUNNING
            and self.started_position == started_position
            and self.holder == holder
        )

    def make_ready(self, after: list[str] | None = None) -> None:
        """Make the task ready. Its context is fixed from the dependencies in `after`, or all."""
        self.trigger_event(self.Ready, after=after)

    def block(self, limit: str, keeps_places: bool = False) -> None:
        """Ask for a place in a limit."""
        self.trigger_event(self.Blocked, limit=limit, keeps_places=keeps_places)

    def enqueue(self) -> None:
        """Let workers take the task."""
        self.trigger_event(self.Enqueued)

    def requeue(self) -> None:
        """Take the task off the queue, because the run has been paused."""
        self.trigger_event(self.Requeued, reason="paused")

    def give_back(self, after: float, reason: str) -> None:
        """End the running attempt at no cost, and let another start in `after` seconds."""
        self.trigger_event(
            self.Requeued,
            reason=reason,
            started=self.started_position,
            after=after,
            due=self._due_in(after),
        )

    def restore(self, checkpoint: Json) -> None:
        """Give the running attempt a checkpoint."""
        self.trigger_event(self.Restored, started=self.started_position, checkpoint=checkpoint)

    def start(
        self,
        worker: str | None = None,
        child: str | None = None,
        timer: float | None = None,
        body: JsonObject | None = None,
    ) -> None:
        """Start the next attempt. `timer` is in seconds, for an attempt that no worker times."""
        self.trigger_event(
            self.Started,
            attempt=self.attempts + 1,
            worker=worker,
            child=child,
            due=self._due_in(timer) if timer else None,
            body=body,
        )

    def complete(self, result: Json, nodes: list[str] | None = None) -> None:
        """End the task with the running attempt's result."""
        self.trigger_event(
            self.Completed, started=self.started_position, result=result, nodes=nodes
        )

    def fail(self, failure: FailTask) -> None:
        """End the task with the running attempt's failure."""
        self.trigger_event(self.Failed, **self._failure_fields(failure))

    def fail_with(self, error: Error) -> None:
        """End the task with an error that no body or retry policy has a say in."""
        self.trigger_event(self.Failed, started=self.started_position, error=error.to_json())

    def interrupt(self, failure: FailTask, progressed: bool = False) -> None:
        """End the running attempt, and let another start at once, at the cost of no retry."""
        self.trigger_event(self.Interrupted, **self._failure_fields(failure), progressed=progressed)

    def retry(self, failure: FailTask, wait: float) -> None:
        """End the running attempt, and let another start after `wait` seconds."""
        self.trigger_event(
            self.Retrying,
            **self._failure_fields(failure),
            retry_after=failure.retry_after,
            due=self._due_in(max(wait, failure.retry_after or 0)),
        )

    def reopen(self) -> None:
        """Give an ended task fresh attempts."""
        self.trigger_event(self.Reopened)

    def skip(self, reason: str, after: list[str] | None = None) -> None:
        """End the task without a result."""
        self.trigger_event(self.Skipped, reason=reason, after=after)

    def keep(self, outcome: JsonObject) -> None:
        """End a fork's task with the outcome that it had in the original run."""
        self.trigger_event(self.Kept, **outcome)

    def _failure_fields(self, failure: FailTask) -> JsonObject:
        return {
            "started": self.started_position,
            "error": failure.error.to_json(),
            "classes": list(failure.classes) or None,
            "nodes": failure.nodes,
            "renewed": failure.renewed,
            "step": failure.step,
            "exception": failure.exception,
        }


def skip_unfinished(tasks: Iterable[Task], reason: str) -> None:
    """Skip those of some tasks that have not ended."""
    for task in tasks:
        if not task.has_ended:
            task.skip(reason)


def require_running_attempt(topic: str, started: int | None, task: Task) -> None:
    """Raise `IllegalTransitionError` unless an event answers the task's latest start."""
    if started != task.started_position:
        raise IllegalTransitionError(
            f'{topic} answers position {started}, but "{task.id}" '
            f"started at position {task.started_position}"
        )
