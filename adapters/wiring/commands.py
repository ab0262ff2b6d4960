"""Builds the command services."""

from ...application.backups.backup import BackupCommands
from ...application.backups.restore import RestoreCommands
from ...application.backups.resume import Resumer
from ...application.backups.streams import StreamRestorer
from ...application.bulk.commands import BulkCommands
from ...application.commands.archive import ArchiveCommands
from ...application.commands.backfill import BackfillCommands
from ...application.commands.creation import RunCreation
from ...application.commands.damaged_runs import DamagedRuns
from ...application.commands.effects import TriggerEffects
from ...application.commands.entities import EntityCommands
from ...application.commands.entity_erasure import EntityErasure
from ...application.commands.erase import EraseCommands
from ...application.commands.guards import RunGuards
from ...application.commands.imports import ImportCommands
from ...application.commands.items import ItemCommands
from ...application.commands.limits import LimitCommands
from ...application.commands.reactors import ReactorCommands
from ...application.commands.rebuild import RebuildCommands
from ...application.commands.retries import RetryCommands
from ...application.commands.runs import RunCommands
from ...application.commands.source_work import SourceWorkCommands
from ...application.commands.sources import SourceCommands
from ...application.commands.starts import StartCommands
from ...application.commands.subscribers import SubscriberCommands
from ...application.commands.workflows import WorkflowCommands
from ...application.services import Commands
from ..bodies.scripts import run_script
from ..files.backups import LocalBackupFiles
from .core import CoreWiring
from .queries import QueryWiring


class CommandWiring:
    """Only the wiring sees this."""

    def __init__(self, core: CoreWiring, reading: QueryWiring) -> None:
        self._core = core
        self._reading = reading
        self.commands = self._wire_commands()

    def _wire_commands(self) -> Commands:
        core = self._core
        store = core.store
        session = core.session
        plans = core.plans
        shared = core.shared
        payloads = core.payloads
        triggers = core.triggers
        queries = self._reading.queries
        history = core.history
        guards = RunGuards(shared, triggers, queries.search, queries.items)
        starts = StartCommands(
            session,
            store.catalog,
            RunCreation(core.committer, core.relay, core.groups, queries.search),
            plans,
            payloads,
            guards,
            queries.search,
            queries.runs,
            history.key_generations,
            core.successors,
        )
        core.create_run = starts.create
        self.effects = TriggerEffects(shared, triggers, run_script, core.owed_starts)
        reactors = ReactorCommands(session, shared, payloads, queries.reactors)
        sources = SourceCommands(
            session,
            store.catalog,
            store.feed,
            shared,
            plans,
            payloads,
            self._reading.source_factory,
            queries.sources,
            read_own=lambda: core.read_configuration().sources(),
        )
        damaged = DamagedRuns(
            session, store.maintenance, core.committer, core.relay, queries.search
        )
        runs = RunCommands(
            session,
            core.run_decisions,
            core.relay,
            plans,
            payloads,
            guards,
            damaged,
            core.successors,
        )
        source_work = SourceWorkCommands(
            shared,
            core.owed_starts,
            payloads,
            self._reading.source_factory,
            queries.sources,
            queries.search,
        )
        entities = EntityCommands(
            shared,
            core.entities,
            payloads,
            starts,
            self._reading.staffing,
            queries.entities,
            queries.runs,
            queries.streams,
        )
        core.send_to_entity = entities.send
        resumer = Resumer(session, store.records, runs, sources, reactors, entities)
        return Commands(
            starts=starts,
            runs=runs,
            publications=core.publishing,
            retries=RetryCommands(plans, payloads, starts, queries.runs, self._reading.retries),
            bulk=BulkCommands(
                session,
                store.catalog,
                plans,
                payloads,
                history.finder,
                self._reading.reader,
                starts,
                runs,
            ),
            limits=LimitCommands(session, store.limits, core.relay, queries.limits),
            workflows=WorkflowCommands(session, store.catalog, store.leases, plans, core.paused),
            items=ItemCommands(session, run_script, shared, triggers, self.effects, queries.items),
            sources=sources,
            source_work=source_work,
            backfill=BackfillCommands(
                session, history.runs, self._reading.source_factory, source_work, queries.sources
            ),
            reactors=reactors,
            entities=entities,
            entity_erasure=EntityErasure(
                session, shared, store.retention, history.binding, history.retainer, queries.streams
            ),
            subscribers=SubscriberCommands(session, store.feed),
            imports=ImportCommands(
                session,
                store.events,
                history.events,
                core.files,
                queries.streams,
                core.keyed_events,
            ),
            archive=self._wire_archive(),
            rebuild=RebuildCommands(
                session,
                store.events,
                store.maintenance,
                core.restoration,
                queries.streams,
                self._reading.reader,
                history.counter,
            ),
            retention=history.retainer,
            erase=self._wire_erase(),
            backup=self._wire_backup(),
            restore=self._wire_restore(resumer),
        )

    def _wire_archive(self) -> ArchiveCommands:
        history = self._core.history
        return ArchiveCommands(
            self._core.session,
            self._core.store.feed,
            history.feed,
            self._core.store.maintenance,
            history.retainer,
            history.remover,
            self._core.files,
            self._reading.queries.streams,
            self._reading.queries.search,
            self._reading.reader,
            self._reading.queries.reactors,
        )

    def _wire_erase(self) -> EraseCommands:
        history = self._core.history
        return EraseCommands(
            self._core.session,
            self._core.store.retention,
            history.binding,
            history.retainer,
            history.remover,
            self._core.shared,
            self._reading.queries.streams,
            self._reading.queries.search,
            self._reading.reader,
        )

    def _wire_backup(self) -> BackupCommands:
        store = self._core.store
        history = self._core.history
        return BackupCommands(
            self._core.session,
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
        store = self._core.store
        session = self._core.session
        return RestoreCommands(
            session,
            LocalBackupFiles(),
            store.records,
            store.maintenance,
            store.feed,
            store.outputs,
            store.retention,
            self._core.history.binding,
            self._core.history.policies,
            self._core.plans,
            StreamRestorer(
                session, store.events, store.records, self._core.plans, self._core.restoration
            ),
            resumer,
        )
