"""Carries out errands: timers, and what a run must do outside its own stream.

An errand holds no data. It is worked out from the runs as they stand, so it may be delivered
late, twice or out of order.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress
from functools import partial

from ...domain.errors import HistoryError, NotFoundError, StoreError
from ...domain.runs import commands
from ...domain.runs.state import FoldedRun
from ...projections.updates import OutboxMessage
from ..background import BackgroundTasks
from ..commit.committer import Committer
from ..commit.writer import UnitOfWork
from ..logs import logger
from ..plans import PlanCache
from ..ports.event_store import Commit
from ..ports.store import Store
from .children import Children
from .limits import Limiting


class OutboxRelay:
    """Delivers errands: at once for this process's own commits, and for workers when due."""

    def __init__(self, store: Store, committer: Committer, plans: PlanCache) -> None:
        self._store = store
        self._committer = committer
        self._children = Children(committer, plans, self.delivered)
        self.limiting = Limiting(store, committer)
        self.messages = BackgroundTasks()
        self._under_way: defaultdict[str, set[asyncio.Task[None]]] = defaultdict(set)
        committer.observers.append(self._set_out)

    def _set_out(self, fold: FoldedRun, commit: Commit) -> None:
        for message in commit.updates.outbox if commit.updates else ():
            task = self.messages.start(self.deliver(message, commit.events[-1].actor))
            self._under_way[fold.id].add(task)
            task.add_done_callback(partial(self._arrived, fold.id))

    def _arrived(self, run: str, task: "asyncio.Task[None]") -> None:
        self._under_way[run].discard(task)
        if not self._under_way[run]:
            del self._under_way[run]

    async def delivered(self, run: str) -> None:
        """Wait for the errands that this process's commits to a run have set out on."""
        if tasks := self._under_way.get(run):
            await asyncio.wait(tasks)

    async def close(self) -> None:
        """Let deliveries under way arrive. What does not stays in the outbox, for a worker."""
        await self.messages.drain(2)
        await self.messages.stop()

    async def deliver(self, message: OutboxMessage, actor: str) -> None:
        """Carry out an errand. If that fails, it stays on the agenda and comes due again."""
        try:
            if message.limit:
                for claim in await self.limiting.carry_out(message, actor):
                    self.messages.start(self.deliver(claim, actor))
            else:
                await self._for_a_run(message, actor)
        except StoreError:
            return
        except HistoryError as error:
            logger().error("cannot act for a run", run=message.run, cause=str(error))

    async def _for_a_run(self, message: OutboxMessage, actor: str) -> None:
        agenda, partition = self._store.outbox, self._store.partition_of(message.run)
        with suppress(NotFoundError):  # The run was archived, or lost in a fail-over.
            if message.kind == "wake":
                await self._committer.submit(message.run, partial(_wake, message.task), actor)
                return
            if message.kind == "parent":
                await self._children.report(message.run, actor)
            else:
                await self._children.align(message, actor)
            if message.kind == "watch":
                await agenda.defer(partition, message)
                return
        await agenda.finish(partition, message)


def _wake(task: str, unit: UnitOfWork) -> None:
    unit.decide(commands.WakeTask(task=task) if task else commands.WakeRun())
    unit.timers.append(task)
