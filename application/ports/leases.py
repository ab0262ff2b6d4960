"""Workers' leases: which workers are alive, and in which runs they have running tasks."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol


class WorkerInfo(NamedTuple):
    """What a worker publishes about itself with its lease. It is stored as a list, in order."""

    id: str
    lease: float
    concurrency: int
    workflows: Sequence[str]
    run: str | None
    """The one run that the worker works on, if it serves no queue."""
    queues: Sequence[str]


class Leases(Protocol):
    """Each partition keeps its own leases, beside the runs that they cover."""

    async def renew(self, partition: int, worker: WorkerInfo) -> dict[str, float]:
        """Extend a lease. Return the workers whose lease has lapsed, with the lease's length."""

    async def held(self, partition: int, worker: str) -> list[str]:
        """Return the runs in which a worker has running tasks."""

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        """Delete a lapsed lease that covers no run. `leaving` makes the lease lapse first."""

    async def live(self) -> list[WorkerInfo]:
        """Return the workers whose lease has not lapsed."""
