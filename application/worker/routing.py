"""Which runs of other definitions a worker may work on, and to whom it leaves the rest.

A task goes to a worker that serves its run's own definition, while one is live. Failing that, any
worker with code for the task may adopt the run, unless its definition is pinned.
"""

from contextlib import suppress
from itertools import islice

from ...domain.errors import StoreError
from ...domain.runs.state import FoldedRun
from ...projections.updates import Parking
from ..code.registry import CodeRegistry
from ..logs import logger
from ..ports.leases import WorkerInfo
from ..ports.work_queue import ParkedRuns
from .fleet_view import FleetView

# A worker of a new release publishes its lease before its names. Its first runs reach the queue a
# few round trips later, so a view of this age has seen it.
_MAX_VIEW_AGE_SECONDS = 0.02
_MAX_NAMED_TASKS = 20
_MAX_REMEMBERED_WARNINGS = 1000


class Routing:
    """Decides by one worker's code, and by its view of the others."""

    def __init__(self, code: CodeRegistry, fleet: FleetView) -> None:
        self._code = code
        self._fleet = fleet
        self._warned: set[Parking] = set()

    def may_work_on(self, state: FoldedRun, queue: str) -> bool:
        """Return whether this worker may start a run's tasks in a queue, if it has their code."""
        plan = state.plan
        if plan.digest in self._code.definitions:
            return True
        if plan.definition.pinned or plan.name not in self._code.workflows:
            return False
        return self._server_of(state, queue) is None

    def must_look_again(self, state: FoldedRun, queue: str) -> bool:
        """Return whether this worker would adopt a run, by a view that may be out of date."""
        if state.plan.digest in self._code.definitions:
            return False
        return self._fleet.age > _MAX_VIEW_AGE_SECONDS and self.may_work_on(state, queue)

    async def look_again(self) -> None:
        """Bring the view of the other workers up to date, if the store is there."""
        with suppress(StoreError):
            await self._fleet.refresh()

    def parking_for(self, state: FoldedRun, queue: str) -> Parking:
        """Return what a run waits for, now that this worker has started nothing of it."""
        plan = state.plan
        parking = Parking(plan.digest, plan.definition.pinned)
        if server := self._server_of(state, queue):
            return parking._replace(worker=server.id if server.run else "")
        if not parking.pinned:
            names = dict.fromkeys(state.code_name(name) for name in state.readiness.enqueued[queue])
            parking = parking._replace(tasks=tuple(sorted(islice(names, _MAX_NAMED_TASKS))))
        self._warn_once(state, parking)
        return parking

    def may_take(self, parked: ParkedRuns) -> bool:
        """Return whether parked runs are for this worker."""
        parking = parked.parking
        others = self._fleet.others
        if parking.definition in self._code.definitions:
            return True
        if parking.pinned or others.has(parking.worker):
            return False
        if others.server_of(parking.definition, parked.queue):
            return False
        workflow = self._code.workflows.get(parked.workflow)
        if workflow is None:
            return False
        return not parking.tasks or any(task in workflow.bodies for task in parking.tasks)

    def _server_of(self, state: FoldedRun, queue: str) -> WorkerInfo | None:
        runs = (state.id, state.run.parent_id)
        return self._fleet.others.server_of(state.plan.digest, queue, runs)

    def _warn_once(self, state: FoldedRun, parking: Parking) -> None:
        if parking not in self._warned and len(self._warned) < _MAX_REMEMBERED_WARNINGS:
            self._warned.add(parking)
            logger().warning(
                "leaving a task to a worker that has its code",
                run=state.id,
                workflow=state.plan.name,
                version=state.plan.definition.version,
                tasks=list(parking.tasks),
            )
