"""Ends the attempts whose outcome will never come, and interrupts those that nobody wants."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import anyio

from ...domain.errors import NotFoundError, StoreError
from ...domain.runs.commands import AbandonTask
from ..commands.source_work import SourceWorkCommands
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently, task_group
from ..logs import logger
from ..ports.leases import Leases, WorkerInfo
from ..ports.notifications import Notifications
from ..session import StoreSession
from .checkpoints import AttemptId
from .dispatcher import Dispatcher

# Nothing is checked when this wait ends. `reconcile` makes up for a lost notification.
_INTERRUPT_WAIT_SECONDS = 3600


class _Lapse(NamedTuple):
    partition: int
    worker: str
    had_session: bool


class Recovery:
    """Compares what the histories say is running with what really is."""

    def __init__(
        self,
        worker: str,
        actor: str,
        session: StoreSession,
        leases: Leases,
        notifications: Notifications,
        committer: Committer,
        sources: SourceWorkCommands,
        dispatcher: Dispatcher,
    ) -> None:
        self._worker = worker
        self._actor = actor
        self._session = session
        self._leases = leases
        self._notifications = notifications
        self._committer = committer
        self._sources = sources
        self._dispatcher = dispatcher
        self._lapses: set[_Lapse] = set()
        """The lapsed leases that are still to be recovered."""
        self._lapse_reported = anyio.Event()
        self._suspects: dict[int, set[AttemptId]] = {}
        """By partition: the attempts that were missing here at the last `reconcile`."""

    def on_lapse(self, partition: int, worker: WorkerInfo) -> None:
        """Note that a worker's lease has lapsed, so that `run` recovers its tasks."""
        self._lapses.add(_Lapse(partition, worker.id, had_session=worker.concurrency > 0))
        self._lapse_reported.set()

    async def run(self) -> None:
        """Recover for lost workers, and interrupt the bodies of cancelled runs, until cancelled."""
        recovering: set[_Lapse] = set()

        async def recover(lapse: _Lapse) -> None:
            await self._recover_lost_worker(*lapse)
            recovering.remove(lapse)
            self._lapses.discard(lapse)

        async with task_group() as group:
            for partition in self._session.partitions:
                group.start_soon(self._watch_for_interrupts, partition)
            while True:
                await self._lapse_reported.wait()
                self._lapse_reported = anyio.Event()
                for lapse in self._lapses - recovering:
                    recovering.add(lapse)
                    group.start_soon(recover, lapse)

    async def reconcile(self, partition: int) -> None:
        """Make up for lost notifications, and for outcomes that a fail-over has forgotten."""
        runs = {
            run for run in self._dispatcher.attempts if self._session.partition_of(run) == partition
        }
        runs.update(await self._leases.held(partition, self._worker))
        compare = partial(self._compare, suspects=self._suspects.get(partition, set()))
        self._suspects[partition] = set().union(*await map_concurrently(compare, runs))

    async def _watch_for_interrupts(self, partition: int) -> None:
        async with task_group() as group:
            with self._notifications.on_interrupt(partition) as interrupts:
                while True:
                    for run in await interrupts.wait(_INTERRUPT_WAIT_SECONDS):
                        if run in self._dispatcher.attempts:
                            group.start_soon(self._compare, run, set())

    async def _compare(self, run: str, suspects: set[AttemptId]) -> set[AttemptId]:
        """Interrupt the bodies that a run no longer wants, and return its attempts missing here.

        An attempt whose start was stored a moment ago is missing too. So only `suspects`, which
        were already missing the time before, are given up.
        """
        in_slots = list(self._dispatcher.attempts.get(run, ()))
        running = {one.id: one for attempt in in_slots for one in attempt.with_steps()}
        for attempt in in_slots:
            attempt.notice_change()
        lost = suspects - running.keys()
        recorded = await self._abandon(run, self._worker, lambda attempt: attempt in lost)
        if recorded is None:
            return set()
        for attempt_id in running.keys() - recorded:
            running[attempt_id].abandon()
        return recorded - running.keys()

    async def _recover_lost_worker(self, partition: int, worker: str, had_session: bool) -> None:
        try:
            runs = await self._leases.held(partition, worker)
            if runs:
                logger().warning("recovering from a lost worker", lost=worker, runs=len(runs))
            await map_concurrently(lambda run: self._abandon(run, worker, lambda _: True), runs)
            # This comes before the lease goes, so that a crash here loses nothing.
            if partition == 0 and had_session:
                await self._sources.report_session("session_end", worker, self._actor)
            await self._leases.release(partition, worker)
        except StoreError:
            pass  # The next heartbeat reports the lease again.
        except Exception as error:  # A source of a user's own type may raise anything.
            logger().error("cannot recover from a lost worker", lost=worker, cause=str(error))

    async def _abandon(
        self, run: str, worker: str, is_lost: Callable[[AttemptId], bool]
    ) -> set[AttemptId] | None:
        """End a worker's lost attempts. Return its others, or None if the run cannot be read."""
        try:
            decision = partial(_abandon_lost_attempts, worker, is_lost)
            return await self._committer.submit(run, decision, self._worker)
        except NotFoundError:
            return set()
        except StoreError:
            return None
        except Exception as error:  # One damaged run must not stop the recovery of the others.
            logger().error("cannot recover a run", run=run, cause=str(error))
            return None


def _abandon_lost_attempts(
    worker: str, is_lost: Callable[[AttemptId], bool], unit: UnitOfWork
) -> set[AttemptId]:
    remaining = set()
    for task in unit.state.running_on(worker):
        attempt = AttemptId(unit.state.id, task.id, task.started_position)
        if is_lost(attempt):
            unit.decide(
                AbandonTask(task=task.id, started_position=task.started_position, holder=worker)
            )
        else:
            remaining.add(attempt)
    if not remaining:
        unit.refresh_holder(worker)
    return remaining
