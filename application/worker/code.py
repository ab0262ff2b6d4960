"""What a worker needs of users' code, and what that code is handed."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Protocol

from ...domain.failures import Error
from ...domain.plan import Plan
from ...domain.values import Json, JsonObject, copy
from ...projections.fold import Fold
from ...projections.results import Result, Results, source_result
from ...projections.views import View
from ..logs import logger


class Context(Mapping[str, Any]):
    """What a task sees: a read-only mapping of its context, and facts about this attempt.

    Each value that is read is a copy, so changing it changes nothing for any other task.
    """

    def __init__(self, fold: Fold, task: str, attempt: int) -> None:
        self.run_id = fold.id
        self.task = task
        self.attempt = attempt
        """The number of this attempt, from 1."""
        # A body may look from another thread, so only what never changes again is kept.
        self._run = fold.run
        self._view: View = fold.contexts.seen_by(task)
        self._tasks, self._sources = fold.tasks, fold.contexts.sources(task)
        self._narrowed = fold.plan.nodes[task].definition.results_from

    @cached_property
    def results(self) -> Mapping[str, Result[Any]]:
        """Map each dependency that had ended, or each in `results_from`, to its result."""
        return Results(self._tasks, self._sources if self._narrowed is None else self._narrowed)

    @property
    def idempotency_key(self) -> str:
        """Return a key for other services that is the same in every attempt of this task."""
        return self._run.idempotency_key(self.task)

    @cached_property
    def log(self) -> Any:
        """Return a structlog logger that carries the run, the task and the attempt."""
        return logger(run=self.run_id, task=self.task, attempt=self.attempt)

    def __getitem__(self, key: str) -> Any:
        return copy(self._view.writes[key].value)

    def __contains__(self, key: object) -> bool:
        return key in self._view.writes

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._view.in_order())

    def __len__(self) -> int:
        return len(self._view.writes)

    def __repr__(self) -> str:
        return f"Context({self._view.to_json()!r})"


def whole(context: Context) -> JsonObject:
    """Return a copy of all of a context."""
    return context._view.to_json()


def result_from(context: Context, task: str) -> Result[Any]:
    """Return what `args_from` passes for a dependency, whether or not it had ended."""
    return source_result(context._tasks, context._sources, task)


class AttemptError(Exception):
    """Carries the failure of an attempt, with the names of its exception's classes."""

    def __init__(self, error: Error, classes: tuple[str, ...] = ()) -> None:
        super().__init__(error)
        self.error = error
        self.classes = classes


class Body(Protocol):
    """What a task executes."""

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the result, or raise `AttemptError`. Cancelling it interrupts the work."""


class Callback(Protocol):
    """An `on_success` or `on_failure` function."""

    async def __call__(self, context: Context, outcome: Result[Any]) -> None:
        """Call it, or raise `AttemptError`."""


class Code(Protocol):
    """One workflow, as the worker's own files give it."""

    @property
    def plan(self) -> Plan:
        """Return the definition that new runs pin."""

    @property
    def bodies(self) -> Mapping[str, Body]:
        """Return the bodies by task."""

    @property
    def callbacks(self) -> Mapping[tuple[str, str], Callback]:
        """Return the callbacks by task, and `on_success` or `on_failure`."""
