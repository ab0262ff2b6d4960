"""Says how much work is on offer, for the doctor and for the metrics."""

from contextlib import suppress
from typing import NamedTuple

from ..domain.errors import NotFoundError
from .engine import Engine
from .ports.work_queue import queue_name


class Backlog(NamedTuple):
    """How many runs have work on one queue of a workflow, and the oldest one's seconds there."""

    workflow: str
    queue: str
    depth: int
    age: float


async def backlogs(engine: Engine) -> list[Backlog]:
    """Return the backlog of every queue of every registered workflow."""
    found = []
    for name in await engine.store.catalog.names():
        with suppress(NotFoundError):  # Its package has just been unloaded.
            for queue in ("", *(await engine.plans.named(name)).queues):
                depth, age = await engine.store.queue.backlog(queue_name(name, queue))
                found.append(Backlog(name, queue, depth, age))
    return found
