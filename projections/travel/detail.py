"""One task, close up: what it saw, who wrote that, and each of its attempts."""

from dataclasses import dataclass

from ...domain.failures import Error
from ...domain.plan import parts_of
from ...domain.statuses import TaskStatus
from ...domain.values import Json, JsonObject, copy
from ..fold import Fold
from ..results import source_result
from ..state import Record
from ..views import Write
from .history import AttemptRecord, History


@dataclass(frozen=True, slots=True)
class Writer(Record):
    """Where a value came from: a `task`'s result, the `input`, or a `fork` that set it."""

    source: str
    task: str | None
    position: int

    @classmethod
    def of(cls, write: Write) -> "Writer":
        """Return the writer of a value in a context."""
        source = "task" if write.task else "fork" if write.changed else "input"
        return cls(source, write.task, write.position)

    def __str__(self) -> str:
        if self.task:
            return f"written by {self.task} at position {self.position}"
        return "set by a fork" if self.source == "fork" else "from the input"


@dataclass(frozen=True, slots=True)
class TaskDetail(Record):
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
    history.fold.node(name)
    fold, context, writers, arguments = history.fold, None, {}, None
    task = fold.tasks[name]
    if has_context(fold, name):
        view = fold.contexts.seen_by(name)
        context = view.to_json()
        writers = {key: Writer.of(write) for key, write in view.in_order()}
        arguments = _arguments(fold, name, context)
    facts = (context, writers, arguments, history.attempts[name], copy(task.result), task.error)
    return TaskDetail(fold.id, fold.position, name, task.status, *facts)


def has_context(fold: Fold, name: str) -> bool:
    """Tell whether a task's context was ever fixed. A cancel skips a task without that."""
    task = fold.tasks[name]
    if name not in fold.plan.nodes and not has_context(fold, parts_of(name)[0]):
        return False
    return bool(task.decided) and not (task.was_cancelled and task.decided == task.ended)


def body_of(fold: Fold, name: str) -> JsonObject:
    """Return what a task executed: its worker's own body if that differed, else the pinned one."""
    return fold.tasks[name].body or fold.plan.body(name)


def _arguments(fold: Fold, name: str, context: JsonObject) -> JsonObject | None:
    body = body_of(fold, name)
    if "call" not in body:
        return None
    offered = context | copy(body.get("with", {}))
    for parameter, source in body.get("args_from", {}).items():
        result = source_result(fold.tasks, fold.contexts.upstream(name), source)
        error = result.error and result.error.to_json()
        offered[parameter] = {"ok": result.ok, "value": result.value, "error": error}
    parameters = [
        *fold.plan.parameters.get(fold.plan.nodes[name].name, ()),
        *body.get("with", ()),
        *body.get("args_from", ()),
    ]
    return offered if "**" in parameters else {k: offered[k] for k in parameters if k in offered}
