"""A worker's life: start, serve, stop."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import anyio

from ...domain.definitions.plan import Plan
from ...domain.errors import RefusedError
from ..code.bodies import COMMAND_STOP_SECONDS
from ..code.registry import CodeRegistry, log_warnings, referenced_names
from ..commit.observers import CommitObservers
from ..concurrency import race, running_alongside, task_group
from ..durable.calls import ChildCode
from ..history.retainer import Retainer
from ..logs import logger
from ..outbox.relay import OutboxRelay
from ..packages.loader import PackageLoader
from ..packages.reconciler import PackageReconciler
from ..retrying import COMMAND_RETRY_SECONDS, damage_logged, retry_forever, retry_while_damaged
from ..runners.automation import Automation
from ..runners.reactors import ReactorRunner
from ..session import StoreSession
from .attempt import BodyHost
from .dispatcher import Dispatcher
from .fleet_view import FleetView
from .hooks import PostCommitHooks
from .idleness import IdleWatch
from .membership import Membership
from .options import WorkerOptions
from .queue_consumer import QueueConsumer
from .recovery import Recovery
from .registrar import Registrar
from .run_follower import RunFollower
from .shutdown import Shutdown
from .thread_limit import ThreadLimit


@dataclass(kw_only=True, eq=False)
class Worker:
    """Starts and stops the parts of a worker in the right order. It is used once."""

    id: str
    options: WorkerOptions
    code: CodeRegistry
    session: StoreSession
    observers: CommitObservers
    idle_watch: IdleWatch
    relay: OutboxRelay
    dispatcher: Dispatcher
    consumer: QueueConsumer
    follower: RunFollower
    hooks: PostCommitHooks
    membership: Membership
    fleet: FleetView
    registrar: Registrar
    host: BodyHost
    thread_limit: ThreadLimit
    shutdown: Shutdown
    recovery: Recovery
    automation: Automation
    retainer: Retainer
    reactors: ReactorRunner
    loader: PackageLoader
    find_reconciler: Callable[[], PackageReconciler | None]
    """Returns None if no folder of packages is configured."""

    _reconciler: PackageReconciler | None = field(default=None, init=False)

    def stop(self) -> None:
        """Take no more tasks, and let running ones finish. A second call gives up on them."""
        self.shutdown.stop()

    async def serve(
        self, until_idle: bool = False, on_ready: Callable[[], object] | None = None
    ) -> None:
        """Work on the queues until stopped or cancelled, or until no run is left to work on.

        `on_ready` is called once all of the worker's workflows can be started by name. If
        `shutdown.is_restart` afterwards, the caller is to replace the process.
        """
        await self.session.open(writing=True)
        await race(self._wait_for_format, self.shutdown.has_begun.wait)
        self._require_not_stopped("it had registered its workflows")
        # The lease comes before the names, so that other workers leave the first runs to this one.
        async with self.membership.joined(run=None), self._packages_loaded(publishes=True):
            await self.registrar.register_all()
            if on_ready:
                on_ready()
            self.hooks.logs_failures = True
            serve_queues = partial(self._serve_queues, until_idle)
            await self._work(serve_queues, may_restart=self.options.owns_process)

    async def finish(self, start: Callable[[], Awaitable[str]]) -> str:
        """Load the code, call `start` for a run's id, and work on that until it ends or pauses.

        Return its id or, if it has restarted, that of its last successor.
        """
        self.host.children.adopt = self._adopt_child
        async with self._packages_loaded(publishes=False):
            run = await start()
            async with self.membership.joined(run):
                await self._work(partial(self.follower.follow, run), may_restart=False)
        return self.follower.last_run or run

    async def finish_run(self, run: str) -> None:
        """Do the same for a run that has been started."""

        async def started() -> str:
            return run

        await self.finish(started)

    async def _adopt_child(self, child: ChildCode) -> Plan:
        self.code.include(child.bundle)
        return child.plan

    async def _wait_for_format(self) -> None:
        """Wait until no worker is live that could not read this one's definitions."""
        for plan in self.code.plans:
            await retry_forever(self.session.require_format, plan.format)
        await retry_forever(self.session.require_format, self.registrar.sources_format())

    def _require_not_stopped(self, moment: str) -> None:
        if self.shutdown.has_begun.is_set():
            raise RefusedError(f"the worker was stopped before {moment}.")

    @asynccontextmanager
    async def _packages_loaded(self, publishes: bool) -> AsyncIterator[None]:
        log_warnings(self.code.own)
        self.loader.publishes = publishes
        invoked_graphs, _ = referenced_names([self.code.own])
        try:
            if publishes or invoked_graphs:
                self._reconciler = self.find_reconciler()
            if self._reconciler:
                with damage_logged():
                    await race(self._reconciler.load_all, self.shutdown.has_begun.wait)
            self._require_not_stopped("its packages had loaded")
            self.loader.require_complete()
            yield
        finally:
            with anyio.CancelScope(shield=True):
                await self.loader.close()

    async def _work(self, take_work: Callable[[], Awaitable[None]], may_restart: bool) -> None:
        """Take work until that returns or a stop comes, and do a share of timers and recovery."""
        self.observers.on_run_commit.append(self.hooks)
        self.dispatcher.on_body_cut_short = partial(self._check_threads, may_restart)
        self.host.crash_report.arm()
        try:
            async with running_alongside(self._maintain):
                try:
                    await race(take_work, self.shutdown.has_begun.wait)
                except anyio.get_cancelled_exc_class():
                    self.shutdown.stop_gracefully()
                    raise
                finally:
                    with anyio.CancelScope(shield=True):
                        await self._drain()
        finally:
            self.host.crash_report.disarm()
            self.observers.on_run_commit.remove(self.hooks)
            with anyio.CancelScope(shield=True):
                await self.retainer.finish_share()

    def _check_threads(self, may_restart: bool) -> None:
        if self.thread_limit.is_newly_reached() and may_restart:
            self.shutdown.restart()

    async def _maintain(self) -> None:
        """Fire timers, interrupt bodies, recover and copy, through the grace period too."""
        async with task_group() as group:
            group.start_soon(self.recovery.run)
            group.start_soon(self.fleet.watch)
            group.start_soon(self.retainer.run)
            for partition in self.session.partitions:
                group.start_soon(self.relay.poll, partition, self.id)
                group.start_soon(self.membership.maintain, partition)

    async def _serve_queues(self, until_idle: bool) -> None:
        await self.membership.announce_start()
        logger().info("worker started", worker=self.id, workflows=list(self.code.workflows))
        async with task_group() as group:
            group.start_soon(self.registrar.run)
            group.start_soon(self.automation.run)
            group.start_soon(self.reactors.run)
            if self._reconciler:
                group.start_soon(retry_while_damaged, self._reconciler.watch)
            for partition in self.session.partitions:
                group.start_soon(self.consumer.consume, partition)
            if until_idle:
                await self.idle_watch.wait_until_idle()
                group.cancel_scope.cancel()

    async def _drain(self) -> None:
        """Let running bodies finish. Once a stop is requested, they have only the grace period."""
        self.dispatcher.starter.is_stopping = True
        self.dispatcher.tasks.start(self.membership.announce_stop())
        try:
            await race(self._wait_for_running_work, self.shutdown.wait_out_grace)
            self.dispatcher.abandon_all()
            await self.dispatcher.tasks.drain(COMMAND_STOP_SECONDS + COMMAND_RETRY_SECONDS)
        finally:
            await self.dispatcher.tasks.stop()
            await self.host.interrupted_bodies.stop()
            await self.host.isolation.close()
            await self.hooks.callbacks.stop()
            await self.host.resources.close()
            await self.reactors.close()

    async def _wait_for_running_work(self) -> None:
        await self.dispatcher.tasks.drain()
        await self.hooks.callbacks.drain()
        await self.reactors.wait_for_firings()
