"""A process's lease, and what it publishes about itself with that."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import anyio

from ...domain.errors import StoreError
from ..code.registry import CodeRegistry
from ..concurrency import map_concurrently
from ..ports.leases import Declaration, Leases, Member, WorkerDetails, WorkerInfo
from ..session import StoreSession
from .heartbeat import Heartbeat, OnLapse


class Lease:
    """With no `queues`, it is that of a process which registers its files and runs no task."""

    def __init__(
        self,
        worker: str,
        code: CodeRegistry,
        seconds: float,
        queues: Sequence[str],
        count_abandoned_threads: Callable[[], int],
        session: StoreSession,
        leases: Leases,
        heartbeat: Heartbeat,
    ) -> None:
        self._worker = worker
        self._code = code
        self._seconds = seconds
        self._queues = queues
        self._count_abandoned_threads = count_abandoned_threads
        self._session = session
        self._leases = leases
        self._heartbeat = heartbeat
        self._published: Member | None = None
        self.concurrency = 0
        """The process counts as a worker once this is set."""
        self.run: str | None = None
        self.declarations: Sequence[Declaration] = ()
        self.is_stopping = False

    @asynccontextmanager
    async def held(self, on_lapse: OnLapse) -> AsyncIterator[None]:
        """Hold the lease for the length of a block, and give it up at the end."""
        partitions = self._session.partitions
        await self.publish()
        try:
            async with self._heartbeat.beating(partitions, self._describe, on_lapse):
                yield
        finally:
            with anyio.CancelScope(shield=True):
                await map_concurrently(self._release, partitions)

    async def publish(self) -> None:
        """Let the others see any change now, and not at the next beat."""
        member = self._describe()
        if member != self._published:
            await map_concurrently(
                lambda partition: self._session.write(self._leases.renew, partition, member),
                self._session.partitions,
            )
            self._published = member

    async def announce_stop(self) -> None:
        """Tell the others not to count on this process any more. It does not wait for the store."""
        self.is_stopping = True
        with suppress(StoreError):
            await self._leases.renew(0, self._describe())

    def _describe(self) -> Member:
        # The heartbeat's thread calls this while packages change, so it loops only over copies.
        code = self._code
        workflows = list(code.workflows) if self._queues else []
        info = WorkerInfo(
            self._worker, self._seconds, self.concurrency, workflows, self.run, self._queues
        )
        details = WorkerDetails(
            definitions=code.names_by_digest(),
            retired={plan.digest: plan.name for plan in code.retired.copy()},
            declarations=self.declarations,
            is_stopping=self.is_stopping,
            abandoned_threads=self._count_abandoned_threads(),
        )
        return Member(info, details)

    async def _release(self, partition: int) -> None:
        with suppress(StoreError):
            await self._leases.release(partition, self._worker, leaving=True)
