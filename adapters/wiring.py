"""The one place where services are given their ports and each other."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import anyio

from ..application.code.registry import CodeBundle, CodeRegistry
from ..application.commands.archive import ArchiveCommands
from ..application.commands.effects import TriggerEffects
from ..application.commands.guards import RunGuards
from ..application.commands.imports import ImportCommands
from ..application.commands.items import ItemCommands
from ..application.commands.packages import PackageCommands
from ..application.commands.reactors import ReactorCommands
from ..application.commands.rebuild import RebuildCommands
from ..application.commands.runs import RunCommands
from ..application.commands.source_work import SourceWorkCommands
from ..application.commands.sources import SourceCommands
from ..application.commands.starts import StartCommands
from ..application.commands.subscribers import SubscriberCommands
from ..application.commands.workflows import WorkflowCommands
from ..application.commit.committer import Committer
from ..application.commit.observers import CommitObservers
from ..application.commit.shared_streams import SharedStreams
from ..application.outbox.children import ChildRuns
from ..application.outbox.limits import LimitClaims
from ..application.outbox.relay import OutboxRelay
from ..application.outbox.starts import StartRelay
from ..application.packages.loader import PackageLoader
from ..application.packages.publisher import PackagePublisher
from ..application.packages.reconciler import PackageReconciler
from ..application.payloads import PayloadValidator
from ..application.plans import PlanCache
from ..application.ports.leases import Leases
from ..application.queries.audit import AuditQueries
from ..application.queries.feed import FeedQueries
from ..application.queries.health import HealthQueries
from ..application.queries.items import ItemQueries
from ..application.queries.packages import PackageQueries
from ..application.queries.reactors import ReactorQueries
from ..application.queries.run_reader import RunReader
from ..application.queries.runs import RunQueries
from ..application.queries.search import RunSearch
from ..application.queries.sources import SourceQueries
from ..application.queries.streams import StreamQueries
from ..application.queries.workflows import WorkflowQueries
from ..application.runners.accumulators import AccumulatorFeeder
from ..application.runners.automation import Automation
from ..application.runners.firing import FiringLoop
from ..application.runners.reactors import ReactorRunner
from ..application.runners.sources import SourceRunner
from ..application.runners.triggers import TriggerRunner
from ..application.services import Commands, Queries, Services
from ..application.session import StoreSession
from ..application.sources.factory import SourceFactory
from ..application.trigger_registry import TriggerRegistry
from ..application.worker.dispatcher import Dispatcher
from ..application.worker.heartbeat import Heartbeat
from ..application.worker.hooks import PostCommitHooks
from ..application.worker.manual import MANUAL_WORKER_ID, ManualWorker
from ..application.worker.membership import Membership
from ..application.worker.options import WorkerOptions
from ..application.worker.queue_consumer import QueueConsumer
from ..application.worker.recovery import Recovery
from ..application.worker.run_follower import RunFollower
from ..application.worker.worker import Worker, new_worker_id
from .bodies.scripts import run_script
from .configuration import read_configuration
from .embedded.server import EmbeddedLocator
from .files.export_files import LocalExportFiles
from .packages.folder import LocalPackageFolder
from .redis.locators import Locator, UrlLocator
from .redis.store import RedisStore
from .redis.urls import parse_url
from .settings import Settings
from .sources.discovery import source_types


def build_services(settings: Settings) -> Services:
    """Return the services of the store that the settings name. It connects on first use."""
    wiring = _Wiring(settings)
    return Services(
        commands=wiring.commands,
        queries=wiring.queries,
        observers=wiring.observers,
        new_worker=wiring.new_worker,
        new_manual_worker=wiring.new_manual_worker,
        new_automation=wiring.new_automation,
        close=wiring.close,
    )


class _Wiring:
    """Builds every service once, from the bottom up. Nothing outside this module sees it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._read_configuration = partial(read_configuration, settings.config)
        self._locator = _locator_for(settings)
        self._store = RedisStore(settings, self._locator)
        self._files = LocalExportFiles(settings.audit_key)
        self._payloads = PayloadValidator(settings.max_payload)
        self._wire_commit_path()
        self.queries = self._wire_queries()
        self.commands = self._wire_commands()

    async def close(self) -> None:
        """Finish what is on its way, close the connections, and let the embedded server go."""
        try:
            with anyio.CancelScope(shield=True):
                await self._relay.close()
                await self._committer.close()
                await self._store.close()
        finally:
            self._locator.release()

    def _wire_commit_path(self) -> None:
        store = self._store
        session = self._session = StoreSession(store)
        self.observers = CommitObservers()
        self._plans = PlanCache(session, store.catalog)
        self._triggers = TriggerRegistry(
            session, store.catalog, store.feed, lambda: self._read_configuration().triggers()
        )
        committer = self._committer = Committer(session, store.events, self._plans, self.observers)
        self._shared = SharedStreams(session, committer)
        self._limits = LimitClaims(session, store.limits, store.outbox, committer)
        children = ChildRuns(committer, self._plans)
        self._relay = OutboxRelay(
            session, store.outbox, store.notifications, committer, children, self._limits
        )
        self.observers.on_run_commit.append(self._relay.on_commit)

    def _wire_queries(self) -> Queries:
        store = self._store
        session = self._session
        plans = self._plans
        shared = self._shared
        streams = StreamQueries(session, store.events, store.maintenance)
        search = RunSearch(session, store.index, store.maintenance, streams)
        reader = self._reader = RunReader(session, store.notifications, streams, search, plans)
        feed = FeedQueries(session, store.feed, store.events)
        workflows = WorkflowQueries(session, store.catalog, store.leases, plans, search, reader)
        self._source_factory = SourceFactory(
            session, store.catalog, source_types, feed.subscribe_internally, reader.fold
        )
        return Queries(
            runs=RunQueries(session, store.leases, self._files, streams, search, reader, plans),
            search=search,
            streams=streams,
            workflows=workflows,
            items=ItemQueries(session, shared, streams, search, self._triggers),
            sources=SourceQueries(shared, streams, self._source_factory),
            reactors=ReactorQueries(session, store.index, shared, streams),
            packages=PackageQueries(shared),
            audit=AuditQueries(session, self._files, streams, plans),
            feed=feed,
            health=HealthQueries(
                session, store.health, store.leases, store.queue, store.outbox, search, workflows
            ),
        )

    def _wire_commands(self) -> Commands:
        store = self._store
        session = self._session
        plans = self._plans
        shared = self._shared
        payloads = self._payloads
        triggers = self._triggers
        queries = self.queries
        guards = RunGuards(shared, triggers, queries.search, queries.items)
        starts = StartCommands(
            session,
            store.catalog,
            self._committer,
            plans,
            payloads,
            guards,
            queries.search,
            queries.runs,
        )
        self._owed_starts = StartRelay(shared, plans, starts.create)
        self._effects = TriggerEffects(shared, triggers, run_script, self._owed_starts)
        reactors = ReactorCommands(session, shared, payloads, queries.reactors)
        sources = SourceCommands(
            session,
            store.catalog,
            store.feed,
            shared,
            plans,
            payloads,
            self._source_factory,
            queries.sources,
            read_own=lambda: self._read_configuration().sources(),
        )
        return Commands(
            starts=starts,
            runs=RunCommands(session, self._committer, self._relay, payloads, guards),
            workflows=WorkflowCommands(session, store.catalog, plans, triggers, sources, reactors),
            items=ItemCommands(session, run_script, shared, triggers, self._effects, queries.items),
            sources=sources,
            source_work=SourceWorkCommands(
                shared,
                self._owed_starts,
                payloads,
                self._source_factory,
                queries.sources,
                queries.search,
            ),
            reactors=reactors,
            subscribers=SubscriberCommands(session, store.feed),
            imports=ImportCommands(session, store.events, self._files, queries.streams),
            archive=ArchiveCommands(
                session,
                store.feed,
                store.maintenance,
                self._files,
                queries.streams,
                queries.search,
                self._reader,
                queries.reactors,
            ),
            rebuild=RebuildCommands(
                session,
                store.events,
                store.maintenance,
                self._limits,
                queries.streams,
                self._reader,
            ),
        )

    def new_worker(self, bundle: CodeBundle, options: WorkerOptions) -> Worker:
        """Return a worker for some code."""
        store = self._store
        session = self._session
        source_work = self.commands.source_work
        worker = new_worker_id()
        actor = self._settings.actor
        code = CodeRegistry(bundle)
        dispatcher = self._new_dispatcher(worker, code, options)
        recovery = Recovery(
            worker,
            actor,
            session,
            store.leases,
            store.notifications,
            self._committer,
            source_work,
            dispatcher,
        )
        heartbeat = Heartbeat(self._leases_for_another_thread)
        reactors = self._new_reactor_runner(worker, code)
        loader = self._new_package_loader(worker, code, options, reactors)
        return Worker(
            id=worker,
            actor=actor,
            options=options,
            code=code,
            session=session,
            observers=self.observers,
            workflows=self.commands.workflows,
            search=self.queries.search,
            relay=self._relay,
            dispatcher=dispatcher,
            consumer=QueueConsumer(worker, code, store.queue, dispatcher),
            follower=RunFollower(worker, store.notifications, self._committer, dispatcher),
            hooks=PostCommitHooks(worker, code),
            membership=Membership(
                worker,
                actor,
                code,
                options,
                session,
                store.leases,
                store.queue,
                store.catalog,
                source_work,
                heartbeat,
                recovery,
            ),
            recovery=recovery,
            automation=self.new_automation(worker),
            reactors=reactors,
            loader=loader,
            find_reconciler=partial(self._find_reconciler, worker, loader),
        )

    def new_manual_worker(self) -> ManualWorker:
        """Return the worker of the test harness."""
        code = CodeRegistry(CodeBundle())
        hooks = PostCommitHooks(MANUAL_WORKER_ID, code)
        self.observers.on_run_commit.append(hooks)
        return ManualWorker(
            actor=self._settings.actor,
            code=code,
            session=self._session,
            clock=self._store.namespace,
            leases=self._store.leases,
            relay=self._relay,
            workflows=self.commands.workflows,
            search=self.queries.search,
            reader=self._reader,
            dispatcher=self._new_dispatcher(MANUAL_WORKER_ID, code, WorkerOptions()),
            hooks=hooks,
        )

    def new_automation(self, actor: str) -> Automation:
        """Return the loops of triggers and sources."""
        commands = self.commands
        queries = self.queries
        triggers = TriggerRunner(
            actor,
            self._triggers,
            commands.items,
            self._effects,
            queries.items,
            queries.feed,
            self._reader,
        )
        sources = SourceRunner(
            actor,
            self._store.notifications,
            self._source_factory,
            commands.source_work,
            queries.sources,
        )
        return Automation(triggers, sources)

    def _new_dispatcher(
        self, worker: str, code: CodeRegistry, options: WorkerOptions
    ) -> Dispatcher:
        max_payload = self._settings.max_payload
        self._committer.expect_worker()
        return Dispatcher(
            worker, code, options.concurrency, options.served_queues, max_payload, self._committer
        )

    def _new_reactor_runner(self, worker: str, code: CodeRegistry) -> ReactorRunner:
        store = self._store
        max_payload = self._settings.max_payload
        new_firing_loop = partial(
            FiringLoop,
            worker=worker,
            code=code,
            max_payload=max_payload,
            session=self._session,
            leases=store.leases,
            notifications=store.notifications,
            shared=self._shared,
        )
        feeder = AccumulatorFeeder(
            worker,
            max_payload,
            self._session,
            store.external_stream,
            self.commands.reactors,
            self.queries.reactors,
        )
        return ReactorRunner(
            worker, code, new_firing_loop, feeder, self._owed_starts, self.queries.reactors
        )

    def _new_package_loader(
        self, worker: str, code: CodeRegistry, options: WorkerOptions, reactors: ReactorRunner
    ) -> PackageLoader:
        commands = self.commands
        publisher = PackagePublisher(
            worker,
            self._plans,
            self._payloads,
            commands.workflows,
            commands.reactors,
            commands.sources,
            self.queries.sources,
        )
        return PackageLoader(
            code, options.lease, self._session, publisher, self.queries.search, reactors.is_idle
        )

    def _find_reconciler(self, worker: str, loader: PackageLoader) -> PackageReconciler | None:
        path = self._read_configuration().package_folder()
        if not path:
            return None
        commands = PackageCommands(self._shared)
        return PackageReconciler(
            LocalPackageFolder(path), worker, loader, commands, self.queries.packages
        )

    @asynccontextmanager
    async def _leases_for_another_thread(self) -> AsyncIterator[Leases]:
        store = self._store.clone()
        try:
            yield store.leases
        finally:
            await store.close()


def _locator_for(settings: Settings) -> Locator:
    if settings.url:
        return UrlLocator(parse_url(settings.url))
    return EmbeddedLocator(settings.data)
