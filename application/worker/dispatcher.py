"""Starts tasks in free slots, and reports their outcomes."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, islice

from ...domain.errors import HistoryError, NotFoundError
from ...domain.runs.commands import Command, StartRun, StartTask
from ...domain.statuses import RunStatus
from ...domain.values import json_equal
from ...projections.updates import queues_with_work
from ..background import BackgroundTasks
from ..code.registry import CodeRegistry
from ..commit.writer import UnitOfWork
from ..engine import Engine
from ..logs import logger
from .attempt import Attempt
from .slots import Slots

# A wide run of quick tasks then fills a worker in four commits.
_EARNED_SLOTS = 3


class Dispatcher:
    """Owns a worker's slots and the attempts that are in them."""

    def __init__(
        self, engine: Engine, worker: str, library: CodeRegistry, size: int, queues: Sequence[str]
    ) -> None:
        self._engine = engine
        self._worker = worker
        self._library = library
        self.queues = queues
        self.slots = Slots(size)
        self.attempts: dict[str, set[Attempt]] = {}
        """By run: those whose start is stored and whose outcome is not."""
        self.stopping = False
        self.work = BackgroundTasks()
        """All that has a slot. When this is empty, nothing is left to report."""
        self._bodies = BackgroundTasks()

    def widen(self, run: str) -> int:
        """Add to a slot that the caller has acquired as many as the run has earned; return all.

        A run earns them by doubling, so a wide one leaves room for other runs and workers.
        """
        return 1 + self.slots.take(len(self.attempts.get(run, ())))

    async def take_up(self, run: str, room: int, queue: str | None) -> bool:
        """Start what this worker can of a run, in slots that the caller holds.

        `queue` is the one whose entry was taken, if any. Return False if the run has work there,
        but none that this worker has the code for.
        """
        attempts: list[Attempt] = []
        try:
            intent = partial(self._take_up, room, queue)
            attempts, able = await self._engine.committer.submit(
                run, intent, self._worker, patient=True
            )
        except NotFoundError:
            return True
        except HistoryError as error:
            logger().error("cannot work on a run", run=run, cause=str(error))
            return False
        finally:
            self.slots.release(room - len(attempts))
        self._launch(attempts)
        return able

    async def hand_back(self, run: str, queue: str) -> None:
        """Put a run's queue entry back, for another worker or a later time."""

        def restate(unit: UnitOfWork) -> None:
            unit.queues.append(queue)

        try:
            await self._engine.committer.submit(run, restate, self._worker, patient=True)
        except (NotFoundError, HistoryError):
            return  # The sweep offers it again after a lease.

    def abandon_all(self) -> None:
        """Interrupt every body, and report it as crashed."""
        for attempts in self.attempts.values():
            for attempt in attempts:
                attempt.abandon()

    async def close(self) -> None:
        """Drop whatever is left."""
        await self.work.stop()
        await self._bodies.stop()

    def _take_up(
        self, room: int, queue: str | None, unit: UnitOfWork
    ) -> tuple[list[Attempt], bool]:
        if unit.fold.run.status is RunStatus.PENDING and not self.stopping:
            unit.decide(StartRun())
        attempts = self._start(unit, room)
        offers = queues_with_work(unit.fold)
        able = bool(attempts) or self.stopping or not (offers if queue is None else queue in offers)
        if able and queue is not None:
            unit.queues.append(queue)
        return attempts, able

    def _start(self, unit: UnitOfWork, room: int) -> list[Attempt]:
        fold = unit.fold
        code = self._library.workflows.get(fold.plan.name)
        if self.stopping or not code:
            return []
        bodies, nodes, attempts = code.bodies, fold.plan.nodes, []
        enqueued = chain.from_iterable(map(fold.readiness.enqueued.__getitem__, self.queues))
        for name in list(islice((name for name in enqueued if nodes[name].name in bodies), room)):
            plan, body = bodies[nodes[name].name]
            is_pinned = plan is fold.plan or json_equal(plan.body(name), fold.plan.body(name))
            own = None if is_pinned else plan.body(name)
            unit.decide(StartTask(task=name, worker=self._worker, body=own))
            attempts.append(Attempt(fold, name, body))
        return attempts

    async def _serve(self, attempt: Attempt) -> None:
        """Run an attempt, then as many more of its run as the slot may go on to."""
        engine, slots, held = self._engine, self.slots, 1
        try:
            while True:
                outcome = await attempt.perform(self._bodies, engine.max_payload)
                # Each task that ends earns its run more slots, if any are free.
                held += slots.take(_EARNED_SLOTS if attempt.has_siblings_waiting else 0)
                keeps = slots.may_keep(wide=len(self.attempts[attempt.run]) > 1)
                intent = partial(self._report, outcome, held if keeps else 0)
                following = await engine.committer.submit(
                    attempt.run, intent, self._worker, patient=True
                )
                if not following:
                    return
                slots.release(held - len(following))
                self._hold(following[0])
                self._drop(attempt)
                attempt, held = following[0], 1
                self._launch(following[1:])
        except (NotFoundError, HistoryError) as error:
            logger().error("an outcome was dropped", run=attempt.run, cause=str(error))
        finally:
            self._drop(attempt)
            slots.release(held)

    def _report(self, outcome: Command, room: int, unit: UnitOfWork) -> list[Attempt]:
        unit.decide(outcome)
        return self._start(unit, room)

    def _launch(self, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            self._hold(attempt)
            self.work.start(self._serve(attempt))

    def _hold(self, attempt: Attempt) -> None:
        self.attempts.setdefault(attempt.run, set()).add(attempt)

    def _drop(self, attempt: Attempt) -> None:
        self.attempts[attempt.run].discard(attempt)
        if not self.attempts[attempt.run]:
            del self.attempts[attempt.run]
