"""Keeps each limit's list of claims in line with the runs that make them.

A claim is one `task.blocked` event. The run says what has become of it, and the limit grants
places. A grant that is no longer wanted is handed back, so errands may come in any order.
"""

from functools import partial

from ...domain.definitions.limits import Bounds
from ...domain.errors import NotFoundError
from ...domain.runs.commands import AdmitTask
from ...domain.statuses import TaskStatus
from ...projections.updates import OutboxMessage
from ..commit.committer import Committer
from ..commit.writer import UnitOfWork
from ..ports.limits import ClaimStatus
from ..ports.store import Store


class Limiting:
    """Carries out the errands of limits."""

    def __init__(self, store: Store, committer: Committer) -> None:
        self._store = store
        self._committer = committer

    async def carry_out(self, message: OutboxMessage, actor: str) -> list[OutboxMessage]:
        """Act on an errand, and return the claims that have got a place by it."""
        store, claim = self._store, message._replace(kind="admit", position=0)
        if message.kind == "refill":
            return await store.limits.update(message, None, None)
        try:
            stage, bounds = await self._committer.submit(
                message.run, partial(_look, message), actor
            )
        except NotFoundError:
            stage, bounds = "ended", None
        granted = await store.limits.update(claim, stage, bounds) if stage else []
        if message.kind == "admit":
            # It comes due again while the place is held, in case a fail-over takes the run back.
            await store.outbox.defer(store.limits.partition_of(message.limit), message)
        else:
            await store.outbox.finish(store.partition_of(message.run), message)
        return granted

    async def restore(self, message: OutboxMessage, actor: str) -> None:
        """Tell a limit of a claim only if that holds a place."""
        stage, bounds = await self._committer.submit(message.run, partial(_look, message), actor)
        if stage == "restored":
            await self._store.limits.update(message._replace(kind="admit"), stage, bounds)


def _look(message: OutboxMessage, unit: UnitOfWork) -> tuple[ClaimStatus | None, Bounds | None]:
    fold, ticket = unit.fold, message.attempt
    if message.kind == "admit":
        unit.decide(AdmitTask(task=message.task, blocked_position=ticket))
    task, limit = fold.tasks[message.task], fold.plan.nodes[message.task].limit
    bounds = limit.bounds if limit else None
    if task.blocked_position == ticket and task.is_blocked(fold.run):
        return "waiting", bounds
    if task.blocked_position != ticket or task.status not in (
        TaskStatus.ENQUEUED,
        TaskStatus.RUNNING,
    ):
        return "ended" if task.started_position > ticket else "unused", None
    if message.kind == "claim" and not message.position:
        return "restored", bounds
    return "started" if task.status is TaskStatus.RUNNING else None, None
