"""The queues from which workers take runs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from ...projections.updates import Parking

QueueEntry = tuple[str, str]
"""The id of a run that has work, and the queue that the work is in. The default queue is ""."""


def queue_name(name: str, queue: str) -> str:
    """Return a workflow's name or a run's id, qualified by a queue unless that is the default."""
    return f"{name}@{queue}" if queue else name


def queue_names(workflows: Iterable[str], queues: Sequence[str]) -> list[str]:
    """Return the names under which these workflows' work reaches a worker of these queues."""
    return [queue_name(workflow, queue) for workflow in workflows for queue in queues]


class ParkedRuns(NamedTuple):
    """The entries of one queue that wait for the same thing."""

    workflow: str
    queue: str
    parking: Parking
    size: int


class Taken(NamedTuple):
    """What one `take` gave."""

    entries: list[QueueEntry]
    next_priority: int
    """The highest priority that may still be waiting in those queues."""


class WorkQueue(Protocol):
    """Holds one entry for each run that has work. The run's next commit acknowledges the entry.

    Each `workflow` here is a name that `queue_name` has made.
    """

    async def take(
        self, partition: int, workflows: Sequence[str], worker: str, limit: int
    ) -> Taken:
        """Take up to `limit` entries, highest priority first, without waiting."""

    async def wait(
        self, partition: int, workflows: Sequence[str], worker: str, limit: int
    ) -> list[QueueEntry]:
        """Take up to `limit` entries of priority 0 from each queue, or none after a few seconds."""

    async def parked(self, partition: int, workflows: Sequence[str]) -> list[ParkedRuns]:
        """Return the entries that workers have left to others, which `take` never gives."""

    async def take_parked(
        self, partition: int, parked: ParkedRuns, worker: str, limit: int
    ) -> list[QueueEntry]:
        """Take up to `limit` of some parked entries."""

    async def backlog(self, workflow: str) -> tuple[int, float]:
        """Return how many entries a queue has, and how many seconds the oldest has waited."""

    async def sweep(
        self, partition: int, workflows: Sequence[str], idle: float, leaving_worker: str = ""
    ) -> None:
        """Requeue the entries taken `idle` seconds ago, and all those of `leaving_worker`."""
