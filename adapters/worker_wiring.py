"""Builds a worker's parts from the services that `wiring.py` has built."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from ..application.bulk.batches import BatchBody
from ..application.bulk.workflow import bulk_bodies, bulk_plan
from ..application.code.registry import CodeBundle, CodeRegistry
from ..application.commands.effects import TriggerEffects
from ..application.commands.packages import PackageCommands
from ..application.commit.committer import Committer
from ..application.commit.observers import CommitObservers
from ..application.commit.run_decisions import RunDecisions
from ..application.commit.shared_streams import SharedStreams
from ..application.fleet import new_worker_id
from ..application.outbox.relay import OutboxRelay
from ..application.outbox.starts import StartRelay
from ..application.packages.loader import PackageLoader
from ..application.packages.publisher import PackagePublisher
from ..application.packages.reconciler import PackageReconciler
from ..application.paused_workflows import PausedWorkflows
from ..application.payloads import PayloadValidator
from ..application.plans import PlanCache
from ..application.ports.body_hosting import CrashReport
from ..application.ports.leases import Leases
from ..application.queries.run_reader import RunReader
from ..application.runners.accumulators import AccumulatorFeeder
from ..application.runners.automation import Automation
from ..application.runners.firing import FiringLoop
from ..application.runners.reactions import PastReactions
from ..application.runners.reactors import ReactorRunner
from ..application.runners.snapshots import FirstSnapshots
from ..application.runners.sources import SourceRunner
from ..application.runners.triggers import TriggerRunner
from ..application.services import Commands, Queries
from ..application.session import StoreSession
from ..application.sources.factory import SourceFactory
from ..application.trigger_registry import TriggerRegistry
from ..application.worker.attempt import BodyHost
from ..application.worker.checkpoints import CheckpointKeeper
from ..application.worker.dispatcher import Dispatcher
from ..application.worker.fleet_view import FleetView
from ..application.worker.heartbeat import Heartbeat
from ..application.worker.hooks import PostCommitHooks
from ..application.worker.idleness import IdleWatch
from ..application.worker.lease import Lease
from ..application.worker.manual import MANUAL_WORKER_ID, ManualWorker
from ..application.worker.membership import Membership
from ..application.worker.options import WorkerOptions
from ..application.worker.publisher import Publisher
from ..application.worker.queue_consumer import QueueConsumer
from ..application.worker.recovery import Recovery
from ..application.worker.registrar import Registrar
from ..application.worker.routing import Routing
from ..application.worker.run_follower import RunFollower
from ..application.worker.shutdown import Shutdown
from ..application.worker.task_starter import TaskStarter
from ..application.worker.thread_limit import ThreadLimit
from ..application.worker.worker import Worker
from .configuration import read_configuration
from .crash_report import NoCrashReport, WatchedCrashReport
from .history_wiring import HistoryWiring
from .packages.folder import LocalPackageFolder
from .redis.store import RedisStore
from .settings import Settings
from .subprocesses.pool import ProcessPool
from .threads import count_abandoned_threads, in_thread


@dataclass(frozen=True, kw_only=True)
class SharedParts:
    """What all workers of one event loop share. Only the wiring sees this."""

    store: RedisStore
    session: StoreSession
    observers: CommitObservers
    plans: PlanCache
    paused: PausedWorkflows
    payloads: PayloadValidator
    triggers: TriggerRegistry
    history: HistoryWiring
    committer: Committer
    run_decisions: RunDecisions
    shared: SharedStreams
    relay: OutboxRelay
    reader: RunReader
    effects: TriggerEffects
    owed_starts: StartRelay
    source_factory: SourceFactory
    commands: Commands
    queries: Queries


class WorkerWiring:
    """Makes the three kinds of process that act by themselves."""

    def __init__(self, settings: Settings, parts: SharedParts) -> None:
        self._settings = settings
        self._parts = parts

    def new_worker(self, bundle: CodeBundle, options: WorkerOptions) -> Worker:
        """Return a worker for some code."""
        parts = self._parts
        store = parts.store
        session = parts.session
        source_work = parts.commands.source_work
        worker = new_worker_id()
        actor = self._settings.actor
        code = CodeRegistry(bundle, built_in={bulk_plan(): bulk_bodies(self._new_batch_body())})
        lease = self._new_lease(worker, code, options, options.served_queues)
        fleet = self._new_fleet_view(worker, options)
        registrar = self._new_registrar(code, lease, fleet)
        routing = Routing(code, fleet)
        host = self._new_body_host(worker, options)
        dispatcher = self._new_dispatcher(worker, code, options, routing, host)
        recovery = Recovery(
            worker,
            actor,
            session,
            store.leases,
            store.notifications,
            parts.committer,
            source_work,
            dispatcher,
        )
        reactors = self._new_reactor_runner(worker, code)
        loader = self._new_package_loader(worker, code, options, reactors, registrar)
        automation = self._new_automation(worker)
        return Worker(
            id=worker,
            options=options,
            code=code,
            session=session,
            observers=parts.observers,
            idle_watch=IdleWatch(
                code, parts.observers, parts.queries.search, dispatcher, automation, reactors
            ),
            relay=parts.relay,
            dispatcher=dispatcher,
            consumer=QueueConsumer(
                worker, code, store.queue, store.notifications, fleet, routing, dispatcher
            ),
            follower=RunFollower(
                worker, store.notifications, parts.committer, parts.run_decisions, dispatcher
            ),
            hooks=PostCommitHooks(worker, code),
            membership=Membership(
                worker, actor, code, options, session, lease, store.queue, source_work, recovery
            ),
            fleet=fleet,
            registrar=registrar,
            host=host,
            thread_limit=ThreadLimit(options.concurrency, count_abandoned_threads),
            shutdown=Shutdown(options.grace, dispatcher),
            recovery=recovery,
            automation=automation,
            retainer=parts.history.retainer,
            reactors=reactors,
            loader=loader,
            find_reconciler=partial(self._find_reconciler, worker, loader),
        )

    def new_publisher(self, bundle: CodeBundle, options: WorkerOptions) -> Publisher:
        """Return what registers some code without running it."""
        process = new_worker_id()
        code = CodeRegistry(bundle)
        lease = self._new_lease(process, code, options, queues=())
        fleet = self._new_fleet_view(process, options)
        return Publisher(
            lease=lease,
            fleet=fleet,
            registrar=self._new_registrar(code, lease, fleet),
            automation=self._new_automation(self._settings.actor),
            retainer=self._parts.history.retainer,
        )

    def new_manual_worker(self) -> ManualWorker:
        """Return the worker of the test harness."""
        parts = self._parts
        options = WorkerOptions()
        code = CodeRegistry(CodeBundle())
        routing = Routing(code, self._new_fleet_view(MANUAL_WORKER_ID, options))
        host = self._new_body_host(MANUAL_WORKER_ID, options)
        hooks = PostCommitHooks(MANUAL_WORKER_ID, code)
        parts.observers.on_run_commit.append(hooks)
        return ManualWorker(
            actor=self._settings.actor,
            code=code,
            session=parts.session,
            clock=parts.store.namespace,
            leases=parts.store.leases,
            relay=parts.relay,
            workflows=parts.commands.workflows,
            reactors=parts.commands.reactors,
            search=parts.queries.search,
            committer=parts.committer,
            dispatcher=self._new_dispatcher(MANUAL_WORKER_ID, code, options, routing, host),
            hooks=hooks,
            isolation=host.isolation,
        )

    def _new_batch_body(self) -> BatchBody:
        parts = self._parts
        commands = parts.commands
        return BatchBody(
            parts.plans, commands.runs, commands.retries, commands.erase, parts.queries.streams
        )

    def _new_lease(
        self, worker: str, code: CodeRegistry, options: WorkerOptions, queues: Sequence[str]
    ) -> Lease:
        heartbeat = Heartbeat(self._leases_for_another_thread, in_thread)
        return Lease(
            worker,
            code,
            options.lease,
            queues,
            count_abandoned_threads,
            self._parts.session,
            self._parts.store.leases,
            heartbeat,
        )

    def _new_fleet_view(self, worker: str, options: WorkerOptions) -> FleetView:
        store = self._parts.store
        return FleetView(
            worker,
            options.lease,
            self._parts.session,
            store.leases,
            store.notifications,
            self._parts.paused,
        )

    def _new_registrar(self, code: CodeRegistry, lease: Lease, fleet: FleetView) -> Registrar:
        commands = self._parts.commands
        return Registrar(
            self._settings.actor,
            code,
            lease,
            fleet,
            commands.workflows,
            commands.reactors,
            commands.sources,
            self._parts.triggers,
            self._parts.history.policies,
        )

    def _new_body_host(self, worker: str, options: WorkerOptions) -> BodyHost:
        parts = self._parts
        crash_report: CrashReport = NoCrashReport()
        if options.owns_process:
            crash_report = WatchedCrashReport(options.concurrency)
        return BodyHost(
            payloads=parts.payloads,
            checkpoints=CheckpointKeeper(worker, parts.store.checkpoints, parts.committer),
            outputs=parts.store.outputs,
            isolation=ProcessPool(sets_apart=options.owns_process),
            crash_report=crash_report,
        )

    def _new_dispatcher(
        self,
        worker: str,
        code: CodeRegistry,
        options: WorkerOptions,
        routing: Routing,
        host: BodyHost,
    ) -> Dispatcher:
        committer = self._parts.committer
        committer.expect_worker()
        starter = TaskStarter(
            worker, code, options.served_queues, routing, self._parts.paused, host
        )
        return Dispatcher(worker, options.concurrency, starter, routing, committer)

    def _new_automation(self, actor: str) -> Automation:
        commands = self._parts.commands
        queries = self._parts.queries
        triggers = TriggerRunner(
            actor,
            self._parts.triggers,
            commands.items,
            self._parts.effects,
            queries.items,
            queries.feed,
            self._parts.reader,
            PastReactions(queries.streams),
        )
        sources = SourceRunner(
            actor,
            self._parts.store.notifications,
            self._parts.source_factory,
            commands.source_work,
            queries.sources,
            in_thread,
        )
        return Automation(
            triggers, sources, FirstSnapshots(actor, self._parts.shared, queries.streams)
        )

    def _new_reactor_runner(self, worker: str, code: CodeRegistry) -> ReactorRunner:
        store = self._parts.store
        max_payload = self._settings.max_payload
        new_firing_loop = partial(
            FiringLoop,
            worker=worker,
            code=code,
            max_payload=max_payload,
            session=self._parts.session,
            leases=store.leases,
            notifications=store.notifications,
            shared=self._parts.shared,
        )
        feeder = AccumulatorFeeder(
            worker,
            max_payload,
            self._parts.session,
            store.external_stream,
            self._parts.commands.reactors,
            self._parts.queries.reactors,
        )
        return ReactorRunner(
            worker,
            code,
            new_firing_loop,
            feeder,
            self._parts.owed_starts,
            self._parts.queries.reactors,
        )

    def _new_package_loader(
        self,
        worker: str,
        code: CodeRegistry,
        options: WorkerOptions,
        reactors: ReactorRunner,
        registrar: Registrar,
    ) -> PackageLoader:
        commands = self._parts.commands
        publisher = PackagePublisher(
            worker,
            self._parts.plans,
            self._parts.payloads,
            commands.workflows,
            registrar.register_workflows,
            commands.reactors,
            commands.sources,
            self._parts.queries.sources,
        )
        return PackageLoader(
            code,
            options.lease,
            self._parts.session,
            publisher,
            self._parts.queries.search,
            reactors.is_idle,
        )

    def _find_reconciler(self, worker: str, loader: PackageLoader) -> PackageReconciler | None:
        path = read_configuration(self._settings.config).package_folder()
        if not path:
            return None
        commands = PackageCommands(self._parts.shared)
        return PackageReconciler(
            LocalPackageFolder(path), worker, loader, commands, self._parts.queries.packages
        )

    @asynccontextmanager
    async def _leases_for_another_thread(self) -> AsyncIterator[Leases]:
        store = self._parts.store.clone()
        try:
            yield store.leases
        finally:
            await store.close()
