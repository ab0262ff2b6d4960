"""A run's events, folded: its aggregates, its readiness and its contexts."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property
from itertools import compress, islice
from typing import Any

from ..aggregate import EVENT_TYPES, Aggregate, Stream
from ..definitions.graph import TaskNode
from ..definitions.limits import Limit
from ..definitions.plan import Plan
from ..definitions.steps import StepKind
from ..definitions.task_names import compensation_name, element_name, split_task_name
from ..errors import HistoryError, NotFoundError
from ..events import StoredEvent
from ..statuses import RUN_ENDED, RunStatus, TaskStatus
from ..stream import StreamState
from ..values import Json, JsonObject, decode
from ..wording import QUOTED_NAME_WIDTH, count, quote, suggestion
from .contexts import Contexts
from .joins import DependencyCounts
from .journal import Entry, OutcomeEntry
from .readiness import MapProgress, Progress, Readiness
from .run import WorkflowRun
from .steps import NO_STEPS, Steps
from .task import Task

_MAX_HINTED_STEPS = 1000
_PENDING = RunStatus.PENDING  # Looking a member up in an enum shows in every commit.


class _Tasks(dict[str, Task]):
    """A run's tasks by name. A task that has no event yet is made when it is asked for."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def __missing__(self, name: str) -> Task:
        task = self[name] = Task.initial(name, self._stream)
        return task


class FoldedRun(StreamState):
    """All that the decision knows of a run. `RunState` is the copy of it that users get."""

    plan: Plan
    """The plan in effect. `follow` must set it before the first stored event is applied."""
    nodes: Mapping[str, TaskNode]
    """Indexing gives the node of any task: declared, an element, a compensation or a step."""

    def __init__(self, run_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(run_id, audit_key)
        self.run = self._root = self._new(WorkflowRun, run_id)
        self.tasks: dict[str, Task] = _Tasks(self._weak_self)
        """The declared tasks, their elements, their compensations and their steps, by name."""
        self.steps = NO_STEPS
        self._contexts: Contexts | None = None
        self._compensable: list[str] | None = None
        self._first_plan: Plan | None = None
        """Set only once the run has been migrated."""
        self._migrations = self.run.migrations
        """The migrations that `plan` and `readiness` reflect."""

    @cached_property
    def readiness(self) -> Readiness:
        """Return the indexes of the tasks. A process that only creates the run never needs them."""
        return Readiness()

    @property
    def first_plan(self) -> Plan:
        """Return the plan that the run's first event pins."""
        return self._first_plan or self.plan

    @property
    def contexts(self) -> Contexts:
        """Return the contexts of the run's tasks."""
        # A debounced run's input changes, and with it all contexts.
        if self._contexts is None or self._contexts.created is not self.run.created:
            self._contexts = Contexts(self.plan, self.run.created, self.tasks)
        return self._contexts

    @property
    def compensable(self) -> list[str]:
        """Return the tasks to compensate, in that order. All tasks must have ended."""
        if self._compensable is None:
            self._compensable = []
            for node in self.plan.compensated:
                tasks = self.elements(node) if node.element else [self.tasks[node.name]]
                self._compensable += (
                    task.id for task in reversed(tasks) if _needs_compensation(node, task)
                )
        return self._compensable

    @property
    def compensations(self) -> Progress:
        """Return how far the run's compensations have come."""
        return self.readiness.compensations

    def follow(self, plan: Plan) -> None:
        """Take on a plan."""
        self.plan = plan
        self.nodes = plan.nodes
        if plan.is_durable:
            if self.steps is NO_STEPS:
                self.steps = Steps()
            self.steps.nodes.plan = plan
            self.nodes = self.steps.nodes

    def required_format(self) -> int:
        """Return the format of the events, or of the definition if that is higher."""
        return max(self.format, self.plan.format)

    def plan_at(self, position: int) -> Plan:
        """Return the plan that was in effect at a position."""
        later_plans = [plan for since, plan in self.run.migrations if since <= position]
        return later_plans[-1] if later_plans else self.first_plan

    def undo(self) -> None:
        """Discard the pending events, and all that they changed."""
        before = self.previous.get(self.run)
        if before and before["migrations"] != self._migrations:
            # The tasks' events may be of either plan, so the indexes cannot follow them back.
            for aggregate, attributes in self.previous.items():
                vars(aggregate).update(attributes)
            self.previous = {}
            self._change_plan()
        super().undo()
        for step in self.steps.forget_after(self.position):
            del self.tasks[step]

    def node(self, name: str) -> TaskNode:
        """Return the node of a task that a user named, or raise `NotFoundError`."""
        if self.plan.is_durable and isinstance(name, str) and not self.plan.nodes.has(name):
            return self._step_node(name)
        node = self.plan.node(name)
        declared, index, _ = split_task_name(name)
        if index is None or not self.tasks[declared].decided_position or self.tasks[name].version:
            return node
        items = self.map_items(declared)
        size = len(items) if isinstance(items, list) else 0
        if index >= size:
            raise NotFoundError(
                f'there is no task {quote(name)}: "{declared}" has '
                f"{count(size, 'element')}, counted from 0."
            )
        return node

    def dependency_counts(self, task: str) -> DependencyCounts:
        """Return how many of a task's dependencies have ended and completed."""
        return self.readiness.dependency_counts[task]

    def ended_dependencies(self, node: TaskNode) -> list[str] | None:
        """Return the dependencies of a task that have ended, or None if all of them have."""
        needs = node.definition.needs
        if self.readiness.dependency_counts[node.name].ended == len(needs):
            return None
        return [name for name in needs if self.tasks[name].has_ended]

    def map_progress(self, task: str) -> MapProgress:
        """Return how far the elements of a task with `for_each` have come."""
        return self.readiness.maps[task]

    def map_items(self, task: str) -> Json:
        """Return the value that a task's `for_each` names, which may be `MISSING` or no list."""
        return self.facts(task).value(self.nodes[task].definition.for_each or "")

    def facts(self, task: str) -> "TaskFacts":
        """Return what a task's rule may look at."""
        return TaskFacts(self, task)

    def tasks_of(self, node: TaskNode) -> list[Task]:
        """Return a declared task, and then its elements, steps and compensations with events."""
        tasks = [self.tasks[node.name]]
        if node.element:
            tasks += self.elements(node)
        compensations = []
        if node.compensation:
            compensations = self._with_events([compensation_name(task.id) for task in tasks])
        return self.with_steps(tasks) + compensations

    def with_steps(self, tasks: list[Task]) -> list[Task]:
        """Return some tasks, each followed by its steps."""
        if not self.steps:
            return tasks
        return [one for task in tasks for one in (task, *self.steps.of(task.id))]

    def function_of(self, step: Task) -> Task:
        """Return the durable function that called a step."""
        return self.tasks[self.steps.journal_of[step.id].function]

    def declared_name(self, name: str) -> str:
        """Return the declared task that any task belongs to."""
        declared, _, _ = split_task_name(self.plan.function_of(name) or name)
        return declared

    def code_name(self, name: str) -> str:
        """Return the body that a worker must have for a task. A step comes with its function."""
        return self.nodes[self.plan.function_of(name) or name].name

    def is_suspended(self, task: Task) -> bool:
        """Return whether a task is a durable function that waits, and is on no worker."""
        is_off_workers = task.status is TaskStatus.RUNNING and not task.worker
        return is_off_workers and self.nodes[task.id].is_durable

    def is_dormant(self) -> bool:
        """Return whether the run has steps, and nothing for any worker to do."""
        return not self.readiness.on_workers and bool(self.steps) and not self.queues_with_work()

    def is_unwinding(self) -> bool:
        """Return whether the run has been cancelled, and a durable function has yet to end."""
        if not self.run.cancelling_position:
            return False
        functions = (self.tasks[name] for name in self.steps.journals)
        return any(function.attempts and not function.has_ended for function in functions)

    def journal_since(self, function: str, count: int) -> list[Entry]:
        """Return a journal after its first entries, but for the outcomes of reopened steps."""
        return [
            entry
            for entry in self.steps.journal(function).entries[count:]
            if type(entry) is not OutcomeEntry
            or self.tasks[entry.step].ended_position == entry.position
        ]

    def signal_schema(self, signal: str) -> JsonObject | None:
        """Return the schema of a signal's payload, as far as a task or a step has given one."""
        definition = self.steps.latest_definition(signal, StepKind.SIGNAL)
        if signal in self.plan.signals or not definition:
            return self.plan.signal_schema(signal)
        wait = definition["wait_for"]
        return wait.get("schema") if isinstance(wait, dict) else None

    def all_tasks(self) -> Iterator[Task]:
        """Yield all tasks, with their parts, in an order that only the events decide."""
        for node in self.plan.order:
            yield from self.tasks_of(node)

    def all_ended(self) -> bool:
        """Return whether every declared task has ended."""
        return self.readiness.ended_count == len(self.plan.nodes)

    def statuses(self) -> dict[str, TaskStatus]:
        """Return the status of every declared task."""
        return {name: self.tasks[name].status for name in self.plan.nodes}

    def task_waiting_for(self, signal: str) -> Task | None:
        """Return the task that has waited longest for a signal."""
        name = self.readiness.longest_waiting(signal)
        return self.tasks[name] if name else None

    def awaits(self, task: str, signal: str) -> bool:
        """Return whether a task is waiting for a signal."""
        is_waiting = task in self.readiness.wait_positions
        return is_waiting and self.nodes[task].definition.signal == signal

    def waiting_tasks(self) -> list[Task]:
        """Return the tasks that wait for a signal, those that have waited longest first."""
        tasks = [self.tasks[name] for name in self.readiness.wait_positions]
        return sorted(tasks, key=lambda task: task.started_position)

    def running_children(self) -> list[str]:
        """Return the ids of the child runs that tasks are waiting for."""
        running = (self.tasks[name] for name in self.readiness.with_children)
        return [task.child for task in running if task.child]

    def running_on(self, worker: str) -> list[Task]:
        """Return the tasks that a worker is running."""
        running = (self.tasks[name] for name in self.readiness.on_workers)
        return [task for task in running if task.worker == worker]

    def queues_with_work(self) -> set[str]:
        """Return the queues whose workers could do something for the run, given a free slot."""
        status = self.run.status
        if status is None or status is _PENDING:
            return {""} if status and not self.run.is_held else set()
        enqueued = self.readiness.enqueued
        return set(compress(enqueued, enqueued.values()))

    def awaited_limit(self, task: str) -> Limit:
        """Return the limit that a blocked task waits for."""
        return self.nodes[task].limits[len(self.tasks[task].claims) - 1]

    def has_interruptions_left(self, task: str) -> bool:
        """Return whether a task would begin again at no cost if its attempt were interrupted."""
        is_counted = self.tasks[task].setbacks.interruptions < self.nodes[task].interruptions
        return is_counted or self.has_progressed(task)

    def has_progressed(self, task: str) -> bool:
        """Return whether a task is a durable function whose steps have moved in this attempt."""
        journal = self.steps.journals.get(task)
        return journal is not None and journal.has_moved_since(self.tasks[task].started_position)

    def can_expire(self) -> bool:
        """Return whether the run's timeout still applies. It does not cut compensations short."""
        if (
            self.run.status in RUN_ENDED
            or self.run.expired_position
            or self.run.cancelling_position
        ):
            return False
        return not (self.compensations.under_way or self.compensations.ended)

    def wake_time(self, name: str) -> datetime | None:
        """Return when a task's timer is due or, if `name` is empty, the run's."""
        if not name and self.run.not_before:
            return self.run.not_before if self.run.status is RunStatus.PENDING else None
        if not name:
            return self.run.due if self.can_expire() else None
        task = self.tasks[name]
        if task.status is TaskStatus.READY and self.run.status is RunStatus.PAUSED:
            return None  # No retry starts during a pause. The resume sets the timer again.
        return task.due

    def elements(self, node: TaskNode) -> list[Task]:
        """Return those elements of a task with `for_each` that have events."""
        size = self.map_progress(node.name).size
        return self._with_events([element_name(node.name, index) for index in range(size)])

    def _step_node(self, name: str) -> TaskNode:
        if name not in self.steps.journal_of:
            hint = suggestion(
                name, [*self.plan.nodes, *islice(self.steps.journal_of, _MAX_HINTED_STEPS)]
            )
            raise NotFoundError(
                f"run {self.id} has no task or step {quote(name, QUOTED_NAME_WIDTH)}.{hint}"
            )
        return self.nodes[name]

    def _with_events(self, names: list[str]) -> list[Task]:
        tasks = map(self.tasks.get, names)
        return [task for task in tasks if task and task.version]

    def _aggregate(self, name: str) -> Aggregate:
        return self.tasks[name] if name else self.run

    def _on_change(self, aggregate: Aggregate, previous_status: Any) -> None:
        if type(aggregate) is Task:
            if self.plan.is_durable:
                self.steps.note(aggregate, previous_status)
            self.readiness.move(aggregate, self.nodes[aggregate.id], previous_status)
        elif self.run.migrations is not self._migrations:
            self._change_plan()

    def _change_plan(self) -> None:
        """Take on the plan of the latest migration, and index the tasks by that."""
        self._first_plan = self.first_plan
        self._migrations = self.run.migrations
        self.follow(self._migrations[-1][1] if self._migrations else self._first_plan)
        self._contexts = None
        self._compensable = None
        self.readiness = Readiness()
        for task in sorted(self.tasks.values(), key=lambda task: task.decided_position):
            if task.version:
                self.readiness.move(task, self.nodes[task.id], TaskStatus.PENDING)
            elif not self.plan.nodes.has(task.id) and task not in self.previous:
                del self.tasks[task.id]

    def _on_undo(self, aggregate: Aggregate, undone_status: Any) -> None:
        if not isinstance(aggregate, Task):
            return
        node = self.nodes[aggregate.id]
        self.steps.note_status(aggregate)
        self.readiness.move(aggregate, node, undone_status)
        if aggregate.status is TaskStatus.ENQUEUED and not node.is_inline:
            # It was taken from the front of its queue.
            self.readiness.enqueued[node.queue].move_to_end(aggregate.id, last=False)
        declared, index, compensates = split_task_name(aggregate.id)
        if not compensates:
            self._compensable = None
        if progress := self.readiness.maps.get(declared):
            progress.next_index = min(progress.next_index, index or 0)
        if self._contexts:
            self._contexts.forget(aggregate.id)

    def _describe_damage(self, event: StoredEvent, error: Exception) -> str:
        if event.type in EVENT_TYPES and event.task:
            plan = self.plan
            if not (plan.nodes.has(event.task) or plan.function_of(event.task)):
                return f"the workflow has no task {quote(event.task)}"
        return super()._describe_damage(event, error)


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
        _, value = self._state.contexts.seen_by(self._task).find(key)
        return value


def _needs_compensation(node: TaskNode, task: Task) -> bool:
    if task.status is TaskStatus.COMPLETED:
        return True
    compensation = node.definition.compensate
    return bool(compensation and compensation.also_if_failed and task.attempts)


def pinned_digest(first: StoredEvent) -> str:
    """Return the digest of the definition that a run's first event pins."""
    try:
        digest: Any = decode(first.data)["definition"]
    except (KeyError, TypeError, ValueError):
        digest = None
    if first.type != WorkflowRun.Created.TOPIC or not isinstance(digest, str):
        raise HistoryError("the history does not begin with a whole run.created event.", 1)
    return digest
