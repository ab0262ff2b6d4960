"""Keeps each limit's list of claims in line with the runs that make them.

A claim is one `task.blocked` event. The run says what has become of it, and the limit grants
places. A grant that is no longer wanted is handed back, so errands may come in any order.
"""

from functools import partial

from ..domain.commands import AdmitTask
from ..domain.errors import NotFoundError
from ..domain.limits import Bounds
from ..domain.statuses import TaskStatus
from ..projections.consequences import Errand
from .committer import Committer
from .desk import Sitting
from .ports import Stage, Store


class Limiting:
    """Carries out the errands of limits."""

    def __init__(self, store: Store, committer: Committer) -> None:
        self._store = store
        self._committer = committer

    async def carry_out(self, errand: Errand, actor: str) -> list[Errand]:
        """Act on an errand, and return the claims that have got a place by it."""
        store, claim = self._store, errand._replace(kind="admit", position=0)
        if errand.kind == "refill":
            return await store.limits.note(errand, None, None)
        try:
            stage, bounds = await self._committer.submit(errand.run, partial(_look, errand), actor)
        except NotFoundError:
            stage, bounds = "ended", None
        granted = await store.limits.note(claim, stage, bounds) if stage else []
        if errand.kind == "admit":
            # It comes due again while the place is held, in case a fail-over takes the run back.
            await store.agenda.defer(store.limits.partition_of(errand.limit), errand)
        else:
            await store.agenda.finish(store.partition_of(errand.run), errand)
        return granted

    async def restore(self, errand: Errand, actor: str) -> None:
        """Tell a limit of a claim only if that holds a place."""
        stage, bounds = await self._committer.submit(errand.run, partial(_look, errand), actor)
        if stage == "restored":
            await self._store.limits.note(errand._replace(kind="admit"), stage, bounds)


def _look(errand: Errand, sitting: Sitting) -> tuple[Stage | None, Bounds | None]:
    fold, ticket = sitting.fold, errand.attempt
    if errand.kind == "admit":
        sitting.decide(AdmitTask(task=errand.task, ticket=ticket))
    task, limit = fold.tasks[errand.task], fold.plan.nodes[errand.task].limit
    bounds = limit.bounds if limit else None
    if task.ticket == ticket and task.is_blocked(fold.run):
        return "waiting", bounds
    if task.ticket != ticket or task.status not in (TaskStatus.ENQUEUED, TaskStatus.RUNNING):
        return "ended" if task.started > ticket else "unused", None
    if errand.kind == "claim" and not errand.position:
        return "restored", bounds
    return "started" if task.status is TaskStatus.RUNNING else None, None
