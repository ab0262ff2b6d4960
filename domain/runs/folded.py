"""What the decision may know of a run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..aggregate import Journal
from ..definitions.plan import Plan, TaskNode
from ..definitions.rules import Facts
from .joins import DependencyCounts
from .run import WorkflowRun
from .task import Task

COMPENSATIONS = ""
"""The name of the spread of a run's compensations, which no task can have."""


@dataclass(slots=True)
class MapProgress:
    """How far the elements of one task have come, or the compensations of a run."""

    under_way: int = 0
    ended: int = 0
    size: int = 0
    """No element from this index on has an event."""
    cursor: tuple[int, int] = (0, 0)
    """A hint: in the attempt that began at this position, all below this index have begun."""


class Folded(Journal, Protocol):
    """A run's events so far, folded. Recording an event brings all of it up to date."""

    plan: Plan
    run: WorkflowRun

    @property
    def tasks(self) -> Mapping[str, Task]:
        """Return the tasks by name, with their elements and compensations."""

    @property
    def compensable(self) -> Sequence[str]:
        """Return, once all tasks have ended, those that can be compensated, in that order."""

    def dependency_counts(self, task: str) -> DependencyCounts:
        """Return how far a task's dependencies have come."""

    def map_progress(self, task: str) -> MapProgress:
        """Return how far a task's elements have come, or the `COMPENSATIONS`."""

    def facts(self, task: str) -> Facts:
        """Return what a task's rule may look at."""

    def all_ended(self) -> bool:
        """Tell whether every task of the workflow has ended."""

    def members(self, node: TaskNode) -> Iterator[Task]:
        """Yield a task, and then those of its elements and compensations that have an event."""

    def waiter(self, signal: str) -> Task | None:
        """Return the task that has waited longest for a signal."""
