"""What follows a stored outcome and changes nothing: users' callbacks, and log lines."""

from operator import attrgetter
from typing import Any

from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.runs.results import Result
from ...domain.runs.state import FoldedRun
from ...domain.values import decode, decode_data
from ..background import BackgroundTasks
from ..code.bodies import AttemptError, Callback
from ..code.context import Context
from ..code.registry import CodeRegistry, ServedWorkflow
from ..code.resources import WorkerResources, current_resources
from ..logs import logger
from ..ports.event_store import Commit

_CALLBACK_KEYS = {
    "task.completed": "on_success",
    "task.retrying": "on_failure",
    "task.failed": "on_failure",
}
_FAILURES = frozenset(
    {"task.interrupted", "task.retrying", "task.failed", "run.failed", "run.paused"}
)
_TYPE_OF = attrgetter("type")


class PostCommitHooks:
    """Observes the commits of a worker's process."""

    def __init__(self, worker: str, code: CodeRegistry, resources: WorkerResources) -> None:
        self._worker = worker
        self._code = code
        self._resources = resources
        self.logs_failures = False
        self.callbacks = BackgroundTasks()
        """The callbacks that are running."""

    def __call__(self, state: FoldedRun, commit: Commit) -> None:
        """Start the callbacks that a commit calls for, and log its failures."""
        plan = state.plan
        workflow = self._code.definitions.get(plan.digest) or self._code.workflows.get(plan.name)
        if workflow is None:
            return
        if not workflow.callbacks and _FAILURES.isdisjoint(map(_TYPE_OF, commit.events)):
            return
        for event in commit.events:
            if event.actor != self._worker:  # Workers that share a process see all its commits.
                continue
            if self.logs_failures and event.type in _FAILURES:
                _log_failure(state, event)
            if workflow.callbacks and event.type in _CALLBACK_KEYS:
                self._start_callback(workflow, state, event)

    def _start_callback(
        self, workflow: ServedWorkflow, state: FoldedRun, event: StoredEvent
    ) -> None:
        node = state.nodes[event.task]
        callback = workflow.callbacks.get((node.name, _CALLBACK_KEYS[event.type]))
        if callback is None or node.element:  # A map's callbacks are for its elements.
            return
        if state.tasks[event.task].call:  # A step may have the name of a task.
            return
        data = decode_data(event.data)
        error = Error(**data["error"]) if "error" in data else None
        context = Context(state, event.task, _attempt_number(state, event.task, data["started"]))
        outcome = Result(data.get("result"), error)
        self.callbacks.start(_call(callback, context, outcome, self._resources))


def _attempt_number(state: FoldedRun, name: str, started_position: int) -> int:
    """Return an ended attempt's number. The same commit may have started the next attempt."""
    task = state.tasks[name]
    return task.attempts if task.started_position == started_position else task.attempts - 1


async def _call(
    callback: Callback, context: Context, outcome: Result[Any], resources: WorkerResources
) -> None:
    current_resources.set(resources)
    try:
        await callback(context, outcome)
    except AttemptError as failure:
        error = failure.error
        context.log.error("a callback failed", error=str(error), exception=error.traceback or "")


def _log_failure(state: FoldedRun, event: StoredEvent) -> None:
    data = decode(event.data)
    fields: dict[str, Any] = {"run": state.id, "workflow": state.plan.name}
    if event.task:
        fields["task"] = event.task
        fields["attempt"] = _attempt_number(state, event.task, data["started"])
    if "error" in data:
        fields["error"] = str(Error(**data["error"]))
    logger().warning(event.type.replace(".", " "), **fields)
