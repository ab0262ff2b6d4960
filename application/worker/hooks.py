"""What follows a stored outcome, and changes nothing: callbacks and log lines."""

from typing import Any

from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.runs.results import Result
from ...domain.runs.state import FoldedRun
from ...domain.values import decode
from ..background import BackgroundTasks
from ..code.bodies import AttemptError, Callback
from ..code.context import Context
from ..code.registry import CodeRegistry
from ..logs import logger
from ..ports.event_store import Commit

_HOOKS = {
    "task.completed": "on_success",
    "task.retrying": "on_failure",
    "task.failed": "on_failure",
}
_LOGGED = frozenset({"task.retrying", "task.failed", "run.failed", "run.paused"})


class PostCommitHooks:
    """Observes the commits of a worker's process."""

    def __init__(self, library: CodeRegistry, worker: str, logs_failures: bool) -> None:
        self._library = library
        self._worker = worker
        self._logged = _LOGGED if logs_failures else frozenset()
        self.calls = BackgroundTasks()

    def __call__(self, fold: FoldedRun, commit: Commit) -> None:
        """Start the callbacks that a commit calls for, and log its failures."""
        if not (code := self._library.workflows.get(fold.plan.name)):
            return
        for event in commit.events:
            if event.actor != self._worker:  # Workers that share a process see all its commits.
                continue
            if event.type in self._logged:
                _log(fold, event)
            if not code.callbacks or event.type not in _HOOKS:
                continue
            node = fold.plan.nodes[event.task]
            if not node.element and (
                callback := code.callbacks.get((node.name, _HOOKS[event.type]))
            ):
                data = decode(event.data)
                error = Error(**data["error"]) if "error" in data else None
                context = Context(fold, event.task, _attempt(fold, event.task, data["started"]))
                self.calls.start(_call(callback, context, Result(data.get("result"), error)))


def _attempt(fold: FoldedRun, name: str, started: int) -> int:
    """Return an ended attempt's number. The same commit may have started the next."""
    task = fold.tasks[name]
    return task.attempts - (task.started_position != started)


async def _call(callback: Callback, context: Context, outcome: Result[Any]) -> None:
    try:
        await callback(context, outcome)
    except AttemptError as failure:
        error = failure.error
        context.log.error("a callback failed", error=str(error), exception=error.traceback or "")


def _log(fold: FoldedRun, event: StoredEvent) -> None:
    data = decode(event.data)
    facts: dict[str, Any] = {"run": fold.id, "workflow": fold.plan.name}
    if event.task:
        facts |= {"task": event.task, "attempt": _attempt(fold, event.task, data["started"])}
    if "error" in data:
        facts["error"] = str(Error(**data["error"]))
    logger().warning(event.type.replace(".", " "), **facts)
