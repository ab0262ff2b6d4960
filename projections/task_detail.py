"""One task, close up: what it saw, who wrote that, and each of its attempts."""

from dataclasses import dataclass

from ..domain.definitions.plan import split_task_name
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
    """Where a value came from: a `task`'s result, the `input`, or a `fork` that set it."""

    source: str
    task: str | None
    position: int

    @classmethod
    def of(cls, write: ContextEntry) -> "Writer":
        """Return the writer of a value in a context."""
        source = "task" if write.task else "fork" if write.changed else "input"
        return cls(source, write.task, write.position)

    def __str__(self) -> str:
        if self.task:
            return f"written by {self.task} at position {self.position}"
        return "set by a fork" if self.source == "fork" else "from the input"


@dataclass(frozen=True, slots=True)
class TaskDetail(JsonRecord):
    """A task at one position of its run. It has a context once it has been decided on."""

    run: str
    position: int
    task: str
    status: TaskStatus
    context: JsonObject | None
    writers: dict[str, Writer]
    arguments: JsonObject | None
    """The JSON that its function's parameters were filled from."""
    attempts: list[AttemptRecord]
    result: Json
    error: Error | None


def detail_of(history: History, name: str) -> TaskDetail:
    """Return a task as it stands at the end of a history, or raise `NotFoundError`."""
    history.state.node(name)
    state, context, writers, arguments = history.state, None, {}, None
    task = state.tasks[name]
    if has_context(state, name):
        view = state.contexts.seen_by(name)
        context = view.to_json()
        writers = {key: Writer.of(write) for key, write in view.in_order()}
        arguments = _arguments(state, name, context)
    facts = (context, writers, arguments, history.attempts[name], copy(task.result), task.error)
    return TaskDetail(state.id, state.position, name, task.status, *facts)


def has_context(state: FoldedRun, name: str) -> bool:
    """Tell whether a task's context was ever fixed. A cancel skips a task without that."""
    task = state.tasks[name]
    if name not in state.plan.nodes and not has_context(state, split_task_name(name)[0]):
        return False
    return bool(task.decided_position) and not (
        task.was_cancelled and task.decided_position == task.ended_position
    )


def body_of(state: FoldedRun, name: str) -> JsonObject:
    """Return what a task executed: its worker's own body if that differed, else the pinned one."""
    return state.tasks[name].body or state.plan.body(name)


def _arguments(state: FoldedRun, name: str, context: JsonObject) -> JsonObject | None:
    body = body_of(state, name)
    if "call" not in body:
        return None
    offered = context | copy(body.get("with", {}))
    for parameter, source in body.get("args_from", {}).items():
        result = source_result(state.tasks, state.contexts.upstream(name), source)
        error = result.error and result.error.to_json()
        offered[parameter] = {"ok": result.ok, "value": result.value, "error": error}
    parameters = [
        *state.plan.parameters.get(state.plan.nodes[name].name, ()),
        *body.get("with", ()),
        *body.get("args_from", ()),
    ]
    return offered if "**" in parameters else {k: offered[k] for k in parameters if k in offered}
