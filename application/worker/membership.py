"""A worker's place among the others: its lease, its consumers in the queues, and its names."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio

from ...domain.errors import StoreError, WakelineError
from ..code.registry import CodeRegistry
from ..commands.source_work import SourceWorkCommands
from ..concurrency import map_concurrently
from ..ports.catalog import Catalog
from ..ports.leases import Leases, WorkerInfo
from ..ports.work_queue import WorkQueue, queue_names
from ..retrying import retry_forever
from ..session import StoreSession
from .heartbeat import Heartbeat
from .options import WorkerOptions
from .recovery import Recovery


class Membership:
    """Joins, stays and leaves. A worker for one `run` has a lease, but serves no queue."""

    def __init__(
        self,
        worker: str,
        actor: str,
        code: CodeRegistry,
        options: WorkerOptions,
        session: StoreSession,
        leases: Leases,
        queue: WorkQueue,
        catalog: Catalog,
        sources: SourceWorkCommands,
        heartbeat: Heartbeat,
        recovery: Recovery,
    ) -> None:
        self._worker = worker
        self._actor = actor
        self._code = code
        self._options = options
        self._session = session
        self._leases = leases
        self._queue = queue
        self._catalog = catalog
        self._sources = sources
        self._heartbeat = heartbeat
        self._recovery = recovery
        self._run: str | None = None

    @asynccontextmanager
    async def joined(self, run: str | None) -> AsyncIterator[None]:
        """Hold a lease for the length of a block, and give it up at the end."""
        self._run = run
        partitions = self._session.partitions
        await map_concurrently(
            lambda partition: self._session.write(self._leases.renew, partition, self._describe()),
            partitions,
        )
        try:
            async with self._heartbeat.beating(partitions, self._describe, self._recovery.on_lapse):
                yield
        finally:
            with anyio.CancelScope(shield=True):
                await self._leave()

    async def announce_start(self) -> None:
        """Tell the `agent_lifecycle` sources that this worker has started."""
        await retry_forever(
            self._sources.report_session, "session_start", self._worker, self._actor
        )

    async def maintain(self, partition: int) -> None:
        """Repair what lost messages and fail-overs leave behind, twice a lease, until cancelled."""
        while True:
            await anyio.sleep(self._options.lease / 2)
            with suppress(StoreError):
                await self._recovery.reconcile(partition)
                if self._serves_queues:
                    await self._queue.sweep(partition, self._queues(), self._options.lease)
                if self._serves_queues and partition == 0:
                    for plan in self._code.plans:  # A fail-over may have lost the names.
                        await self._catalog.register(plan, replace=False)

    @property
    def _serves_queues(self) -> bool:
        return self._run is None

    def _describe(self) -> WorkerInfo:
        return WorkerInfo(
            id=self._worker,
            lease=self._options.lease,
            concurrency=self._options.concurrency,
            workflows=list(self._code.workflows),
            run=self._run,
            queues=self._options.served_queues,
        )

    def _queues(self) -> list[str]:
        return queue_names(self._code.workflows, self._options.served_queues)

    async def _leave(self) -> None:
        """Give up the lease and any queue entries, so that nobody has to wait for them."""
        if self._serves_queues:
            with suppress(WakelineError):
                await self._sources.report_session("session_end", self._worker, self._actor)
        await map_concurrently(self._leave_partition, self._session.partitions)

    async def _leave_partition(self, partition: int) -> None:
        with suppress(StoreError):
            if self._serves_queues:
                lease = self._options.lease
                await self._queue.sweep(partition, self._queues(), lease, self._worker)
            await self._leases.release(partition, self._worker, leaving=True)
