"""Indexes of a run's tasks by status. An event costs them only the edges of its own task."""

import heapq
from collections import OrderedDict, defaultdict
from dataclasses import dataclass, field

from ..definitions.graph import TaskNode
from ..definitions.task_names import split_task_name
from ..statuses import TASK_ENDED, TaskStatus
from ..values import encode
from .joins import DependencyCounts
from .task import Task

# Looking a member up in an enum is slow enough to show in every event.
_ENQUEUED = TaskStatus.ENQUEUED
_RUNNING = TaskStatus.RUNNING
_COMPLETED = TaskStatus.COMPLETED
_FAILED = TaskStatus.FAILED


@dataclass(slots=True)
class Progress:
    """How many tasks of a group are under way, and how many have ended."""

    under_way: int = 0
    ended: int = 0

    def count(self, status: TaskStatus, step: int) -> None:
        """Add `step` to the count of a status."""
        if status in TASK_ENDED:
            self.ended += step
        elif status is not TaskStatus.PENDING:
            self.under_way += step


@dataclass(slots=True)
class MapProgress(Progress):
    """How far the elements of a task with `for_each` have come."""

    size: int = 0
    """No element from this index on has an event."""
    next_index: int = 0
    """A hint: in the attempt that began at `attempt_position`, all elements below have begun."""
    attempt_position: int = 0
    failed: set[str] = field(default_factory=set)
    """The names of the elements that have failed."""
    result_sizes: dict[str, int] = field(default_factory=dict)
    """The length as JSON of each completed element's result."""
    total_result_size: int = 0


class Readiness:
    """Counts each task's ended dependencies, and lists the tasks that are under way."""

    def __init__(self) -> None:
        self.dependency_counts: defaultdict[str, DependencyCounts] = defaultdict(DependencyCounts)
        # A plain dict gets slow to take from the front of, once many keys have been taken.
        self.enqueued: defaultdict[str, OrderedDict[str, None]] = defaultdict(OrderedDict)
        """The names of the enqueued tasks, in order, by queue."""
        self.running: dict[str, None] = {}
        self.on_workers: dict[str, None] = {}
        """Those of the running tasks that a worker has."""
        self.with_children: dict[str, None] = {}
        """Those of the running tasks that wait for a child run."""
        self.wait_positions: dict[str, int] = {}
        """Where each task that is waiting for a signal started."""
        self._waits: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
        """By signal, a heap of the waits by where they started. Some of them may have ended."""
        self.ended_count = 0
        """How many declared tasks have ended. Elements, compensations and steps do not count."""
        self.maps: defaultdict[str, MapProgress] = defaultdict(MapProgress)
        self.compensations = Progress()

    def longest_waiting(self, signal: str) -> str | None:
        """Return the name of the task that has waited longest for a signal."""
        waits = self._waits.get(signal)
        while waits:
            started_position, name = waits[0]
            if self.wait_positions.get(name) == started_position:
                return name
            heapq.heappop(waits)
        return None

    def move(self, task: Task, node: TaskNode, old: TaskStatus) -> None:
        """Note a task's change of status. Moving it back undoes that exactly."""
        name = task.id
        new = task.status
        if old is _ENQUEUED:
            if new is _ENQUEUED:
                return  # It keeps its place in the queue.
            if not node.is_inline:
                del self.enqueued[node.queue][name]
        elif old is _RUNNING:
            del self.running[name]
            self.on_workers.pop(name, None)
            self.with_children.pop(name, None)
            self.wait_positions.pop(name, None)
        elif old in TASK_ENDED and node.is_declared:
            self._count_ended(node, old, -1)

        if new is _ENQUEUED:
            if not node.is_inline:
                self.enqueued[node.queue][name] = None
        elif new is _RUNNING:
            self.running[name] = None
            if task.worker:
                self.on_workers[name] = None
            elif task.child:
                self.with_children[name] = None
            elif node.definition.signal and not node.element:
                self.wait_positions[name] = task.started_position
                heapq.heappush(self._waits[node.definition.signal], (task.started_position, name))
        elif new in TASK_ENDED and node.is_declared:
            self._count_ended(node, new, 1)

        if node.owner:
            progress = self.compensations
            if node is node.owner.element:
                progress = self._move_element(task, node, old)
            progress.count(old, -1)
            progress.count(new, 1)

    def _move_element(self, task: Task, node: TaskNode, old: TaskStatus) -> MapProgress:
        element = task.id
        new = task.status
        progress = self.maps[node.name]
        if old is TaskStatus.PENDING:
            index = split_task_name(element)[1] or 0
            progress.size = max(progress.size, index + 1)
        if new is _FAILED:
            progress.failed.add(element)
        elif old is _FAILED:
            progress.failed.discard(element)
        if old is _COMPLETED:
            progress.total_result_size -= progress.result_sizes.pop(element)
        if new is _COMPLETED:
            progress.result_sizes[element] = len(encode(task.result))
            progress.total_result_size += progress.result_sizes[element]
        return progress

    def _count_ended(self, node: TaskNode, status: TaskStatus, step: int) -> None:
        self.ended_count += step
        for dependant in node.dependants:
            counts = self.dependency_counts[dependant.name]
            counts.ended += step
            if status is _COMPLETED:
                counts.completed += step
            if node.name in dependant.awaited:
                counts.awaited_ended += step
