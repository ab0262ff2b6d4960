"""Chooses the tasks of a run that a worker starts, and decides on their starts."""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from ...domain.definitions.graph import TaskNode
from ...domain.definitions.plan import Plan
from ...domain.runs.commands import StartRun, StartTask
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RunStatus
from ...domain.values import json_equal
from ..code.bodies import Body
from ..code.registry import CodeRegistry
from ..commit.unit_of_work import UnitOfWork
from ..paused_workflows import PausedWorkflows
from ..ports.event_store import MAX_CALL_SIZE
from .attempt import Attempt, BodyHost
from .function_attempt import FunctionAttempt
from .routing import Routing
from .step_runner import StepHost


class Obstacle(Enum):
    """Why a worker started nothing of a run that has work."""

    OTHER_CODE = auto()
    """The work is for another worker."""
    OLD_VIEW = auto()
    """The worker must first find out which other workers are live."""
    PAUSED = auto()
    """The run's workflow is paused."""
    OTHER_WORK = auto()
    """A task must run alone, and the worker must first finish all else."""


class Starts(NamedTuple):
    """What came of taking a run."""

    attempts: Sequence[Attempt] = ()
    obstacle: Obstacle | None = None


class TaskStarter:
    """Its methods are decisions, which may be made again after a conflict."""

    def __init__(
        self,
        worker: str,
        code: CodeRegistry,
        queues: Sequence[str],
        routing: Routing,
        paused: PausedWorkflows,
        host: BodyHost,
        step_host: StepHost,
    ) -> None:
        self._step_host = step_host
        self._worker = worker
        self._code = code
        self._routing = routing
        self._host = host
        self.paused = paused
        self.queues = queues
        self.is_stopping = False

    def take_run(
        self, unit: UnitOfWork, slots: int, queue: str | None, trusts_view: bool, is_alone: bool
    ) -> Starts:
        """Start what this worker can of a run, and deal with the entry that came from `queue`."""
        state = unit.state
        unit.expire_if_overdue()
        if state.plan.name in self.paused.names:
            if queue is not None:
                unit.refresh_queue_entry(queue)
            return Starts(obstacle=Obstacle.PAUSED)
        if not trusts_view and self._routing.must_look_again(state, queue or ""):
            return Starts(obstacle=Obstacle.OLD_VIEW)
        is_pending = state.run.status is RunStatus.PENDING
        if is_pending and not self.is_stopping and self._routing.may_work_on(state, ""):
            unit.decide(StartRun())
            unit.begins_work = True
        attempts = self.start_tasks(unit, slots, is_alone)
        obstacle = None if attempts or self.is_stopping else self._find_obstacle(state, queue)
        if queue is not None and obstacle is None:
            unit.refresh_queue_entry(queue)
        elif queue is not None and obstacle is Obstacle.OTHER_CODE:
            unit.park_queue_entry(queue, self._routing.parking_for(state, queue))
        return Starts(attempts, obstacle)

    def start_tasks(self, unit: UnitOfWork, slots: int, is_alone: bool = False) -> list[Attempt]:
        """Start up to `slots` enqueued tasks. If the worker `is_alone`, only those that must be."""
        # A large commit takes long to store, and a cancel may come meanwhile.
        if not self._may_start(unit.state) or len(unit.state.pending) > MAX_CALL_SIZE:
            return []
        startable = self._startable(unit.state, is_alone)
        return [self._start(unit, *task) for task in list(islice(startable, slots))]

    def _may_start(self, state: FoldedRun) -> bool:
        return not self.is_stopping and state.plan.name not in self.paused.names

    def _start_step(self, unit: UnitOfWork, name: str, body: Body) -> Attempt | None:
        """Start a step in the slot of its function."""
        return (
            self._start(unit, name, unit.state.plan, body) if self._may_start(unit.state) else None
        )

    def _startable(self, state: FoldedRun, is_alone: bool) -> Iterator[tuple[str, Plan, Body]]:
        """Yield the enqueued tasks that are for this worker, each with the body's own plan."""
        plan = state.plan
        own = self._code.definitions.get(plan.digest)
        for queue in self.queues:
            names = state.readiness.enqueued[queue]
            if not names or not (own or self._routing.may_work_on(state, queue)):
                continue
            bodies = (own or self._code.workflows[plan.name]).bodies
            for name in names:
                task = state.tasks[name]
                node = state.nodes[name]
                code = bodies.get(state.code_name(name) if task.call else node.name)
                if code is None:
                    continue
                own_plan, body = code
                if task.call:
                    body = self._host.durable_code.step_body(node.name, node.definition.call or "")
                if is_alone is (task.must_run_apart and self._has_no_process(node, body)):
                    yield name, own_plan, body

    def _has_no_process(self, node: TaskNode, body: Body) -> bool:
        """Return whether a body runs Python in the worker, even if it is to be apart."""
        definition = node.definition
        if node.is_durable:
            return True
        runs_python_here = (definition.call or definition.invokes) and not definition.isolate
        return bool(runs_python_here) and not self._host.isolation.can_set_apart(body)

    def _find_obstacle(self, state: FoldedRun, queue: str | None) -> Obstacle | None:
        queues = state.queues_with_work()
        if not queues or (queue is not None and queue not in queues):
            return None
        if any(self._startable(state, is_alone=False)):
            return None  # The worker came for a task that had to be alone, and that has gone.
        if any(self._startable(state, is_alone=True)):
            return Obstacle.OTHER_WORK
        return Obstacle.OTHER_CODE

    def _start(self, unit: UnitOfWork, name: str, own_plan: Plan, body: Body) -> Attempt:
        state = unit.state
        # If the worker's files differ from the pinned definition, the history says what ran.
        own_body = None
        if own_plan.digest != state.plan.digest and not state.tasks[name].call:
            own_body = own_plan.body(name)
            if json_equal(own_body, state.plan.body(name)):
                own_body = None
        unit.decide(StartTask(task=name, worker=self._worker, body=own_body))
        unit.begins_work = True
        node = state.nodes[name]
        if node.is_durable:
            return FunctionAttempt(
                state, name, body, own_plan, self._host, self._step_host, self._start_step
            )
        is_isolated = node.definition.isolate is not None or (
            state.tasks[name].must_run_apart and self._host.isolation.can_set_apart(body)
        )
        return Attempt(state, name, body, self._host, is_isolated)
