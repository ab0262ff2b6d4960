"""The results of a task's dependencies, as the task's body sees them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
        """Return whether the dependency completed."""
        return self.error is None

    def unwrap(self) -> T_co:
        """Return the value, or fail this task with the dependency's error."""
        if self.error:
            raise TaskError(self.error.code, self.error.message)
        return cast("T_co", self.value)


def result_of(task: Task) -> Result[Any]:
    """Return the result of a task that has ended. The value is shared with the task."""
    if task.status is TaskStatus.SKIPPED:
        return Result(error=Error(UPSTREAM_SKIPPED, f'task "{task.id}" was skipped'))
    return Result(task.result, task.error)


def pending_result(name: str) -> Result[Any]:
    """Return the result that stands for a dependency which had not ended."""
    return Result(error=Error(UPSTREAM_PENDING, f'task "{name}" had not ended'))


def copy_result(result: Result[Any]) -> Result[Any]:
    """Return a result whose value the caller is free to change."""
    return Result(copy(result.value), result.error)


def source_result(tasks: Mapping[str, Task], ended: Sequence[str], name: str) -> Result[Any]:
    """Return what `args_from` passes for a dependency, which need not be among the `ended`."""
    if name not in ended:
        return pending_result(name)
    return copy_result(result_of(tasks[name]))


class Results(Mapping[str, Result[Any]]):
    """The results of the dependencies that had ended when a task became ready.

    Ended tasks never change, so a body may read this from any thread while the run goes on. Each
    read returns a copy.
    """

    def __init__(self, names: Iterable[str], look_up: Callable[[str], Result[Any]]) -> None:
        self._names = dict.fromkeys(names)
        self._look_up = look_up

    def __getitem__(self, name: str) -> Result[Any]:
        if name not in self._names:
            raise KeyError(name)
        return copy_result(self._look_up(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))
