"""A run's state, as users see it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ..domain.failures import Error
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.task import Task
from ..domain.times import format_time
from ..domain.values import Json, JsonObject, copy
from .fold import Fold


class Record:
    """A dataclass that knows its `--json` form."""

    __slots__ = ()
    __dataclass_fields__: dict[str, Any]

    def to_json(self) -> JsonObject:
        """Return the fields as JSON, with times in RFC 3339."""
        return {name: _plain(getattr(self, name)) for name in self.__dataclass_fields__}


def _plain(value: Any) -> Json:
    if isinstance(value, Record | Error):
        return value.to_json()
    if isinstance(value, datetime):
        return format_time(value)
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value


@dataclass(slots=True)
class TaskState(Record):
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
class RunState(Record):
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
class RunSummary(Record):
    """A run's row in a list."""

    id: str
    workflow: str
    status: RunStatus
    key: str | None
    parent: str | None
    created_at: datetime
    ended_at: datetime | None


def status_of(fold: Fold) -> RunStatus:
    """Return the status of a run that has been created."""
    assert fold.run.status is not None
    return fold.run.status


def summary_of(fold: Fold) -> RunSummary:
    """Return the run's row in a list."""
    created = fold.run.created
    parent = created.parent["run"] if created.parent else None
    times = (created.timestamp, fold.run.ended_at)
    return RunSummary(fold.id, created.workflow, status_of(fold), created.key, parent, *times)


def output_of(fold: Fold) -> Json:
    """Return the result of the run's output task or, if it names none, its final context."""
    if name := fold.plan.definition.output:
        return copy(fold.tasks[name].result)
    return fold.contexts.of_run().to_json() if fold.run.status in RUN_ENDED else None


def state_of(fold: Fold) -> RunState:
    """Return a copy of the run's state, which later events do not change."""
    run, created = fold.run, fold.run.created
    context = fold.contexts.of_run().to_json()
    output_is_context = run.status in RUN_ENDED and not fold.plan.definition.output
    return RunState(
        id=fold.id,
        workflow=created.workflow,
        status=status_of(fold),
        position=fold.position,
        input=copy(created.input),
        context=context,
        output=copy(context) if output_is_context else output_of(fold),
        error=run.error,
        tasks={
            one.id: _task_state(one)
            for node in fold.plan.nodes.values()
            for one in fold.members(node)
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
    ended_at = task.modified_on if task.ended else None
    return TaskState(
        task.status,
        task.attempts,
        copy(task.result),
        task.error,
        task.child,
        task.started_at,
        ended_at,
    )
