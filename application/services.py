"""The services that a front end may call. No port is among them, and no service is given this."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from .backups.backup import BackupCommands
from .backups.restore import RestoreCommands
from .bulk.commands import BulkCommands
from .code.registry import CodeBundle
from .commands.archive import ArchiveCommands
from .commands.backfill import BackfillCommands
from .commands.entities import EntityCommands
from .commands.entity_erasure import EntityErasure
from .commands.erase import EraseCommands
from .commands.imports import ImportCommands
from .commands.items import ItemCommands
from .commands.limits import LimitCommands
from .commands.publications import PublicationCommands
from .commands.reactors import ReactorCommands
from .commands.rebuild import RebuildCommands
from .commands.retries import RetryCommands
from .commands.runs import RunCommands
from .commands.source_work import SourceWorkCommands
from .commands.sources import SourceCommands
from .commands.starts import StartCommands
from .commands.subscribers import SubscriberCommands
from .commands.workflows import WorkflowCommands
from .commit.observers import CommitObservers
from .history.retainer import Retainer
from .queries.audit import AuditQueries
from .queries.definitions import DefinitionQueries
from .queries.entities import EntityQueries
from .queries.feed import FeedQueries
from .queries.health import HealthQueries
from .queries.items import ItemQueries
from .queries.limits import LimitQueries
from .queries.output import OutputQueries
from .queries.packages import PackageQueries
from .queries.reactors import ReactorQueries
from .queries.runs import RunQueries
from .queries.search import RunSearch
from .queries.selections import SelectionQueries
from .queries.sources import SourceQueries
from .queries.streams import StreamQueries
from .queries.verification import VerificationQueries
from .queries.workflows import WorkflowQueries
from .worker.manual import ManualWorker
from .worker.options import WorkerOptions
from .worker.publisher import Publisher
from .worker.worker import Worker


@dataclass(frozen=True)
class Commands:
    """All that changes something."""

    starts: StartCommands
    runs: RunCommands
    retries: RetryCommands
    publications: PublicationCommands
    bulk: BulkCommands
    limits: LimitCommands
    workflows: WorkflowCommands
    items: ItemCommands
    sources: SourceCommands
    source_work: SourceWorkCommands
    backfill: BackfillCommands
    reactors: ReactorCommands
    entities: EntityCommands
    entity_erasure: EntityErasure
    subscribers: SubscriberCommands
    imports: ImportCommands
    archive: ArchiveCommands
    rebuild: RebuildCommands
    retention: Retainer
    erase: EraseCommands
    backup: BackupCommands
    restore: RestoreCommands


@dataclass(frozen=True)
class Queries:
    """All that only reads."""

    runs: RunQueries
    search: RunSearch
    selections: SelectionQueries
    output: OutputQueries
    limits: LimitQueries
    streams: StreamQueries
    workflows: WorkflowQueries
    definitions: DefinitionQueries
    items: ItemQueries
    sources: SourceQueries
    reactors: ReactorQueries
    entities: EntityQueries
    packages: PackageQueries
    audit: AuditQueries
    verification: VerificationQueries
    feed: FeedQueries
    health: HealthQueries


@dataclass(frozen=True)
class Services:
    """The services of one namespace, for one event loop. Nothing is reached until it is used."""

    commands: Commands
    queries: Queries
    observers: CommitObservers
    """For metrics."""
    new_worker: Callable[[CodeBundle, WorkerOptions], Worker]
    new_manual_worker: Callable[[], ManualWorker]
    new_publisher: Callable[[CodeBundle, WorkerOptions], Publisher]
    close: Callable[[], Awaitable[None]]

    def new_bulk_worker(self) -> Worker:
        """Return a worker with which to `finish` the run of a bulk action."""
        # If its process dies, a short lease lets another take over soon.
        return self.new_worker(CodeBundle(), WorkerOptions(concurrency=1, lease=5.0, grace=2.0))
