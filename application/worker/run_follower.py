"""Takes only the tasks of one run and its children, and leaves the queues alone."""

import asyncio
from typing import NamedTuple

import anyio

from ...domain.errors import NotFoundError
from ...domain.statuses import RUN_ENDED, RunStatus
from ...projections.why.sentences import describe_hold
from ..commit.committer import Committer
from ..commit.run_decisions import RunDecisions
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import task_group
from ..logs import logger
from ..ports.notifications import RECHECK_SECONDS, Notifications
from .dispatcher import Dispatcher


class _RunView(NamedTuple):
    workflow: str
    status: RunStatus | None
    queues_with_work: set[str]
    children: list[str]
    hold: str | None = None
    """What keeps the run from starting, if anything does."""
    successor: str | None = None


class RunFollower:
    """The source of work for `wakeline run`."""

    def __init__(
        self,
        worker: str,
        notifications: Notifications,
        committer: Committer,
        runs: RunDecisions,
        dispatcher: Dispatcher,
    ) -> None:
        self._worker = worker
        self._notifications = notifications
        self._committer = committer
        self._runs = runs
        self._dispatcher = dispatcher
        self.last_run: str | None = None
        """The run that is being followed, but for its children. A restart changes it."""
        self._warned_queues: set[str] = set()
        self._warned_workflows: set[str] = set()

    async def follow(self, run: str, parent_ended: anyio.Event | None = None) -> None:
        """Work on a run and its successors, until one ends or, unless it is a child, pauses."""
        next_run: str | None = run
        while next_run:
            if parent_ended is None:
                self.last_run = next_run
            next_run = await self._follow_one(next_run, parent_ended)

    async def _follow_one(self, run: str, parent_ended: anyio.Event | None) -> str | None:
        """Return the run's successor, if it has restarted."""
        is_child = parent_ended is not None
        has_ended = anyio.Event()
        followed: set[str] = set()
        was_paused = False
        hold = None
        async with task_group() as children:
            with self._notifications.on_commit(run) as commits:
                while True:
                    view = await self._read(run, is_child)
                    is_paused = view.status is RunStatus.PAUSED
                    if view.status in RUN_ENDED or (is_paused and not is_child):
                        break
                    if view.status is None and parent_ended and parent_ended.is_set():
                        break  # The child could not start.
                    if is_paused and not was_paused:
                        cure = "wakeline resume RUN"
                        logger().warning("a child run is paused", run=run, cure=cure)
                    was_paused = is_paused
                    if view.hold and view.hold != hold:
                        logger().warning(f"the run {view.hold}", see=f"wakeline why {run}")
                    hold = view.hold
                    for child in view.children:
                        if child not in followed:
                            followed.add(child)
                            children.start_soon(self.follow, child, has_ended)
                    self._warn_of_unserved(view.queues_with_work)
                    if not (view.queues_with_work and await self._work_on(run)):
                        self._warn_if_paused(view.workflow)
                        await commits.wait(RECHECK_SECONDS)
            # A child that an ended run has stopped may still have to compensate.
            has_ended.set()
            if is_paused:
                children.cancel_scope.cancel()
        return view.successor

    def _warn_if_paused(self, workflow: str) -> None:
        if workflow in self._dispatcher.starter.paused.names - self._warned_workflows:
            self._warned_workflows.add(workflow)
            logger().warning("the workflow is paused", cure=f"wakeline workflows resume {workflow}")

    def _warn_of_unserved(self, queues: set[str]) -> None:
        for queue in queues.difference(self._dispatcher.starter.queues, self._warned_queues):
            self._warned_queues.add(queue)
            logger().warning("a task waits for a worker of its queue", cure=f"--queue {queue}")

    async def _read(self, run: str, is_child: bool) -> _RunView:
        if not is_child:
            return await self._runs.submit(run, _view_of, self._worker, forever=True)
        try:
            return await self._committer.submit(run, _view_of, self._worker, forever=True)
        except NotFoundError:
            return _RunView("", None, set(), [])  # The child's start is still in the outbox.

    async def _work_on(self, run: str) -> bool:
        dispatcher = self._dispatcher
        await dispatcher.slots.acquire()
        task = dispatcher.tasks.start(dispatcher.work_on(run, dispatcher.slots_for(run), None))
        # A stop must not come between a stored start and its body. Unlike a shielded scope, this
        # lets the caller go at once, while the dispatcher's task carries on.
        return await asyncio.shield(task)


def _view_of(unit: UnitOfWork) -> _RunView:
    state = unit.state
    return _RunView(
        state.plan.name,
        state.run.status,
        state.queues_with_work(),
        state.running_children(),
        describe_hold(state) if state.run.is_held else None,
        state.run.successor_id,
    )
