"""A worker that acts only when it is asked to, on a clock that it can put forward."""

import asyncio
from collections.abc import Iterator
from datetime import datetime
from typing import Self

from ...application.code.registry import CodeBundle, CodeRegistry, check
from ...application.ports.leases import WorkerInfo
from ...application.worker.dispatcher import Dispatcher
from ...application.worker.hooks import PostCommitHooks
from ...application.worker.options import WorkerOptions
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RunStatus
from ...projections.updates import queues_with_work, wake_time
from ..api.async_client import AsyncClient

_WORKER = "test"
_LEASE = 100 * 365 * 86400.0  # Longer than any time that a test skips.
_TICK = 0.002  # The agenda counts in whole milliseconds.


class Driver:
    """Has a real worker's dispatcher, and none of its loops."""

    def __init__(self, client: AsyncClient) -> None:
        self._engine, self._namespace = client._engine, client._connection.store.namespace
        self._library, self._queues = CodeRegistry(CodeBundle()), [""]
        self._bundles: list[CodeBundle] = []
        size = WorkerOptions.concurrency
        self._dispatcher = Dispatcher(self._engine, _WORKER, self._library, size, self._queues)
        self._aftermath = PostCommitHooks(self._library, _WORKER, logs_failures=False)
        self._engine.committer.observers.append(self._aftermath)

    @classmethod
    async def on(cls, client: AsyncClient) -> Self:
        """Return a driver, once the store is up."""
        await client._engine.open(writing=True)
        return cls(client)

    async def serve(self, bundle: CodeBundle) -> None:
        """Take on some more code, with all of its queues."""
        check([bundle])
        self._bundles.append(bundle)
        self._library.arrange(self._bundles)
        self._queues[:] = {"", *(queue for plan in self._library.plans for queue in plan.queues)}
        await self._engine.publish(bundle)
        # Without a lease, `why` would blame the lack of a worker for every wait.
        size, workflows = WorkerOptions.concurrency, [*self._library.workflows]
        presence = WorkerInfo(_WORKER, _LEASE, size, workflows, None, self._queues)
        await self._engine.store.leases.renew(0, presence)

    async def pass_time(self, seconds: float | None, run: str | None = None) -> None:
        """Go from timer to timer: for so long, or else until a run has ended or none is left."""
        namespace = self._namespace
        end = None if seconds is None else namespace.skew + seconds
        while True:
            folds, pause = await self._settle()
            now = namespace.now(0)
            waits = [(due - now).total_seconds() for fold in folds for due in _timers(fold)]
            if pause is not None and any(map(_waits_for_a_rate, folds)):
                waits.append(pause)
            if end is None and not (waits and run in [fold.id for fold in folds]):
                return
            if end is not None and namespace.skew >= end:
                return
            target = namespace.skew + max(min(waits), 0) + _TICK if waits else end
            namespace.skew = min(one for one in (target, end) if one is not None)

    async def _settle(self) -> tuple[list[FoldedRun], float | None]:
        """Do all that can be done now. Return the unended runs, and the time to an errand."""
        engine, dispatcher = self._engine, self._dispatcher
        while True:
            while dispatcher.work or engine.courier.messages or self._aftermath.calls:
                for work in (dispatcher.work, engine.courier.messages, self._aftermath.calls):
                    await work.drain()
            messages, pause = await engine.store.outbox.claim(0)
            await asyncio.gather(*(engine.courier.deliver(one, _WORKER) for one in messages))
            unended = (RunStatus.PENDING, RunStatus.RUNNING, RunStatus.PAUSED)
            rows = [row for status in unended async for row in engine.reader.newest(None, status)]
            folds = [await engine.reader.fold(row.id) for row in rows]
            is_busy = bool(messages)
            for fold in filter(queues_with_work, folds):
                await dispatcher.slots.acquire()
                room = 1 + dispatcher.slots.take(WorkerOptions.concurrency)
                is_busy |= await dispatcher.take_up(fold.id, room, None)
            if not is_busy:
                return folds, pause


def _timers(fold: FoldedRun) -> Iterator[datetime]:
    return filter(None, (wake_time(fold, name) for name in ("", *fold.tasks)))


def _waits_for_a_rate(fold: FoldedRun) -> bool:
    blocked = (name for name, task in fold.tasks.items() if task.is_blocked(fold.run))
    return any((limit := fold.plan.nodes[name].limit) and limit.rate for name in blocked)
