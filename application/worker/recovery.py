"""Ends the attempts that nobody will answer for, and interrupts those that nobody wants."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...domain.errors import HistoryError, NotFoundError, StoreError
from ...domain.runs.commands import AbandonTask
from ..background import BackgroundTasks
from ..commit.writer import UnitOfWork
from ..engine import Engine
from ..logs import logger
from .dispatcher import Dispatcher

Held = tuple[str, str, int]
"""A run, a task, and the position at which its attempt started."""


class Recovery:
    """Compares what the histories say is running with what really is."""

    def __init__(self, engine: Engine, dispatcher: Dispatcher, worker: str) -> None:
        self._engine = engine
        self._leases = engine.store.leases
        self._dispatcher = dispatcher
        self._worker = worker
        self._background = BackgroundTasks()
        self._reaping: set[tuple[int, str]] = set()
        self._suspects: dict[int, set[Held]] = {}

    def lapsed(self, partition: int, worker: str) -> None:
        """Begin to recover the tasks of a worker whose lease has lapsed."""
        if (partition, worker) not in self._reaping:
            self._reaping.add((partition, worker))
            self._background.start(self._reap(partition, worker))

    async def close(self) -> None:
        """Stop. Another worker takes over whatever was under way."""
        await self._background.stop()

    async def watch_interrupts(self, partition: int) -> None:
        """Interrupt bodies as soon as their run is cancelled."""
        with self._engine.store.notifications.on_interrupt(partition) as bell:
            while True:
                for run in await bell.wait(3600):
                    if run in self._dispatcher.attempts:
                        self._background.start(self._compare(run, set()))

    async def reconcile(self, partition: int) -> None:
        """Make up for lost hints, and for outcomes that a fail-over has forgotten."""
        store, suspects = self._engine.store, self._suspects.get(partition, set())
        here = {run for run in self._dispatcher.attempts if store.partition_of(run) == partition}
        runs = here.union(await self._leases.held(partition, self._worker))
        found = await asyncio.gather(*(self._compare(run, suspects) for run in runs))
        self._suspects[partition] = set().union(*found)

    async def _compare(self, run: str, suspects: set[Held]) -> set[Held]:
        """Return the attempts that the history gives this worker, and that it does not have.

        One whose start was stored a moment ago looks like that too, so only `suspects`, which
        already did at the last look, are given up.
        """
        attempts = list(self._dispatcher.attempts.get(run, ()))
        here = {(run, attempt.task, attempt.started) for attempt in attempts}
        recorded = await self._abandon(run, self._worker, (suspects - here).__contains__)
        if recorded is None:
            return set()
        for attempt in attempts:
            if (run, attempt.task, attempt.started) not in recorded:
                attempt.abandon()
        return recorded - here

    async def _reap(self, partition: int, worker: str) -> None:
        try:
            with suppress(StoreError):  # The next heartbeat reports the lease again.
                if runs := await self._leases.held(partition, worker):
                    logger().warning("recovering from a lost worker", lost=worker, runs=len(runs))
                await asyncio.gather(*(self._abandon(run, worker, lambda _: True) for run in runs))
                if partition == 0:  # Before the lease goes, so that a crash here loses nothing.
                    await announce_session(self._engine, "session_end", worker)
                await self._leases.release(partition, worker)
        finally:
            self._reaping.discard((partition, worker))

    async def _abandon(
        self, run: str, worker: str, is_lost: Callable[[Held], bool]
    ) -> set[Held] | None:
        """End a worker's lost attempts. Return its others, or None if the run cannot be read."""
        try:
            intent = partial(_abandon, worker, is_lost)
            return await self._engine.committer.submit(run, intent, self._worker)
        except NotFoundError:
            return set()
        except StoreError:
            return None
        except HistoryError as error:
            logger().error("cannot recover a run", run=run, cause=str(error))
            return None


async def announce_session(engine: Engine, event: str, worker: str) -> None:
    """Tell the sources that a worker has come or gone. It has only the one session."""
    await engine.sources.announce({"event": event, "agent": worker, "id": "session"})


def _abandon(worker: str, is_lost: Callable[[Held], bool], unit: UnitOfWork) -> set[Held]:
    fold, left = unit.fold, set()
    for task in fold.running_on(worker):
        if is_lost(held := (fold.id, task.id, task.started_position)):
            unit.decide(
                AbandonTask(task=task.id, started_position=task.started_position, holder=worker)
            )
        else:
            left.add(held)
    if not left:
        unit.holders.append(worker)
    return left
