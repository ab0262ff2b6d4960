"""Where services are given their ports and each other. `worker_wiring.py` builds on these."""

from functools import partial

import anyio

from ..application.backups.backup import BackupCommands
from ..application.backups.restore import RestoreCommands
from ..application.backups.resume import Resumer
from ..application.backups.streams import StreamRestorer
from ..application.bulk.commands import BulkCommands
from ..application.commands.archive import ArchiveCommands
from ..application.commands.backfill import BackfillCommands
from ..application.commands.damaged_runs import DamagedRuns
from ..application.commands.effects import TriggerEffects
from ..application.commands.erase import EraseCommands
from ..application.commands.guards import RunGuards
from ..application.commands.imports import ImportCommands
from ..application.commands.items import ItemCommands
from ..application.commands.limits import LimitCommands
from ..application.commands.reactors import ReactorCommands
from ..application.commands.rebuild import RebuildCommands
from ..application.commands.retries import RetryCommands
from ..application.commands.runs import RunCommands
from ..application.commands.source_work import SourceWorkCommands
from ..application.commands.sources import SourceCommands
from ..application.commands.starts import StartCommands
from ..application.commands.subscribers import SubscriberCommands
from ..application.commands.workflows import WorkflowCommands
from ..application.commit.committer import Committer
from ..application.commit.observers import CommitObservers
from ..application.commit.run_decisions import RunDecisions
from ..application.commit.shared_streams import SharedStreams
from ..application.outbox.children import ChildRuns
from ..application.outbox.limits import LimitClaims
from ..application.outbox.relay import OutboxRelay
from ..application.outbox.starts import StartRelay
from ..application.paused_workflows import PausedWorkflows
from ..application.payloads import PayloadValidator
from ..application.plans import PlanCache
from ..application.ports.health import Repair
from ..application.queries.audit import AuditQueries
from ..application.queries.definitions import DefinitionQueries
from ..application.queries.feed import FeedQueries
from ..application.queries.health import HealthQueries
from ..application.queries.history_health import HistoryHealth
from ..application.queries.items import ItemQueries
from ..application.queries.limits import LimitQueries
from ..application.queries.output import OutputQueries
from ..application.queries.packages import PackageQueries
from ..application.queries.reactors import ReactorQueries
from ..application.queries.retries import RetryQueries
from ..application.queries.run_reader import RunReader
from ..application.queries.runs import RunQueries
from ..application.queries.search import RunSearch
from ..application.queries.selections import SelectionQueries
from ..application.queries.sources import SourceQueries
from ..application.queries.staffing import Staffing
from ..application.queries.streams import StreamQueries
from ..application.queries.verification import VerificationQueries
from ..application.queries.workflows import WorkflowQueries
from ..application.services import Commands, Queries, Services
from ..application.session import StoreSession
from ..application.sources.factory import SourceFactory
from ..application.trigger_registry import TriggerRegistry
from ..domain.errors import InputError
from .bodies.scripts import run_script
from .configuration import read_configuration
from .embedded.server import EmbeddedLocator
from .files.backups import LocalBackupFiles
from .files.export_files import LocalExportFiles
from .history_wiring import HistoryWiring
from .redis.credentials import password_file_reader
from .redis.locators import Locator, UrlLocator
from .redis.store import RedisStore
from .redis.urls import parse_url
from .settings import Settings
from .sources.discovery import source_types
from .values.secret_keys import secret_keys
from .worker_wiring import SharedParts, WorkerWiring


def build_services(settings: Settings) -> Services:
    """Return the services of the store that the settings name. It connects on first use."""
    wiring = _Wiring(settings)
    workers = WorkerWiring(settings, wiring.parts())
    return Services(
        commands=wiring.commands,
        queries=wiring.queries,
        observers=wiring.observers,
        new_worker=workers.new_worker,
        new_manual_worker=workers.new_manual_worker,
        new_publisher=workers.new_publisher,
        close=wiring.close,
    )


def repair_embedded_store(settings: Settings) -> Repair | None:
    """Cut the embedded server's append-only file at its damage. Return None if it has none."""
    if settings.url:
        raise InputError(
            "--repair is for the embedded server. For another, use its own redis-check-aof."
        )
    return EmbeddedLocator(settings.data).repair()


class _Wiring:
    """Builds every service once, from the bottom up. Nothing outside this module sees it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._read_configuration = partial(read_configuration, settings.config)
        self._locator = _locator_for(settings)
        self._store = RedisStore(settings, self._locator)
        self._files = LocalExportFiles(settings.audit_key)
        self._payloads = PayloadValidator(settings.max_payload, secret_keys())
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
            self._history.close()
            self._locator.release()

    def parts(self) -> SharedParts:
        """Return what the parts of a worker are built from."""
        return SharedParts(
            store=self._store,
            session=self._session,
            observers=self.observers,
            plans=self._plans,
            paused=self._paused,
            payloads=self._payloads,
            triggers=self._triggers,
            history=self._history,
            committer=self._committer,
            run_decisions=self._run_decisions,
            shared=self._shared,
            relay=self._relay,
            reader=self._reader,
            effects=self._effects,
            owed_starts=self._owed_starts,
            source_factory=self._source_factory,
            commands=self.commands,
            queries=self.queries,
        )

    def _wire_commit_path(self) -> None:
        store = self._store
        session = self._session = StoreSession(store)
        self.observers = CommitObservers()
        self._plans = PlanCache(session, store.catalog)
        self._paused = PausedWorkflows(session, store.catalog)
        self._triggers = TriggerRegistry(
            session, store.catalog, store.feed, lambda: self._read_configuration().triggers()
        )
        history = self._history = HistoryWiring(
            self._settings,
            store,
            session,
            self._plans,
            lambda: self._read_configuration().retention(),
        )
        committer = self._committer = Committer(
            session, store.events, history.events, self._plans, self._paused, self.observers
        )
        self._run_decisions = RunDecisions(session, committer, history.events, self._plans)
        self._shared = SharedStreams(session, committer)
        self._limits = LimitClaims(session, store.limits, store.outbox, committer)
        children = ChildRuns(session, self._run_decisions, history.events, self._plans)
        self._relay = OutboxRelay(
            session, store.outbox, store.notifications, committer, children, self._limits
        )
        self.observers.on_run_commit.append(self._relay.on_commit)

    def _wire_queries(self) -> Queries:
        store = self._store
        session = self._session
        plans = self._plans
        shared = self._shared
        history = self._history
        finder = history.finder
        paused = self._paused
        streams = StreamQueries(session, history.events, store.maintenance, history.binding)
        search = RunSearch(session, store.index, store.maintenance, history.runs, finder, streams)
        reader = self._reader = RunReader(session, store.notifications, streams, search, plans)
        feed = FeedQueries(session, history.feed, history.events)
        workflows = WorkflowQueries(
            session, store.catalog, store.leases, plans, search, finder, reader, paused
        )
        staffing = Staffing(session, store.leases, plans, paused)
        output = OutputQueries(session, store.outputs, history.binding, reader)
        retries = self._retries = RetryQueries(session, history.runs, finder, search, streams)
        self._source_factory = SourceFactory(
            session, store.catalog, source_types, feed.subscribe_internally, reader.fold
        )
        return Queries(
            runs=RunQueries(
                session, staffing, self._files, streams, search, reader, retries, output, plans
            ),
            search=search,
            selections=SelectionQueries(session, finder, reader, streams),
            output=output,
            limits=LimitQueries(session, store.limits, workflows),
            streams=streams,
            workflows=workflows,
            definitions=DefinitionQueries(
                session, store.catalog, plans, staffing, finder, reader, paused
            ),
            items=ItemQueries(session, shared, streams, search, self._triggers),
            sources=SourceQueries(shared, streams, self._source_factory),
            reactors=ReactorQueries(session, store.index, shared, streams),
            packages=PackageQueries(shared),
            audit=AuditQueries(session, streams, finder, plans),
            verification=VerificationQueries(
                session,
                self._files,
                history.events,
                streams,
                plans,
                history.binding,
                history.retainer,
            ),
            feed=feed,
            health=HealthQueries(
                session,
                store.health,
                store.leases,
                store.queue,
                store.outbox,
                search,
                workflows,
                staffing,
                plans,
                HistoryHealth(
                    session,
                    store.feed,
                    store.leases,
                    store.retention,
                    history.binding,
                    history.policies,
                    search,
                ),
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
        history = self._history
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
            history.key_generations,
        )
        self._owed_starts = StartRelay(session, shared, history.events, plans, starts.create)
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
        damaged = DamagedRuns(
            session, store.maintenance, self._committer, self._relay, queries.search
        )
        runs = RunCommands(
            session, self._run_decisions, self._relay, plans, payloads, guards, damaged
        )
        source_work = SourceWorkCommands(
            shared,
            self._owed_starts,
            payloads,
            self._source_factory,
            queries.sources,
            queries.search,
        )
        return Commands(
            starts=starts,
            runs=runs,
            retries=RetryCommands(plans, payloads, starts, queries.runs, self._retries),
            bulk=BulkCommands(
                session, store.catalog, plans, payloads, history.finder, self._reader, starts, runs
            ),
            limits=LimitCommands(session, store.limits, self._relay, queries.limits),
            workflows=WorkflowCommands(session, store.catalog, store.leases, plans, self._paused),
            items=ItemCommands(session, run_script, shared, triggers, self._effects, queries.items),
            sources=sources,
            source_work=source_work,
            backfill=BackfillCommands(
                session, history.runs, self._source_factory, source_work, queries.sources
            ),
            reactors=reactors,
            subscribers=SubscriberCommands(session, store.feed),
            imports=ImportCommands(
                session, store.events, history.events, self._files, queries.streams
            ),
            archive=self._wire_archive(),
            rebuild=RebuildCommands(
                session,
                store.events,
                store.maintenance,
                self._limits,
                queries.streams,
                self._reader,
                history.counter,
            ),
            retention=history.retainer,
            erase=self._wire_erase(),
            backup=self._wire_backup(),
            restore=self._wire_restore(Resumer(session, store.records, runs, sources, reactors)),
        )

    def _wire_archive(self) -> ArchiveCommands:
        history = self._history
        return ArchiveCommands(
            self._session,
            self._store.feed,
            history.feed,
            self._store.maintenance,
            history.retainer,
            history.remover,
            self._files,
            self.queries.streams,
            self.queries.search,
            self._reader,
            self.queries.reactors,
        )

    def _wire_erase(self) -> EraseCommands:
        history = self._history
        return EraseCommands(
            self._session,
            self._store.retention,
            history.binding,
            history.retainer,
            history.remover,
            self._shared,
            self.queries.streams,
            self.queries.search,
            self._reader,
        )

    def _wire_backup(self) -> BackupCommands:
        store = self._store
        history = self._history
        return BackupCommands(
            self._session,
            LocalBackupFiles(),
            store.records,
            store.maintenance,
            store.index,
            store.outputs,
            history.feed,
            history.events,
            history.retainer,
        )

    def _wire_restore(self, resumer: Resumer) -> RestoreCommands:
        store = self._store
        session = self._session
        return RestoreCommands(
            session,
            LocalBackupFiles(),
            store.records,
            store.maintenance,
            store.feed,
            store.outputs,
            store.retention,
            self._history.binding,
            self._history.policies,
            self._plans,
            StreamRestorer(session, store.events, store.records, self._plans, self._limits),
            resumer,
        )


def _locator_for(settings: Settings) -> Locator:
    if not settings.url:
        return EmbeddedLocator(settings.data)
    provider = settings.credential_provider
    if provider is None and settings.password_file:
        provider = password_file_reader(settings.password_file)
    return UrlLocator(parse_url(settings.url, provider))
