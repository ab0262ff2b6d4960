"""A worker for tests: it acts only when it is asked to, on a clock that it can put forward."""

import math
from datetime import datetime

from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_UNFINISHED
from ...projections.updates import OutboxMessage
from ..code.registry import CodeBundle, CodeRegistry, check_bundles
from ..commands.reactors import ReactorCommands
from ..commands.workflows import WorkflowCommands
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..history.successors import Successors
from ..outbox.relay import OutboxRelay
from ..ports.clock import AdjustableClock
from ..ports.event_store import Commit
from ..ports.leases import Leases, Member, WorkerDetails, WorkerInfo
from ..queries.search import RunSearch
from ..session import StoreSession
from .attempt import BodyHost
from .dispatcher import Dispatcher
from .hooks import PostCommitHooks
from .options import WorkerOptions

MANUAL_WORKER_ID = "test"

_LEASE_SECONDS = 100 * 365 * 86400.0  # Longer than any time that a test skips.
_PAST_A_TIMER_SECONDS = 0.002  # The outbox counts in whole milliseconds.


class ManualWorker:
    """Has a real worker's dispatcher, and none of its loops. The store has one partition."""

    def __init__(
        self,
        actor: str,
        code: CodeRegistry,
        session: StoreSession,
        clock: AdjustableClock,
        leases: Leases,
        relay: OutboxRelay,
        workflows: WorkflowCommands,
        reactors: ReactorCommands,
        search: RunSearch,
        successors: Successors,
        committer: Committer,
        dispatcher: Dispatcher,
        hooks: PostCommitHooks,
        host: BodyHost,
    ) -> None:
        self._actor = actor
        self._code = code
        self._session = session
        self._clock = clock
        self._leases = leases
        self._relay = relay
        self._workflows = workflows
        self._reactors = reactors
        self._search = search
        self._successors = successors
        self._committer = committer
        self._dispatcher = dispatcher
        self._hooks = hooks
        self._isolation = host.isolation
        self.resources = host.resources
        self.children = host.children
        self._bundles: list[CodeBundle] = []
        self._entity_timers: dict[OutboxMessage, datetime | None] = {}

    async def serve(self, bundle: CodeBundle) -> None:
        """Take on more code, with all of its queues."""
        check_bundles([bundle])
        self.resources.entities.learn(*bundle.entities.values())
        self._bundles.append(bundle)
        self._code.set_bundles(self._bundles)
        queues = list({"", *(queue for plan in self._code.plans for queue in plan.queues)})
        self._dispatcher.starter.queues = queues
        for workflow in bundle.workflows.values():
            await self._workflows.register(workflow.plan)
        for name, reactor in bundle.reactors.items():
            await self._reactors.define(name, reactor.definition, self._actor)
        # Without a lease, `why` would blame the lack of a worker for every wait.
        info = WorkerInfo(
            id=MANUAL_WORKER_ID,
            lease=_LEASE_SECONDS,
            concurrency=WorkerOptions.concurrency,
            workflows=list(self._code.workflows),
            run=None,
            queues=queues,
        )
        await self._leases.renew(0, Member(info, WorkerDetails(self._code.names_by_digest())))

    def note_timers(self, commit: Commit) -> None:
        """Keep track of the timers of entities, which no run's state has."""
        timers = commit.updates.timers if commit.updates else {}
        self._entity_timers |= {one: due for one, due in timers.items() if one.kind == "timer"}

    async def close(self) -> None:
        """End the processes of isolated bodies, and close the dependencies."""
        await self._isolation.close()
        await self.resources.close()

    async def work_on_beside_a_body(self, run: str) -> None:
        """Start a run that a running body waits for, since no time can pass until that ends."""
        await self._work_on(run)

    async def skip(self, seconds: float) -> None:
        """Let so much time pass, going from timer to timer."""
        end = self._clock.skew + seconds
        while True:
            _, to_next_timer = await self._do_all_due_work()
            if self._clock.skew >= end:
                return
            if to_next_timer is None:
                self._clock.skew = end
            else:
                self._clock.skew = min(self._clock.skew + to_next_timer, end)

    async def skip_until_ended(self, run: str, seconds: float | None) -> None:
        """Go from timer to timer, until a run has ended, no timer is left or the time is up.

        A run that restarts has not ended in that sense.
        """
        end = math.inf if seconds is None else self._clock.skew + seconds
        while True:
            unfinished, to_next_timer = await self._do_all_due_work()
            if run not in unfinished:
                run = await self._successors.latest(run)
            if run not in unfinished or to_next_timer is None or self._clock.skew >= end:
                return
            self._clock.skew = min(self._clock.skew + to_next_timer, end)

    async def _do_all_due_work(self) -> tuple[set[str], float | None]:
        """Return the ids of the unfinished runs, and the seconds to just past the next timer."""
        while True:
            await self._wait_for_background_work()
            delivered, to_next_message = await self._relay.deliver_due(0, MANUAL_WORKER_ID)
            runs = await self._unfinished_runs()
            has_worked = delivered > 0
            for run in sorted(runs, key=lambda run: run.run.priority, reverse=True):
                if queues := run.queues_with_work():
                    # The queue of a step is not known until the step is called.
                    starter = self._dispatcher.starter
                    starter.queues = list({*starter.queues, *queues})
                    has_worked |= await self._work_on(run.id)
            if not has_worked:
                return {run.id for run in runs}, self._seconds_to_next_timer(runs, to_next_message)

    async def _wait_for_background_work(self) -> None:
        groups = (self._dispatcher.tasks, self._relay.deliveries, self._hooks.callbacks)
        while any(groups):
            for group in groups:
                await group.drain()

    async def _unfinished_runs(self) -> list[FoldedRun]:
        rows = [
            row for status in RUN_UNFINISHED async for row in self._search.newest(status=status)
        ]
        # The committer has their states cached. Folding them again at each step would be quadratic.
        return [await self._committer.submit(row.id, _state_of, self._actor) for row in rows]

    async def _work_on(self, run: str) -> bool:
        slots = self._dispatcher.slots
        await slots.acquire()
        return await self._dispatcher.work_on(run, 1 + slots.take(slots.free), None)

    def _seconds_to_next_timer(
        self, runs: list[FoldedRun], to_next_message: float | None
    ) -> float | None:
        now = self._session.now()
        times = [run.wake_time(name) for run in runs for name in ("", *run.tasks)]
        self._entity_timers = {one: due for one, due in self._entity_timers.items() if due}
        times += self._entity_timers.values()
        waits = [(time - now).total_seconds() for time in times if time]
        # A rate limit's timer is not in any run. The outbox also has messages that merely repeat,
        # so it is followed only while a task waits for a rate.
        if to_next_message is not None and any(_waits_for_a_rate(run) for run in runs):
            waits.append(to_next_message)
        return max(min(waits), 0) + _PAST_A_TIMER_SECONDS if waits else None


def _state_of(unit: UnitOfWork) -> FoldedRun:
    return unit.state


def _waits_for_a_rate(run: FoldedRun) -> bool:
    blocked = [name for name, task in run.tasks.items() if task.is_blocked(run.run)]
    return any(run.awaited_limit(name).rate for name in blocked)
