"""The `Context` that a task's body receives."""

import sys
from collections.abc import Iterator, Mapping
from copy import copy as shallow_copy
from functools import cached_property
from typing import Any

from ...domain.runs.results import Result
from ...domain.runs.state import FoldedRun
from ...domain.values import JsonObject, copy
from ..logs import logger
from ..output.task_logger import TaskLogger
from .control import AttemptControl
from .facades import unwrap
from .inputs import LocalInputs, RemoteInputs, TaskInputs


class Context(Mapping[str, Any]):
    """A read-only mapping of a task's context, with details of the current attempt.

    Each value that is read is a copy, so changing it does not affect any other task.
    """

    def __init__(
        self, state: FoldedRun, task: str, attempt: int, control: AttemptControl | None = None
    ) -> None:
        self.run_id = state.id
        self.task = task
        self.attempt = attempt
        """The number of this attempt. The first is 1."""
        self.__wakeline__: TaskInputs = LocalInputs(state, task)
        self.__wakeline__.control = control

    @cached_property
    def results(self) -> Mapping[str, Result[Any]]:
        """Map each dependency that had ended, or each in `results_from`, to its result."""
        return self.__wakeline__.results()

    @property
    def idempotency_key(self) -> str:
        """Return a key for other services that is the same in every attempt of this task."""
        return self.__wakeline__.idempotency_key()

    @property
    def workflow(self) -> str:
        """Return the name of the run's workflow."""
        return self.__wakeline__.workflow

    @property
    def headers(self) -> Mapping[str, str]:
        """Return what middleware put on the run, or on its parent, when it was started."""
        return dict(self.__wakeline__.headers)

    @property
    def stopping(self) -> bool:
        """Return whether the body should stop: its worker is stopping, or the attempt is over."""
        control = self.__wakeline__.control
        return control is not None and control.is_stopping

    def checkpoint(self, value: Any) -> None:
        """Keep a JSON value for the task's next attempt. It does not wait for the store."""
        if control := self.__wakeline__.control:
            control.checkpoint(value)

    @property
    def last_checkpoint(self) -> Any:
        """Return the latest checkpoint of the task's earlier attempts, or None."""
        return copy(self.__wakeline__.last_checkpoint)

    @cached_property
    def log(self) -> Any:
        """Return a structlog logger for the attempt. What it logs is also kept with the run."""
        bound = logger(run=self.run_id, task=self.task, attempt=self.attempt)
        control = self.__wakeline__.control
        return TaskLogger(bound, control.output, {}) if control else bound

    def progress(self, done: float, total: float | None = None, message: str | None = None) -> None:
        """Say how far the attempt has come. It does not wait for the store."""
        if control := self.__wakeline__.control:
            control.output.progress(done, total, message)

    def stream(self, value: Any) -> None:
        """Send a JSON value to whoever reads the task's stream. It does not wait for the store."""
        if control := self.__wakeline__.control:
            control.output.stream(value)

    def __getitem__(self, key: str) -> Any:
        return copy(self.__wakeline__.view.entries[key].value)

    def __contains__(self, key: object) -> bool:
        return key in self.__wakeline__.view.entries

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self.__wakeline__.view.in_order())

    def __len__(self) -> int:
        return len(self.__wakeline__.view.entries)

    def __repr__(self) -> str:
        return f"Context({self.__wakeline__.view.to_json()!r})"


class RemoteContext(Context):
    """A context in a child process, made from what `context_to_json` returned."""

    def __init__(self, data: JsonObject, control: AttemptControl | None = None) -> None:
        self.run_id = data["run"]
        self.task = data["task"]
        self.attempt = data["attempt"]
        self.__wakeline__ = RemoteInputs(data["inputs"])
        self.__wakeline__.control = control


def context_with(context: Context, written: JsonObject) -> Context:
    """Return another context of the same attempt, which also has the values that it wrote."""
    inputs = shallow_copy(unwrap(context))
    # No event holds these values yet, and they come after all that any event wrote.
    inputs.view = inputs.view.plus(written, position=sys.maxsize, task=context.task)
    extended = shallow_copy(context)
    extended.__wakeline__ = inputs
    return extended


def context_to_json(context: Context, with_results: bool = True) -> JsonObject:
    """Encode a context for a child process."""
    control = unwrap(context).control
    return {
        "logs": control.output.logs if control else "none",
        "run": context.run_id,
        "task": context.task,
        "attempt": context.attempt,
        "inputs": unwrap(context).to_json(with_results),
    }
