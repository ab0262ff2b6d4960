"""Carries out errands: timers, and what a run must do outside its own stream.

An errand holds no data. It is worked out from the runs as they stand, so it may be delivered
late, twice or out of order.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress
from functools import partial

from ..domain import commands
from ..domain.errors import HistoryError, NotFoundError, StoreError
from ..projections.consequences import Errand
from ..projections.fold import Fold
from .background import Background
from .children import Children
from .committer import Committer
from .desk import Sitting
from .limiting import Limiting
from .logs import logger
from .plans import Plans
from .ports import Commit, Store


class Courier:
    """Delivers errands: at once for this process's own commits, and for workers when due."""

    def __init__(self, store: Store, committer: Committer, plans: Plans) -> None:
        self._store = store
        self._committer = committer
        self._children = Children(committer, plans, self.delivered)
        self.limiting = Limiting(store, committer)
        self.errands = Background()
        self._under_way: defaultdict[str, set[asyncio.Task[None]]] = defaultdict(set)
        committer.observers.append(self._set_out)

    def _set_out(self, fold: Fold, commit: Commit) -> None:
        for errand in commit.consequences.outbox if commit.consequences else ():
            task = self.errands.start(self.deliver(errand, commit.events[-1].actor))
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
        await self.errands.drain(2)
        await self.errands.stop()

    async def deliver(self, errand: Errand, actor: str) -> None:
        """Carry out an errand. If that fails, it stays on the agenda and comes due again."""
        try:
            if errand.limit:
                for claim in await self.limiting.carry_out(errand, actor):
                    self.errands.start(self.deliver(claim, actor))
            else:
                await self._for_a_run(errand, actor)
        except StoreError:
            return
        except HistoryError as error:
            logger().error("cannot act for a run", run=errand.run, cause=str(error))

    async def _for_a_run(self, errand: Errand, actor: str) -> None:
        agenda, partition = self._store.agenda, self._store.partition_of(errand.run)
        with suppress(NotFoundError):  # The run was archived, or lost in a fail-over.
            if errand.kind == "wake":
                await self._committer.submit(errand.run, partial(_wake, errand.task), actor)
                return
            if errand.kind == "parent":
                await self._children.report(errand.run, actor)
            else:
                await self._children.align(errand, actor)
            if errand.kind == "watch":
                await agenda.defer(partition, errand)
                return
        await agenda.finish(partition, errand)


def _wake(task: str, sitting: Sitting) -> None:
    sitting.decide(commands.WakeTask(task=task) if task else commands.WakeRun())
    sitting.timers.append(task)
