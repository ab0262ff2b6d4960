"""A run's state, as users see it."""

from dataclasses import dataclass, field
from datetime import datetime

from ..domain.errors import RunFailedError
from ..domain.failures import Error
from ..domain.headers import Headers
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import CANCELLED, Task
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.tags import Tags
from ..domain.values import Json, JsonObject, copy
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class Progress(JsonRecord):
    """How far an attempt has come, as it last told `ctx.progress`."""

    done: float
    total: float | None = None
    message: str | None = None

    def __str__(self) -> str:
        text = f"{self.done:,.10g}"
        if self.total is not None:
            text += f" of {self.total:,.10g}"
        return f"{text}: {self.message}" if self.message else text


@dataclass(slots=True)
class TaskState(JsonRecord):
    """The state of one task."""

    status: TaskStatus
    attempts: int
    result: Json
    error: Error | None
    """Why the task failed or, while it is being retried, why its last attempt failed."""
    child: str | None
    """The id of the child run of the latest attempt."""
    started_at: datetime | None
    ended_at: datetime | None
    progress: Progress | None = field(default=None, compare=False)
    """That of the latest attempt. It is no event, so a state at an earlier moment has none."""


@dataclass(slots=True)
class RunState(JsonRecord):
    """The state of a run after the event at `position`."""

    id: str
    workflow: str
    status: RunStatus
    position: int
    input: JsonObject
    context: JsonObject
    output: Json
    error: Error | None
    tasks: dict[str, TaskState]
    case: str | None
    """The success case that the run met."""
    key: str | None
    parent: str | None
    """The id of the run that this one is a child of."""
    origin: str | None
    """The id of the run that this one was forked from."""
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None
    tags: Tags = field(default_factory=dict)
    retried_as: str | None = field(default=None, compare=False)
    """The id of the run's latest retry. It is no event, so an earlier moment has none."""
    priority: int = 0
    headers: Headers = field(default_factory=dict)
    not_before: datetime | None = None
    """While the run is delayed or debounced: when that ends."""
    status_detail: Json = None
    """What a durable function last gave `ctx.set_status`."""
    restarted_as: str | None = None
    """The id of the run's successor, if it has ended with `ctx.restart`."""
    restarted_from: str | None = None


@dataclass(frozen=True, slots=True)
class RunSummary(JsonRecord):
    """A run's row in a list of runs."""

    id: str
    workflow: str
    status: RunStatus
    key: str | None
    parent: str | None
    created_at: datetime
    ended_at: datetime | None
    tags: Tags = field(default_factory=dict, hash=False)


def status_of(state: FoldedRun) -> RunStatus:
    """Return the status of a run that has been created."""
    assert state.run.status is not None
    return state.run.status


def summary_of(state: FoldedRun) -> RunSummary:
    """Return the run's row in a list of runs."""
    run = state.run
    return RunSummary(
        id=state.id,
        workflow=run.created.workflow,
        status=status_of(state),
        key=run.created.key,
        parent=run.parent_id,
        created_at=run.created.timestamp,
        ended_at=run.ended_at,
        tags=run.created.tags or {},
    )


def output_of(state: FoldedRun) -> Json:
    """Return the result of the workflow's output task or, if it has none, the final context."""
    output_task = state.plan.definition.output
    if output_task:
        return copy(state.tasks[output_task].result)
    if state.run.status in RUN_ENDED:
        return state.contexts.of_run().to_json()
    return None


def state_of(state: FoldedRun) -> RunState:
    """Return a copy of the run's state, which later events do not change."""
    run = state.run
    created = run.created
    context = state.contexts.of_run().to_json()
    # In that case `output_of` would compute the context again, which is costly in a large run.
    output_is_context = run.status in RUN_ENDED and not state.plan.definition.output
    return RunState(
        id=state.id,
        workflow=created.workflow,
        status=status_of(state),
        position=state.position,
        input=copy(created.input),
        context=context,
        output=copy(context) if output_is_context else output_of(state),
        error=run.error,
        tasks={task.id: _task_state(task) for task in tasks_in_declared_order(state)},
        case=run.case,
        key=created.key,
        parent=run.parent_id,
        origin=created.origin["run"] if created.origin else None,
        created_at=created.timestamp,
        started_at=run.started_at,
        ended_at=run.ended_at,
        tags=dict(created.tags or {}),
        priority=run.priority,
        headers=dict(created.headers or {}),
        not_before=run.not_before,
        status_detail=copy(run.status_detail),
        restarted_as=run.successor_id,
        restarted_from=created.restart["run"] if created.restart else None,
    )


def result_in(state: RunState) -> Json:
    """Return the output of a run that has ended, or raise `RunFailedError`."""
    if state.status is RunStatus.COMPLETED:
        return state.output
    raise RunFailedError(state.id, failure_of_run(state))


def failure_of_run(state: RunState) -> Error:
    """Return why a run has ended without completing."""
    return state.error or Error(CANCELLED, "the run was cancelled")


def tasks_in_declared_order(state: FoldedRun) -> list[Task]:
    """Return the tasks in the definition's order, each followed by its parts."""
    tasks = []
    for node in state.plan.nodes.values():
        tasks += state.tasks_of(node)
    return tasks


def _task_state(task: Task) -> TaskState:
    return TaskState(
        status=task.status,
        attempts=task.attempts,
        result=copy(task.result),
        error=task.error,
        child=task.child,
        started_at=task.started_at,
        ended_at=task.modified_on if task.has_ended else None,
    )
