"""Workers' leases: which workers are alive, and in which runs they have running tasks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol


class WorkerInfo(NamedTuple):
    """What a worker publishes about itself with its lease. It is stored as a list, in order."""

    id: str
    lease: float
    concurrency: int
    """0 for a process that only registers what its files declare, or is still starting."""
    workflows: Sequence[str]
    run: str | None
    """The one run that the worker works on, if it serves no queue."""
    queues: Sequence[str]


class Declaration(NamedTuple):
    """Something that a process registers: a workflow, a reactor, its triggers or its sources."""

    names: Sequence[str]
    """What it occupies in the namespace. Two declarations compete if they share a name."""
    digest: str
    version: str | None
    first_registered: str
    """The time at which any process first registered it."""


class WorkerDetails(NamedTuple):
    """What a worker publishes beyond `WorkerInfo`. It is stored as an object, so it can grow."""

    definitions: Mapping[str, str]
    """The workflow's name of each definition that the worker serves, by digest."""
    retired: Mapping[str, str] = {}
    """Likewise for the replaced packages' definitions, whose remaining tasks it still has."""
    declarations: Sequence[Declaration] = ()
    is_stopping: bool = False
    abandoned_threads: int = 0


class Member(NamedTuple):
    """A process that holds a lease."""

    info: WorkerInfo
    details: WorkerDetails | None
    """None for a worker of a release that reads only format 1."""


class Leases(Protocol):
    """Each partition keeps its own leases, beside the runs that they cover."""

    async def renew(self, partition: int, member: Member) -> list[WorkerInfo]:
        """Extend a lease, and return the processes whose lease has lapsed."""

    async def held(self, partition: int, worker: str) -> list[str]:
        """Return the runs in which a worker has running tasks."""

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        """Delete a lapsed lease that covers no run. `leaving` makes the lease lapse first."""

    async def live(self) -> list[WorkerInfo]:
        """Return the workers whose lease has not lapsed."""

    async def members(self) -> list[Member]:
        """Return all processes whose lease has not lapsed, whether or not they run tasks."""
