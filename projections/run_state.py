"""A run's state, as users see it."""

from dataclasses import dataclass
from datetime import datetime

from ..domain.failures import Error
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import Task
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.values import Json, JsonObject, copy
from .record import JsonRecord


@dataclass(slots=True)
class TaskState(JsonRecord):
    """Where one task stands. While it waits for a retry, `error` is its last attempt's."""

    status: TaskStatus
    attempts: int
    result: Json
    error: Error | None
    child: str | None
    """The child run of its latest attempt."""
    started_at: datetime | None
    ended_at: datetime | None


@dataclass(slots=True)
class RunState(JsonRecord):
    """Where a run stands after the event at `position`."""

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
    origin: str | None
    """The run that this one was forked from."""
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


@dataclass(frozen=True, slots=True)
class RunSummary(JsonRecord):
    """A run's row in a list."""

    id: str
    workflow: str
    status: RunStatus
    key: str | None
    parent: str | None
    created_at: datetime
    ended_at: datetime | None


def status_of(state: FoldedRun) -> RunStatus:
    """Return the status of a run that has been created."""
    assert state.run.status is not None
    return state.run.status


def summary_of(state: FoldedRun) -> RunSummary:
    """Return the run's row in a list."""
    created = state.run.created
    parent = created.parent["run"] if created.parent else None
    times = (created.timestamp, state.run.ended_at)
    return RunSummary(state.id, created.workflow, status_of(state), created.key, parent, *times)


def output_of(state: FoldedRun) -> Json:
    """Return the result of the run's output task or, if it names none, its final context."""
    if name := state.plan.definition.output:
        return copy(state.tasks[name].result)
    return state.contexts.of_run().to_json() if state.run.status in RUN_ENDED else None


def state_of(state: FoldedRun) -> RunState:
    """Return a copy of the run's state, which later events do not change."""
    run, created = state.run, state.run.created
    context = state.contexts.of_run().to_json()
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
        tasks={
            one.id: _task_state(one)
            for node in state.plan.nodes.values()
            for one in state.tasks_of(node)
        },
        case=run.case,
        key=created.key,
        parent=created.parent["run"] if created.parent else None,
        origin=created.origin["run"] if created.origin else None,
        created_at=created.timestamp,
        started_at=run.started_at,
        ended_at=run.ended_at,
    )


def _task_state(task: Task) -> TaskState:
    ended_at = task.modified_on if task.ended_position else None
    return TaskState(
        task.status,
        task.attempts,
        copy(task.result),
        task.error,
        task.child,
        task.started_at,
        ended_at,
    )
