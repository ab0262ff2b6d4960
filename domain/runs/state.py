"""A run's events, folded: its aggregates, its readiness and its contexts."""

from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from typing import Any

from ..aggregate import EVENT_TYPES, Lifecycle, Transition
from ..definitions.plan import Plan, TaskNode, compensation_name, element_name, split_task_name
from ..errors import HistoryError, NotFoundError
from ..events import StoredEvent
from ..statuses import TaskStatus
from ..stream import Folding
from ..values import Json, JsonObject, decode
from ..wording import count, quote
from .contexts import Contexts
from .folded import MapProgress
from .joins import DependencyCounts
from .readiness import Readiness
from .run import WorkflowRun
from .task import Task


class Tasks(dict[str, Task]):
    """A run's tasks by name. One that no event has touched is made when it is asked for."""

    def __missing__(self, name: str) -> Task:
        task = self[name] = Task.blank(name)
        return task


class FoldedRun(Folding):
    """The state of one run after `position` events. `plan` must be set before the first."""

    plan: Plan

    def __init__(self, run_id: str) -> None:
        super().__init__(run_id)
        self.run = WorkflowRun.blank(run_id)
        self.tasks = Tasks()
        self.readiness = Readiness()

    @cached_property
    def contexts(self) -> Contexts:
        """Return the contexts of the run's tasks."""
        return Contexts(self.plan, self.run.created, self.tasks)

    def node(self, name: str) -> TaskNode:
        """Return the task that a user named, or raise `NotFoundError`."""
        node = self.plan.node(name)
        declared, index, _ = split_task_name(name)
        if index is None or not self.tasks[declared].decided_position or self.tasks[name].version:
            return node
        items = self.facts(declared).value(self.plan.nodes[declared].definition.for_each or "")
        if index >= (size := len(items) if isinstance(items, list) else 0):
            has = f"{count(size, 'element')}, counted from 0"
            raise NotFoundError(f'there is no task {quote(name)}: "{declared}" has {has}.')
        return node

    def dependency_counts(self, task: str) -> DependencyCounts:
        """Return how far a task's dependencies have come."""
        return self.readiness.tallies[task]

    @cached_property
    def compensable(self) -> list[str]:
        """Return, once all tasks have ended, those that can be compensated, in that order."""
        return [
            task.id
            for node in self.plan.compensated
            for task in reversed(self._elements(node) if node.element else [self.tasks[node.name]])
            if task.status is TaskStatus.COMPLETED
        ]

    def map_progress(self, task: str) -> MapProgress:
        """Return how far a task's elements have come, or the `COMPENSATIONS`."""
        return self.readiness.spreads[task]

    def members(self, node: TaskNode) -> Iterator[Task]:
        """Yield a task, and then those of its elements and compensations that have an event."""
        done = [self.tasks[node.name], *(self._elements(node) if node.element else ())]
        yield from done
        for task in done if node.compensation else ():
            if (undoing := self.tasks.get(compensation_name(task.id))) and undoing.version:
                yield undoing

    def waiter(self, signal: str) -> Task | None:
        """Return the task that has waited longest for a signal."""
        nodes = ((name, self.plan.nodes[name]) for name in self.readiness.running)
        names = (
            name for name, one in nodes if one.definition.wait_for == signal and not one.element
        )
        return min(
            map(self.tasks.__getitem__, names), key=lambda task: task.started_position, default=None
        )

    def _elements(self, node: TaskNode) -> list[Task]:
        names = (
            element_name(node.name, index) for index in range(self.map_progress(node.name).size)
        )
        return [task for name in names if (task := self.tasks.get(name)) and task.version]

    def facts(self, task: str) -> "TaskFacts":
        """Return what a task's rule may look at."""
        return TaskFacts(self, task)

    def all_ended(self) -> bool:
        """Tell whether every task of the workflow has ended."""
        return self.readiness.ended == len(self.plan.nodes)

    def statuses(self) -> dict[str, TaskStatus]:
        """Return the status of every task."""
        return {name: self.tasks[name].status for name in self.plan.nodes}

    def running_children(self) -> list[str]:
        """Return the child runs that tasks are waiting for."""
        return [child for name in self.readiness.running if (child := self.tasks[name].child)]

    def running_on(self, worker: str) -> list[Task]:
        """Return the tasks that a worker is running."""
        running = (self.tasks[name] for name in self.readiness.running)
        return [task for task in running if task.worker == worker]

    def happen(self, kind: type[Transition], name: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to a task or else to the run."""
        aggregate: Lifecycle = self.tasks[name] if name else self.run
        old, position = aggregate.status, self.position + 1
        kind(name or self.id, aggregate.version + 1, time, position, **data).mutate(aggregate)
        if name:
            self.readiness.move(name, self.plan.nodes[name], old, aggregate.status)
        self.position, self.time = position, time

    def _cause(self, kind: str, name: str, error: Exception) -> str:
        if kind in EVENT_TYPES and name and not self.plan.nodes.has(name):
            return f"the workflow has no task {quote(name)}"
        return super()._cause(kind, name, error)


class TaskFacts:
    """The statuses and the context that one task's rule is evaluated on."""

    def __init__(self, state: FoldedRun, task: str) -> None:
        self._state = state
        self._task = task

    def status(self, task: str) -> TaskStatus:
        """Return how a dependency ended."""
        return self._state.tasks[task].status

    def value(self, key: str) -> Json:
        """Return the context's value at a key or path, or `MISSING`."""
        return self._state.contexts.seen_by(self._task).find(key)[1]


def pinned_digest(first: StoredEvent) -> str:
    """Return the digest that a run's first event pins."""
    try:
        digest: Any = decode(first.data)["definition"]
    except (KeyError, TypeError, ValueError):
        digest = None
    if first.type != "run.created" or not isinstance(digest, str):
        raise HistoryError("the history does not begin with a whole run.created event.", 1)
    return digest
