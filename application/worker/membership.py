"""A worker's place among the others: its lease, its session, and its consumers in the queues."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio

from ...domain.errors import StoreError, WakelineError
from ...domain.ids import BULK_WORKFLOW
from ..code.registry import CodeRegistry
from ..commands.source_work import SourceWorkCommands
from ..concurrency import map_concurrently
from ..ports.work_queue import WorkQueue, queue_names
from ..retrying import damage_logged, retry_forever
from ..session import StoreSession
from .lease import Lease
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
        lease: Lease,
        queue: WorkQueue,
        sources: SourceWorkCommands,
        recovery: Recovery,
    ) -> None:
        self._worker = worker
        self._actor = actor
        self._code = code
        self._options = options
        self._session = session
        self._lease = lease
        self._queue = queue
        self._sources = sources
        self._recovery = recovery
        self._serves_queues = False

    @asynccontextmanager
    async def joined(self, run: str | None) -> AsyncIterator[None]:
        """Hold a lease for the length of a block, and leave nothing for others to wait for."""
        self._lease.run = run
        if run:
            self._lease.concurrency = self._options.concurrency
        async with self._lease.held(self._recovery.on_lapse):
            try:
                yield
            finally:
                if self._serves_queues:
                    with anyio.CancelScope(shield=True):
                        await self._leave_queues()

    async def announce_start(self) -> None:
        """Count as a worker from now on, and tell the `agent_lifecycle` sources so."""
        self._serves_queues = True
        self._lease.concurrency = self._options.concurrency
        await retry_forever(self._lease.publish)
        with damage_logged():
            await retry_forever(
                self._sources.report_session, "session_start", self._worker, self._actor
            )

    async def announce_stop(self) -> None:
        """Let the other workers take over this one's definitions and names."""
        await self._lease.announce_stop()

    async def maintain(self, partition: int) -> None:
        """Repair what lost messages and fail-overs leave behind, twice a lease, until cancelled."""
        while True:
            await anyio.sleep(self._options.lease / 2)
            with suppress(StoreError):
                await self._recovery.reconcile(partition)
                if self._serves_queues:
                    await self._queue.sweep(partition, self._queues(), self._options.lease)

    def _queues(self) -> list[str]:
        return [BULK_WORKFLOW, *queue_names(self._code.workflows, self._options.served_queues)]

    async def _leave_queues(self) -> None:
        with suppress(WakelineError):
            await self._sources.report_session("session_end", self._worker, self._actor)
        await map_concurrently(self._give_entries_back, self._session.partitions)

    async def _give_entries_back(self, partition: int) -> None:
        with suppress(StoreError):
            await self._queue.sweep(partition, self._queues(), self._options.lease, self._worker)
