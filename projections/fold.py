"""A run's events, folded: its aggregates, its readiness and its contexts."""

from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import Any

from ..domain.errors import HistoryError
from ..domain.events import NO_HASH, StoredEvent
from ..domain.joins import Tally
from ..domain.lifecycle import TRANSITIONS, Lifecycle, Transition
from ..domain.plan import Plan
from ..domain.run import WorkflowRun
from ..domain.statuses import TaskStatus
from ..domain.task import Task
from ..domain.values import Json, JsonObject, decode
from ..domain.wording import quote
from .context import Contexts
from .readiness import Readiness


class Tasks(dict[str, Task]):
    """A run's tasks by name. One that no event has touched is made when it is asked for."""

    def __missing__(self, name: str) -> Task:
        task = self[name] = Task.blank(name)
        return task


class Fold:
    """The state of one run after `position` events. `plan` must be set before the first."""

    plan: Plan

    def __init__(self, run_id: str) -> None:
        self.id = run_id
        self.run = WorkflowRun.blank(run_id)
        self.tasks = Tasks()
        self.readiness = Readiness()
        self.position = 0
        self.head = NO_HASH
        self.time: datetime | None = None

    @cached_property
    def contexts(self) -> Contexts:
        """Return the contexts of the run's tasks."""
        return Contexts(self.plan, self.run.created, self.tasks)

    def tally(self, task: str) -> Tally:
        """Return how far a task's dependencies have come."""
        return self.readiness.tallies[task]

    def facts(self, task: str) -> "TaskFacts":
        """Return what a task's rule may look at."""
        return TaskFacts(self, task)

    def all_ended(self) -> bool:
        """Tell whether every task has ended."""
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

    def apply(self, events: Iterable[StoredEvent]) -> None:
        """Fold stored events in, or raise `HistoryError` at the first that does not fit."""
        last_time, moment = None, datetime.min
        for position, time, kind, name, _, data, digest in events:
            try:
                if position != self.position + 1:
                    raise HistoryError(f"it is missing, and position {position} stands there")
                if time != last_time:
                    last_time, moment = time, datetime.fromisoformat(time)
                self.happen(TRANSITIONS[kind], name, moment, decode(data) if data != "{}" else {})
            except (HistoryError, KeyError, TypeError, ValueError) as error:
                raise self._damage(kind, name, error) from None
            self.head = digest

    def happen(self, kind: type[Transition], task: str, time: datetime, data: JsonObject) -> None:
        """Apply one event, new or stored, to a task or else to the run."""
        aggregate: Lifecycle = self.tasks[task] if task else self.run
        old, position = aggregate.status, self.position + 1
        kind(task or self.id, aggregate.version + 1, time, position, **data).mutate(aggregate)
        if task:
            self.readiness.move(self.plan.nodes[task], old, aggregate.status)
        self.position, self.time = position, time

    def _damage(self, kind: str, name: str, error: Exception) -> HistoryError:
        cause = str(error)
        if kind not in TRANSITIONS:
            cause = f"its type {quote(kind)} is unknown. A newer wakeline may have written it"
        elif name and name not in self.plan.nodes:
            cause = f"the workflow has no task {quote(name)}"
        elif not isinstance(error, HistoryError):
            cause = f"its time or data does not fit {kind}"
        return damage(self.id, self.position + 1, cause)


class TaskFacts:
    """The statuses and the context that one task's rule is evaluated on."""

    def __init__(self, fold: Fold, task: str) -> None:
        self._fold = fold
        self._task = task

    def status(self, task: str) -> TaskStatus:
        """Return how a dependency ended."""
        return self._fold.tasks[task].status

    def value(self, key: str) -> Json:
        """Return the context's value at a key or path, or `MISSING`."""
        return self._fold.contexts.seen_by(self._task).find(key)[1]


def damage(run: str, position: int, cause: str) -> HistoryError:
    """Return the error that blames one position of a run."""
    return HistoryError(f"run {run} is damaged at position {position}: {cause}.", position)


def definition_of(first: StoredEvent) -> str:
    """Return the digest that a run's first event pins."""
    try:
        digest: Any = decode(first.data)["definition"]
    except (KeyError, TypeError, ValueError):
        digest = None
    if first.type != "run.created" or not isinstance(digest, str):
        raise HistoryError("the history does not begin with a whole run.created event.", 1)
    return digest
