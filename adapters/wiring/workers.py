"""Builds a worker's parts from the services."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from ...application.bulk.batches import BatchBody
from ...application.bulk.workflow import bulk_bodies, bulk_plan
from ...application.code.registry import CodeBundle, CodeRegistry
from ...application.code.resources import WorkerResources
from ...application.commands.packages import PackageCommands
from ...application.fleet import new_worker_id
from ...application.packages.loader import PackageLoader
from ...application.packages.publisher import PackagePublisher
from ...application.packages.reconciler import PackageReconciler
from ...application.ports.body_hosting import CrashReport
from ...application.ports.leases import Leases
from ...application.runners.accumulators import AccumulatorFeeder
from ...application.runners.automation import Automation
from ...application.runners.firing import FiringLoop
from ...application.runners.reactions import PastReactions
from ...application.runners.reactors import ReactorRunner
from ...application.runners.snapshots import FirstSnapshots
from ...application.runners.sources import SourceRunner
from ...application.runners.triggers import TriggerRunner
from ...application.worker.attempt import BodyHost
from ...application.worker.checkpoints import CheckpointKeeper
from ...application.worker.child_definitions import ChildDefinitions
from ...application.worker.dispatcher import Dispatcher
from ...application.worker.fleet_view import FleetView
from ...application.worker.heartbeat import Heartbeat
from ...application.worker.hooks import PostCommitHooks
from ...application.worker.idleness import IdleWatch
from ...application.worker.lease import Lease
from ...application.worker.manual import MANUAL_WORKER_ID, ManualWorker
from ...application.worker.membership import Membership
from ...application.worker.options import WorkerOptions
from ...application.worker.publisher import Publisher
from ...application.worker.queue_consumer import QueueConsumer
from ...application.worker.recovery import Recovery
from ...application.worker.registrar import Registrar
from ...application.worker.routing import Routing
from ...application.worker.run_follower import RunFollower
from ...application.worker.shutdown import Shutdown
from ...application.worker.step_runner import StepHost
from ...application.worker.task_starter import TaskStarter
from ...application.worker.thread_limit import ThreadLimit
from ...application.worker.worker import Worker
from ..configuration import read_configuration
from ..crash_report import NoCrashReport, WatchedCrashReport
from ..durable.bodies import DurableFunctions
from ..packages.folder import LocalPackageFolder
from ..subprocesses.pool import ProcessPool
from ..threads import count_abandoned_threads, in_thread
from .commands import CommandWiring
from .core import CoreWiring
from .queries import QueryWiring


class WorkerWiring:
    """Makes the three kinds of process that act by themselves."""

    def __init__(self, core: CoreWiring, reading: QueryWiring, writing: CommandWiring) -> None:
        self._settings = core.settings
        self._core = core
        self._reading = reading
        self._writing = writing
        self._commands = writing.commands
        self._queries = reading.queries

    def new_worker(self, bundle: CodeBundle, options: WorkerOptions) -> Worker:
        """Return a worker for some code."""
        core = self._core
        store = core.store
        session = core.session
        source_work = self._commands.source_work
        worker = new_worker_id()
        actor = self._settings.actor
        self._commands.entities.learn(*bundle.entities.values())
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
            core.committer,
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
            observers=core.observers,
            idle_watch=IdleWatch(
                code, core.observers, self._queries.search, dispatcher, automation, reactors
            ),
            relay=core.relay,
            dispatcher=dispatcher,
            consumer=QueueConsumer(
                worker, code, store.queue, store.notifications, fleet, routing, dispatcher
            ),
            follower=RunFollower(
                worker, store.notifications, core.committer, core.run_decisions, dispatcher
            ),
            hooks=PostCommitHooks(worker, code, host.resources),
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
            retainer=core.history.retainer,
            reactors=reactors,
            loader=loader,
            find_reconciler=partial(self._find_reconciler, worker, loader),
        )

    def new_publisher(self, bundle: CodeBundle, options: WorkerOptions) -> Publisher:
        """Return what registers some code without running it."""
        process = new_worker_id()
        self._commands.entities.learn(*bundle.entities.values())
        code = CodeRegistry(bundle)
        lease = self._new_lease(process, code, options, queues=())
        fleet = self._new_fleet_view(process, options)
        return Publisher(
            lease=lease,
            fleet=fleet,
            registrar=self._new_registrar(code, lease, fleet),
            automation=self._new_automation(self._settings.actor),
            retainer=self._core.history.retainer,
        )

    def new_manual_worker(self) -> ManualWorker:
        """Return the worker of the test harness."""
        core = self._core
        options = WorkerOptions()
        code = CodeRegistry(CodeBundle())
        routing = Routing(code, self._new_fleet_view(MANUAL_WORKER_ID, options))
        host = self._new_body_host(MANUAL_WORKER_ID, options)
        hooks = PostCommitHooks(MANUAL_WORKER_ID, code, host.resources)
        core.observers.on_run_commit.append(hooks)
        worker = ManualWorker(
            actor=self._settings.actor,
            code=code,
            session=core.session,
            clock=core.store.namespace,
            leases=core.store.leases,
            relay=core.relay,
            workflows=self._commands.workflows,
            reactors=self._commands.reactors,
            search=self._queries.search,
            successors=core.successors,
            committer=core.committer,
            dispatcher=self._new_dispatcher(
                MANUAL_WORKER_ID, code, options, routing, host, lingers=False
            ),
            hooks=hooks,
            host=host,
        )
        core.observers.on_commit.append(worker.note_timers)
        return worker

    def _new_batch_body(self) -> BatchBody:
        core = self._core
        commands = self._commands
        return BatchBody(
            core.plans, commands.runs, commands.retries, commands.erase, self._queries.streams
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
            self._core.session,
            self._core.store.leases,
            heartbeat,
        )

    def _new_fleet_view(self, worker: str, options: WorkerOptions) -> FleetView:
        store = self._core.store
        return FleetView(
            worker,
            options.lease,
            self._core.session,
            store.leases,
            store.notifications,
            self._core.paused,
        )

    def _new_registrar(self, code: CodeRegistry, lease: Lease, fleet: FleetView) -> Registrar:
        commands = self._commands
        return Registrar(
            self._settings.actor,
            code,
            lease,
            fleet,
            commands.workflows,
            commands.reactors,
            commands.sources,
            self._core.triggers,
            self._core.history.policies,
        )

    def _new_body_host(self, worker: str, options: WorkerOptions) -> BodyHost:
        core = self._core
        crash_report: CrashReport = NoCrashReport()
        if options.owns_process:
            crash_report = WatchedCrashReport(options.concurrency)
        resources = WorkerResources(self._settings)
        resources.entities = self._commands.entities
        return BodyHost(
            payloads=core.payloads,
            checkpoints=CheckpointKeeper(worker, core.store.checkpoints, core.committer),
            outputs=core.store.outputs,
            isolation=ProcessPool(options.owns_process, resources),
            crash_report=crash_report,
            resources=resources,
            durable_code=DurableFunctions(resources),
            children=ChildDefinitions(core.store.catalog, core.plans),
        )

    def _new_dispatcher(
        self,
        worker: str,
        code: CodeRegistry,
        options: WorkerOptions,
        routing: Routing,
        host: BodyHost,
        lingers: bool = True,
    ) -> Dispatcher:
        committer = self._core.committer
        committer.expect_worker(options.lease)
        step_host = StepHost(
            worker, committer, self._core.session.now, options.concurrency, lingers
        )
        starter = TaskStarter(
            worker, code, options.served_queues, routing, self._core.paused, host, step_host
        )
        return Dispatcher(worker, options.concurrency, starter, routing, committer)

    def _new_automation(self, actor: str) -> Automation:
        commands = self._commands
        queries = self._queries
        triggers = TriggerRunner(
            actor,
            self._core.triggers,
            commands.items,
            self._writing.effects,
            queries.items,
            queries.feed,
            self._reading.reader,
            PastReactions(queries.streams),
        )
        sources = SourceRunner(
            actor,
            self._core.store.notifications,
            self._reading.source_factory,
            commands.source_work,
            queries.sources,
            in_thread,
        )
        return Automation(
            triggers, sources, FirstSnapshots(actor, self._core.shared, queries.streams)
        )

    def _new_reactor_runner(self, worker: str, code: CodeRegistry) -> ReactorRunner:
        store = self._core.store
        max_payload = self._settings.max_payload
        new_firing_loop = partial(
            FiringLoop,
            worker=worker,
            code=code,
            max_payload=max_payload,
            session=self._core.session,
            leases=store.leases,
            notifications=store.notifications,
            shared=self._core.shared,
        )
        feeder = AccumulatorFeeder(
            worker,
            max_payload,
            self._core.session,
            store.external_stream,
            self._commands.reactors,
            self._queries.reactors,
        )
        return ReactorRunner(
            worker,
            code,
            new_firing_loop,
            feeder,
            self._core.owed_starts,
            self._queries.reactors,
        )

    def _new_package_loader(
        self,
        worker: str,
        code: CodeRegistry,
        options: WorkerOptions,
        reactors: ReactorRunner,
        registrar: Registrar,
    ) -> PackageLoader:
        commands = self._commands
        publisher = PackagePublisher(
            worker,
            self._core.plans,
            self._core.payloads,
            commands.workflows,
            registrar.register_workflows,
            commands.reactors,
            commands.sources,
            self._queries.sources,
        )
        return PackageLoader(
            code,
            options.lease,
            self._core.session,
            publisher,
            self._queries.search,
            reactors.is_idle,
        )

    def _find_reconciler(self, worker: str, loader: PackageLoader) -> PackageReconciler | None:
        path = read_configuration(self._settings.config).package_folder()
        if not path:
            return None
        commands = PackageCommands(self._core.shared)
        return PackageReconciler(
            LocalPackageFolder(path), worker, loader, commands, self._queries.packages
        )

    @asynccontextmanager
    async def _leases_for_another_thread(self) -> AsyncIterator[Leases]:
        store = self._core.store.clone()
        try:
            yield store.leases
        finally:
            await store.close()
