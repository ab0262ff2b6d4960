"""What a task's body is handed: its context, and the results of its dependencies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

from ..errors import TaskError
from ..failures import UPSTREAM_PENDING, UPSTREAM_SKIPPED, Error
from ..statuses import TaskStatus
from ..values import copy
from .task import Task

T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Result(Generic[T_co]):
    """How a dependency ended: with a `value`, or with an `error`."""

    value: T_co | None = None
    error: Error | None = None

    @property
    def ok(self) -> bool:
        """Tell whether the dependency completed."""
        return self.error is None

    def unwrap(self) -> T_co:
        """Return the value, or fail this task with the dependency's error."""
        if self.error:
            raise TaskError(self.error.code, self.error.message)
        return cast("T_co", self.value)


def result_of(task: Task) -> Result[Any]:
    """Return the result of a task that has ended, with a value of the caller's own."""
    if task.status is TaskStatus.SKIPPED:
        return Result(error=Error(UPSTREAM_SKIPPED, f'task "{task.id}" was skipped'))
    return Result(copy(task.result), task.error)


def source_result(tasks: Mapping[str, Task], sources: Sequence[str], name: str) -> Result[Any]:
    """Return what `args_from` passes for a dependency, which may not be among the ended ones."""
    if name in sources:
        return result_of(tasks[name])
    return Result(error=Error(UPSTREAM_PENDING, f'task "{name}" had not ended'))


class Results(Mapping[str, Result[Any]]):
    """The results of the dependencies that had ended when a task became ready.

    Ended tasks never change, so a body may read this from any thread while the run goes on.
    """

    def __init__(self, tasks: Mapping[str, Task], names: Sequence[str]) -> None:
        self._tasks = {name: tasks[name] for name in names}

    def __getitem__(self, name: str) -> Result[Any]:
        return result_of(self._tasks[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __repr__(self) -> str:
        return repr(dict(self))
