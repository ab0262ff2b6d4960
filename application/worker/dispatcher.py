"""Starts tasks in free slots, and reports their outcomes."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

from ...domain.errors import HistoryError, NotFoundError
from ...domain.runs.commands import AttemptOutcome, StartRun, StartTask
from ...domain.statuses import RunStatus
from ...domain.values import json_equal
from ..background import BackgroundTasks
from ..code.registry import CodeRegistry
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..logs import logger
from .attempt import Attempt
from .slots import Slots

# Each task that ends lets its run take so many more free slots. A wide run of quick tasks then
# fills a worker in four commits, and still leaves other runs and workers time to get their share.
_EXTRA_SLOTS_PER_OUTCOME = 3


class Dispatcher:
    """Owns a worker's slots, and the attempts that are in them."""

    def __init__(
        self,
        worker: str,
        code: CodeRegistry,
        concurrency: int,
        queues: Sequence[str],
        max_payload: int,
        committer: Committer,
    ) -> None:
        self._worker = worker
        self._code = code
        self._max_payload = max_payload
        self._committer = committer
        self._interrupted_bodies = BackgroundTasks()
        self.queues = queues
        self.slots = Slots(concurrency)
        self.attempts: dict[str, set[Attempt]] = {}
        """The attempts whose start is stored and whose outcome is not, by run."""
        self.is_stopping = False
        self.tasks = BackgroundTasks()
        """All that holds a slot. When this is empty, no outcome is left to report."""

    def slots_for(self, run: str) -> int:
        """Take more slots for a run, beyond the one that the caller holds, and return the total.

        A run gets at most as many more as it has, so that a wide one grows by doubling.
        """
        return 1 + self.slots.take(len(self.attempts.get(run, ())))

    async def work_on(self, run: str, slots: int, queue: str | None) -> bool:
        """Start what this worker can of a run, in slots that the caller holds.

        `queue` is the queue whose entry was taken, if one was. Return False if the run has work
        there, but none that this worker has the code for.
        """
        attempts: list[Attempt] = []
        try:
            decision = partial(self._decide_starts, slots, queue)
            attempts, has_code = await self._committer.submit(
                run, decision, self._worker, forever=True
            )
        except NotFoundError:
            return True
        except HistoryError as error:
            logger().error("cannot work on a run", run=run, cause=str(error))
            return False
        finally:
            self.slots.release(slots - len(attempts))
        self._launch(attempts)
        return has_code

    async def requeue(self, run: str, queue: str) -> None:
        """Put a run's queue entry back, for another worker or a later time."""
        with suppress(NotFoundError, HistoryError):  # The sweep requeues it after a lease.
            await self._committer.submit(
                run, lambda unit: unit.refresh_queue_entry(queue), self._worker, forever=True
            )

    def abandon_all(self) -> None:
        """Interrupt every body, and report it as crashed."""
        for attempts in self.attempts.values():
            for attempt in attempts:
                attempt.abandon()

    async def close(self) -> None:
        """Cancel whatever is left."""
        await self.tasks.stop()
        await self._interrupted_bodies.stop()

    def _decide_starts(
        self, slots: int, queue: str | None, unit: UnitOfWork
    ) -> tuple[list[Attempt], bool]:
        if unit.state.run.status is RunStatus.PENDING and not self.is_stopping:
            unit.decide(StartRun())
        attempts = self._start_tasks(unit, slots)
        has_code = True
        if not attempts and not self.is_stopping:
            queues = unit.state.queues_with_work()
            has_code = not queues if queue is None else queue not in queues
        if has_code and queue is not None:
            unit.refresh_queue_entry(queue)
        return attempts, has_code

    def _decide_outcome(
        self, outcome: AttemptOutcome, slots: int, unit: UnitOfWork
    ) -> list[Attempt]:
        """Record an outcome, and start the run's next tasks in the same commit."""
        unit.decide(outcome)
        return self._start_tasks(unit, slots)

    def _start_tasks(self, unit: UnitOfWork, slots: int) -> list[Attempt]:
        state = unit.state
        workflow = self._code.workflows.get(state.plan.name)
        if self.is_stopping or workflow is None:
            return []
        nodes = state.plan.nodes
        startable = (
            name
            for queue in self.queues
            for name in state.readiness.enqueued[queue]
            if nodes[name].name in workflow.bodies
        )
        attempts = []
        for name in list(islice(startable, slots)):
            own_plan, body = workflow.bodies[nodes[name].name]
            # If the worker's files differ from the pinned definition, the history says what ran.
            own_body = None
            if own_plan is not state.plan and not json_equal(
                own_plan.body(name), state.plan.body(name)
            ):
                own_body = own_plan.body(name)
            unit.decide(StartTask(task=name, worker=self._worker, body=own_body))
            attempts.append(Attempt(state, name, body))
        return attempts

    async def _occupy_slot(self, attempt: Attempt) -> None:
        """Run an attempt, and then as many more of its run's as the slot may go on to."""
        slots = self.slots
        held = 1
        try:
            while True:
                outcome = await attempt.execute(self._interrupted_bodies, self._max_payload)
                if attempt.has_enqueued_siblings:
                    held += slots.take(_EXTRA_SLOTS_PER_OUTCOME)
                keeps = slots.may_keep(is_wide_run=len(self.attempts[attempt.run]) > 1)
                decision = partial(self._decide_outcome, outcome, held if keeps else 0)
                started = await self._committer.submit(
                    attempt.run, decision, self._worker, forever=True
                )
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

    def _launch(self, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            self._track(attempt)
            self.tasks.start(self._occupy_slot(attempt))

    def _track(self, attempt: Attempt) -> None:
        self.attempts.setdefault(attempt.run, set()).add(attempt)

    def _untrack(self, attempt: Attempt) -> None:
        self.attempts[attempt.run].discard(attempt)
        if not self.attempts[attempt.run]:
            del self.attempts[attempt.run]
