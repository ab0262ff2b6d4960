"""One task in detail: its context, where each value came from, its arguments and its attempts."""

from dataclasses import dataclass

from ..domain.definitions.plan import Plan
from ..domain.definitions.task_names import split_task_name
from ..domain.failures import Error
from ..domain.runs.context_view import ContextEntry
from ..domain.runs.results import source_result
from ..domain.runs.state import FoldedRun
from ..domain.statuses import TaskStatus
from ..domain.values import Json, JsonObject, copy
from .history import AttemptRecord, History
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class Writer(JsonRecord):
    """Where a value in a context came from."""

    source: str
    """`task` for a task's result, `input` for the run's input, or `fork` if a fork set it."""
    task: str | None
    position: int

    @classmethod
    def of(cls, entry: ContextEntry) -> "Writer":
        """Return the writer of an entry in a context."""
        if entry.task:
            source = "task"
        elif entry.set_by_fork:
            source = "fork"
        else:
            source = "input"
        return cls(source=source, task=entry.task, position=entry.position)

    def __str__(self) -> str:
        if self.task:
            return f"written by {self.task} at position {self.position}"
        if self.source == "fork":
            return "set by a fork"
        return "from the input"


@dataclass(frozen=True, slots=True)
class TaskDetail(JsonRecord):
    """A task at one position of its run."""

    run: str
    position: int
    task: str
    status: TaskStatus
    context: JsonObject | None
    """What the task sees. It is None until the task's join and rule have been decided on."""
    writers: dict[str, Writer]
    """Where each key of the context came from."""
    arguments: JsonObject | None
    """The JSON that its function's parameters were filled from, if the task calls a function."""
    attempts: list[AttemptRecord]
    result: Json
    error: Error | None


def detail_of(history: History, name: str) -> TaskDetail:
    """Return a task as it is at the end of a history, or raise `NotFoundError`."""
    state = history.state
    state.node(name)  # This raises if there is no such task.
    task = state.tasks[name]
    context = None
    writers = {}
    arguments = None
    if task.call:
        context = {}
        arguments = copy(task.call.arguments)
    elif has_context(state, name):
        view = state.contexts.seen_by(name)
        context = view.to_json()
        writers = {key: Writer.of(entry) for key, entry in view.in_order()}
        arguments = _arguments(state, name, context)
    return TaskDetail(
        run=state.id,
        position=state.position,
        task=name,
        status=task.status,
        context=context,
        writers=writers,
        arguments=arguments,
        attempts=history.attempts[name],
        result=copy(task.result),
        error=task.error,
    )


def has_context(state: FoldedRun, name: str) -> bool:
    """Return whether a task's context is fixed, which happens when its join is decided on."""
    if state.tasks[name].call:
        return True
    if name not in state.plan.nodes:
        # The context of an element or a compensation builds on that of its declared task.
        declared, _, _ = split_task_name(name)
        if not has_context(state, declared):
            return False
    task = state.tasks[name]
    if not task.decided_position:
        return False
    cancelled_while_pending = task.was_cancelled and task.decided_position == task.ended_position
    return not cancelled_while_pending


def body_of(state: FoldedRun, name: str) -> JsonObject:
    """Return what a task executed: the pinned body, or its worker's own if that was different."""
    if state.tasks[name].call:
        return {}  # A step's arguments are all in its context.
    return state.tasks[name].body or _plan_of(state, name).body(name)


def _plan_of(state: FoldedRun, name: str) -> Plan:
    """Return the plan under which a task's latest attempt started, or its first will."""
    return state.plan_at(state.tasks[name].started_position or state.position)


def _arguments(state: FoldedRun, name: str, context: JsonObject) -> JsonObject | None:
    """Return the values that a task's function was called with, or None if it has no function."""
    body = body_of(state, name)
    if "call" not in body:
        return None
    constants = body.get("with", {})
    result_sources = body.get("args_from", {})

    available: JsonObject = context | copy(constants)
    for parameter, source in result_sources.items():
        result = source_result(state.tasks, state.contexts.upstream(name), source)
        error = result.error.to_json() if result.error else None
        available[parameter] = {"ok": result.ok, "value": result.value, "error": error}

    signature = _plan_of(state, name).parameters.get(state.nodes[name].name, ())
    parameters = [*signature, *constants, *result_sources]
    if "**" in parameters:  # The function takes any keyword.
        return available
    return {parameter: available[parameter] for parameter in parameters if parameter in available}
