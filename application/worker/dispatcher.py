"""Starts tasks in free slots, and reports their outcomes."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import anyio

from ...domain.errors import HistoryError, NotFoundError
from ..background import BackgroundTasks
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..logs import logger
from ..ports.work_queue import QueueEntry
from .attempt import Attempt
from .routing import Routing
from .slots import Slots
from .task_starter import Obstacle, Starts, TaskStarter

# Each task that ends lets its run take so many more free slots. A wide run of quick tasks then
# fills a worker in four commits, and still leaves other runs and workers time to get their share.
_EXTRA_SLOTS_PER_OUTCOME = 3


class Dispatcher:
    """Owns a worker's slots, and the attempts that are in them."""

    def __init__(
        self,
        worker: str,
        concurrency: int,
        starter: TaskStarter,
        routing: Routing,
        committer: Committer,
    ) -> None:
        self._worker = worker
        self._concurrency = concurrency
        self._routing = routing
        self._committer = committer
        self._bodies_must_stop = False
        self._waiting_to_run_alone: set[tuple[str, str | None]] = set()
        self._gathering_slots = anyio.Lock()
        self.starter = starter
        self.slots = Slots(concurrency)
        self.attempts: dict[str, set[Attempt]] = {}
        """The attempts whose start is stored and whose outcome is not, by run."""
        self.tasks = BackgroundTasks()
        """All that holds a slot. When this is empty, no outcome is left to report."""
        self.on_body_cut_short: Callable[[], None] = lambda: None

    def slots_for(self, run: str) -> int:
        """Take more slots for a run, beyond the one that the caller holds, and return the total.

        A run gets at most as many more as it has, so that a wide one grows by doubling.
        """
        return 1 + self.slots.take(len(self.attempts.get(run, ())))

    async def preload(self, entries: Sequence[QueueEntry]) -> None:
        """Read ahead what `work_on` will need for some entries of one partition."""
        await self._committer.preload([run for run, _ in entries])

    async def work_on(self, run: str, slots: int, queue: str | None) -> bool:
        """Start what this worker can of a run, in slots that the caller holds.

        `queue` is the queue whose entry was taken, if one was. Return False if the run has work
        there, but none that this worker can start now.
        """
        starts = await self._start_in_slots(run, slots, queue)
        self._launch(starts.attempts)
        return starts.obstacle is None

    def dispatch(self, entry: QueueEntry) -> None:
        """Do the same in the background, for an entry for which the caller holds one slot."""
        run, queue = entry
        self.tasks.start(self._work_in_own_task(run, self.slots_for(run), queue))

    async def requeue(self, run: str, queue: str) -> None:
        """Put a run's queue entry back, for another worker or a later time."""
        with suppress(NotFoundError, HistoryError):  # The sweep requeues it after a lease.
            await self._committer.submit(
                run, lambda unit: unit.refresh_queue_entry(queue), self._worker, forever=True
            )

    def all_attempts(self) -> list[Attempt]:
        """Return the attempts of all runs."""
        return [attempt for attempts in self.attempts.values() for attempt in attempts]

    def ask_all_to_stop(self) -> None:
        """Let every body see `ctx.stopping`."""
        self._bodies_must_stop = True
        for attempt in self.all_attempts():
            attempt.ask_to_stop()

    def abandon_all(self) -> None:
        """End every body, and report it as interrupted."""
        for attempt in self.all_attempts():
            attempt.abandon()

    async def _work_in_own_task(self, run: str, slots: int, queue: str) -> None:
        attempts = (await self._start_in_slots(run, slots, queue)).attempts
        if attempts:
            self._track(attempts[0])
            self._launch(attempts[1:])
            await self._occupy_slot(attempts[0])

    async def _start_in_slots(self, run: str, slots: int, queue: str | None) -> Starts:
        starts = Starts()
        try:
            starts = await self._take_run(run, slots, queue, is_alone=False)
        finally:
            self.slots.release(slots - len(starts.attempts))
        must_wait = starts.obstacle is Obstacle.OTHER_WORK
        if must_wait and (run, queue) not in self._waiting_to_run_alone:
            self._waiting_to_run_alone.add((run, queue))
            self.tasks.start(self._run_alone(run, queue))
        return starts

    async def _take_run(self, run: str, slots: int, queue: str | None, is_alone: bool) -> Starts:
        take = partial(self.starter.take_run, slots=slots, queue=queue, is_alone=is_alone)
        submit = partial(self._committer.submit, run, actor=self._worker, forever=True)
        try:
            starts: Starts = await submit(partial(take, trusts_view=False))
            if starts.obstacle is Obstacle.OLD_VIEW:
                await self._routing.look_again()
                starts = await submit(partial(take, trusts_view=True))
        except NotFoundError:
            return Starts()
        except HistoryError as error:  # The sweep offers the run again after a lease.
            logger().error("cannot work on a run", run=run, cause=str(error))
            return Starts(obstacle=Obstacle.OTHER_CODE)
        return starts

    async def _run_alone(self, run: str, queue: str | None) -> None:
        """Gather every slot, and only then start one task, so no other can take it down."""
        held = 0
        try:
            async with self._gathering_slots:
                while held < self._concurrency:
                    await self.slots.acquire()
                    held += 1 + self.slots.take(self._concurrency)
            self._waiting_to_run_alone.discard((run, queue))
            starts = await self._take_run(run, 1, queue, is_alone=True)
            for attempt in starts.attempts:
                self._track(attempt)
                held -= 1
                await self._occupy_slot(attempt, may_go_on=False)
        finally:
            self.slots.release(held)

    def _decide_outcome(self, attempt: Attempt, slots: int, unit: UnitOfWork) -> list[Attempt]:
        """Record an outcome, and start the run's next tasks in the same commit."""
        attempt.report(unit)
        return self.starter.start_tasks(unit, slots)

    async def _occupy_slot(self, attempt: Attempt, may_go_on: bool = True) -> None:
        """Run an attempt, and then as many more of its run's as the slot may go on to."""
        slots = self.slots
        held = 1
        try:
            while True:
                await attempt.execute(self._bodies_must_stop)
                if attempt.has_enqueued_siblings:
                    held += slots.take(_EXTRA_SLOTS_PER_OUTCOME)
                is_wide_run = len(self.attempts[attempt.run]) > 1
                keeps = may_go_on and slots.may_keep(is_wide_run, attempt.priority)
                decision = partial(self._decide_outcome, attempt, held if keeps else 0)
                started = await self._committer.submit(
                    attempt.run, decision, self._worker, forever=True
                )
                if attempt.was_cut_short:
                    self.on_body_cut_short()
                if not started:
                    return
                slots.release(held - len(started))
                held = 1
                self._track(started[0])
                self._untrack(attempt)
                attempt = started[0]
                self._launch(started[1:])
        except (NotFoundError, HistoryError) as error:
            logger().error("an outcome was dropped", run=attempt.run, cause=str(error))
        finally:
            self._untrack(attempt)
            slots.release(held)

    def _launch(self, attempts: Sequence[Attempt]) -> None:
        for attempt in attempts:
            self._track(attempt)
            self.tasks.start(self._occupy_slot(attempt))

    def _track(self, attempt: Attempt) -> None:
        self.attempts.setdefault(attempt.run, set()).add(attempt)

    def _untrack(self, attempt: Attempt) -> None:
        self.attempts[attempt.run].discard(attempt)
        if not self.attempts[attempt.run]:
            del self.attempts[attempt.run]
