"""The requests that a run decides into events, or refuses."""

from datetime import datetime
from typing import Any

from pydantic import InstanceOf, SkipValidation

from ..definitions.plan import Plan
from ..definitions.steps import StepCall
from ..failures import Error
from ..fields import Model
from ..headers import Headers
from ..tags import Tags
from ..values import JsonObject

REQUESTED = "requested"
"""The reason of a `RequeueTask` that the body asked for."""
NO_PROCESS = "no_process"
"""The reason if the worker gave the task back, having no process in which to set it apart."""


class Command(Model):
    """A request to one run. Any user's value in it has already been converted to JSON."""


class CreateRun(Command):
    """Create the run. `WorkflowRun.Created` describes the fields that it shares with this."""

    plan: InstanceOf[Plan]
    input: SkipValidation[JsonObject]
    key: str | None = None
    parent: JsonObject | None = None
    origin: JsonObject | None = None
    changes: SkipValidation[list[JsonObject] | None] = None
    key_seed: str | None = None
    cause: JsonObject | None = None
    trace: str | None = None
    signals: SkipValidation[list[JsonObject] | None] = None
    renewed: SkipValidation[JsonObject | None] = None
    tags: SkipValidation[Tags | None] = None
    headers: SkipValidation[Headers | None] = None
    priority: int | None = None
    """None stands for the workflow's own."""
    not_before: str | None = None
    debounces: bool = False
    listens_since: str | None = None
    restart: JsonObject | None = None
    kept: SkipValidation[dict[str, JsonObject] | None] = None
    """For a fork: the data of a `Task.Kept` event, for each task that does not run again."""


class StartRun(Command):
    """Start a pending run."""


class DebounceRun(Command):
    """Give a run that is still collecting starts the input of a later one, and put it off."""

    input: SkipValidation[JsonObject]


class AdmitRun(Command):
    """Release a blocked run, because its workflow's `concurrency` has a place for it."""


class PauseRun(Command):
    """Pause the run."""

    relayed: int | None = None
    """For a child: the position of the parent's pause that this passes on."""


class ResumeRun(Command):
    """Resume the run. With `retry`, tasks that failed during this pause get fresh attempts."""

    retry: bool = False
    relayed: int | None = None
    """For a child: the position of the parent's resume that this passes on."""


class CancelRun(Command):
    """End the run: at once, or after its compensations if its workflow says so."""

    force: bool = False
    """Whether to end it at once in any case."""


class SignalRun(Command):
    """Send the run a signal. One with the same name and `key` as an earlier one is dropped."""

    name: str
    payload: Any = None
    key: str | None = None
    to: str | None = None
    """The waiting task that it is for. Without one, it goes to the task that has waited longest."""


class MigrateRun(Command):
    """Let the run follow another definition of its workflow from here on."""

    plan: InstanceOf[Plan]


class WakeRun(Command):
    """Act on the run's timer, if it is due: the end of its delay, or its timeout."""


class AdmitTask(Command):
    """Let a blocked task go on, because its limit has granted it a place."""

    task: str
    blocked_position: int
    """The position of the `task.blocked` event that asked for the place."""


class DeadlockTask(Command):
    """Fail a blocked task, because the run's own ancestors hold every place in its limit."""

    task: str
    blocked_position: int


class StartTask(Command):
    """Start an enqueued task on a worker."""

    task: str
    worker: str
    body: JsonObject | None = None
    """What the worker will execute, if its files differ from the pinned definition."""


class ReceiveEvent(Command):
    """Complete a task that waits for a published event, unless the run has taken that one."""

    task: str
    started_position: int
    publication: int
    """Its position in the event's stream."""
    published_at: str
    payload: Any


class RestoreCheckpoint(Command):
    """Record the checkpoint that a running attempt receives from an earlier one."""

    task: str
    started_position: int
    holder: str | None
    checkpoint: Any


class AttemptOutcome(Command):
    """Reports how an attempt ended. It is ignored unless that attempt is still running."""

    task: str
    started_position: int
    """The position of the attempt's `task.started` event."""
    holder: str | None = None
    """The worker or the child run that ran the attempt."""
    ended_at: datetime | None = None
    """For a child run: when it ended."""


class CompleteTask(AttemptOutcome):
    """Report an attempt's result."""

    result: Any
    nodes: list[str] | None = None
    """The nodes of the task's graph that ran."""


class FailTask(AttemptOutcome):
    """Report an attempt's failure."""

    error: InstanceOf[Error]
    classes: tuple[str, ...] = ()
    """The names of the exception's class and its bases."""
    nodes: list[str] | None = None
    retry_after: float | None = None
    """The shortest wait before a retry, if a service asked for one."""
    renewed: SkipValidation[JsonObject | None] = None
    """For a child run: how often each of its tasks has been compensated."""
    step: str | None = None
    """For a durable function: the step whose error it has let through."""
    exception: SkipValidation[JsonObject | None] = None
    """For a step: what its function makes the exception from, if that is in its `raises`."""


class AbandonTask(AttemptOutcome):
    """Report that an attempt's worker is gone, so that its outcome will never come."""

    stopped: bool = False
    """Whether the worker reports this itself, as it stops. Otherwise it was lost."""


class RequeueTask(AttemptOutcome):
    """Report that a body has given its task back, to begin again in `after` seconds."""

    after: float
    reason: str = REQUESTED


class CheckMapSize(Command):
    """Fail a task with `for_each` now, if its elements' results are already too large."""

    task: str


class WakeTask(Command):
    """Act on a task's timer, if it is due."""

    task: str


class CallStep(Command):
    """Add a step to the durable function `task`, which a worker must have."""

    task: str
    name: str
    call: SkipValidation[StepCall]
    value: Any = None
    """For a step that only records a value: that."""


class DropStep(Command):
    """End a step that its function has cancelled."""

    task: str


class CancelFunction(Command):
    """Let the run's cancellation reach a durable function that a worker has."""

    task: str


class ReportStatus(Command):
    """Set what the run shows as its `status_detail`."""

    detail: Any


class SuspendTask(AttemptOutcome):
    """Report that a durable function only waits, and has been unloaded."""


class WakeFunction(Command):
    """Let a suspended function run again, because it has not seen all of its journal."""

    task: str


class DivergeTask(AttemptOutcome):
    """Report that a durable function's replay has departed from its journal."""

    divergence: SkipValidation[JsonObject]
    """The fields of a `Divergence`."""


class UnwindTask(AttemptOutcome):
    """Report that a durable function has let the run's cancellation pass through it."""


class RestartRun(AttemptOutcome):
    """Report that a durable job wants its run to end, and a successor to start with `input`."""

    input: SkipValidation[JsonObject]
    unread: tuple[str, ...] = ()
    """The steps that have taken a signal or an event which the function has not seen."""
