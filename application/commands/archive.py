"""Moves ended runs out of the store. A run is deleted only once its copy on disk is verified."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

from ...domain.errors import HistoryError, NotFoundError
from ...domain.events import StoredEvent
from ...domain.ids import REACTOR_PREFIX
from ...domain.reactors.reactor import Reactor
from ...domain.statuses import RUN_ENDED
from ...domain.times import format_time
from ...domain.values import fingerprint
from ...projections.audit.exports import ExportWriter
from ...projections.audit.verification import StreamVerifier
from ...projections.children import children_started_in
from ...projections.history import History
from ...projections.record import JsonRecord
from ...projections.run_state import RunSummary, summary_of
from ..history.feed import WholeFeed
from ..history.removal import RunRemover
from ..history.retainer import Retainer
from ..ports.exports import ArchiveStorage, ExportFiles
from ..ports.feed import Feed
from ..ports.history import HistoryDatabase
from ..ports.maintenance import ArchivedRun, Maintenance, Removal
from ..queries.reactors import ReactorQueries
from ..queries.run_reader import RunReader
from ..queries.search import RunSearch
from ..queries.streams import StreamQueries
from ..session import StoreSession

_MAX_EVENTS_PER_FILE = 50_000
_MAX_BYTES_PER_FILE = 64 * 1024 * 1024


@dataclass
class Archived(JsonRecord):
    """What an archiving did."""

    runs: int = 0
    files: list[str] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)
    """Why each run that was old enough is still in the store."""


@dataclass
class _FileSize:
    """How much has been gathered for the next file."""

    events: int = 0
    data: int = 0

    @property
    def is_full(self) -> bool:
        return self.events >= _MAX_EVENTS_PER_FILE or self.data >= _MAX_BYTES_PER_FILE

    def add(self, events: Iterable[StoredEvent]) -> None:
        for event in events:
            self.events += 1
            self.data += len(event.data)


@dataclass
class _Job:
    """One call of `archive`."""

    storage: ArchiveStorage
    database: HistoryDatabase | None
    cutoff: datetime
    unread: dict[str, tuple[str, int]]
    """For each stream with unread events: the slowest subscriber, and its next position."""
    stored_as: dict[str, str] = field(default_factory=dict)
    """By its head, the new id of each run whose own id a later run has taken over."""
    report: Archived = field(default_factory=Archived)


class ArchiveCommands:
    """Archives ended runs with their children, and the old events of reactors."""

    def __init__(
        self,
        session: StoreSession,
        feed: Feed,
        whole_feed: WholeFeed,
        maintenance: Maintenance,
        retainer: Retainer,
        remover: RunRemover,
        files: ExportFiles,
        streams: StreamQueries,
        search: RunSearch,
        reader: RunReader,
        reactors: ReactorQueries,
    ) -> None:
        self._session = session
        self._feed = feed
        self._whole_feed = whole_feed
        self._maintenance = maintenance
        self._retainer = retainer
        self._remover = remover
        self._files = files
        self._streams = streams
        self._search = search
        self._reader = reader
        self._reactors = reactors

    async def archive(self, older_than: float, folder: Path) -> Archived:
        """Move what ended more than `older_than` seconds ago into exports in a folder."""
        storage = self._files.archive(folder)
        await self._session.open(writing=True)
        cutoff = self._session.now() - timedelta(seconds=older_than)
        job = _Job(storage, await self._retainer.catch_up(), cutoff, unread={})
        for partition in self._session.partitions:
            job.unread |= await self._session.read(self._whole_feed.unread, partition)

        await self._archive_runs(job)
        for name in await self._reactors.rows():
            await self._archive_reactor(job, REACTOR_PREFIX + name)
        if job.database is None:  # Otherwise the feed moves to the database.
            for partition in self._session.partitions:
                await self._session.write(self._feed.trim, partition, job.cutoff)
        return job.report

    async def _archive_runs(self, job: _Job) -> None:
        batch: list[History] = []
        size = _FileSize()
        async for run in self._search.newest(created_before=job.cutoff):
            is_old = run.ended_at is not None and run.ended_at <= job.cutoff
            if not is_old or not await self._is_top_level(job, run):
                continue
            family = await self._read_family(job, run.id)
            if family and family[0].run != run.id and batch:  # One file cannot hold an id twice.
                await self._move_runs(job, batch)
                batch = []
                size = _FileSize()
            for history in family:
                batch.append(history)
                size.add(history.events)
            if size.is_full:
                await self._move_runs(job, batch)
                batch = []
                size = _FileSize()
        if batch:
            await self._move_runs(job, batch)

    async def _is_top_level(self, job: _Job, run: RunSummary) -> bool:
        """Return whether a run has no parent in the store. A child is archived with its parent."""
        parent = await self._search.find_summary(run.parent) if run.parent else None
        if parent and parent.status not in RUN_ENDED:
            job.report.left[run.id] = f"its parent {parent.id} has not ended"
        return parent is None

    async def _read_family(self, job: _Job, root: str) -> list[History]:
        """Return a run and its descendants, or nothing if any of them must stay."""
        family = []
        runs = [root]
        for run in runs:  # The list grows as children are found.
            subject = "it" if run == root else f"its child {run}"
            try:
                history = await self._history_as_recorded(job, run)
                reason = self._reason_to_stay(job, history, subject)
            except NotFoundError:
                continue
            except HistoryError as error:
                reason = str(error).removesuffix(".")
            if reason:
                job.report.left[root] = reason
                return []
            family.append(history)
            runs += children_started_in(history.events)
        return family

    async def _history_as_recorded(self, job: _Job, run: str) -> History:
        history = await self._reader.history(run)
        recorded_as = await self._streams.recorded_id(run, history.events[0])
        if recorded_as != run:
            job.stored_as[history.events[-1].hash] = run
        return History(recorded_as, history.plan, history.events)

    def _reason_to_stay(self, job: _Job, history: History, subject: str) -> str | None:
        if history.run in job.unread:
            subscriber, _ = job.unread[history.run]
            return f'the subscriber "{subscriber}" has not read all of {subject}'
        verifier = StreamVerifier(history.run, self._session.audit_key)
        for event in history.events:
            verifier.check_link(event)
            verifier.accept(event, history.plan if verifier.needs_plan else None)
        if history.state.run.status not in RUN_ENDED:
            return f"{subject} has not ended"
        return None

    async def _move_runs(self, job: _Job, batch: list[History]) -> None:
        heads = {history.run: history.state.head for history in batch}
        file = job.storage.write(self._lines_of_runs(batch), heads)
        job.report.files.append(file)
        removals = []
        for history in batch:
            created = history.state.run.created
            tombstone = ArchivedRun(file, fingerprint(created.input)) if created.key else None
            removal = Removal(summary_of(history.state), history.state.head, tombstone)
            if stored_as := job.stored_as.get(history.state.head):  # Its key is another run's now.
                removal = Removal(replace(removal.summary, id=stored_as), removal.head, None)
            removals.append(removal)
        await self._session.write(self._remover.remove, job.database, removals, "archived")
        job.report.runs += len(removals)

    def _lines_of_runs(self, batch: list[History]) -> Iterator[str]:
        version = max(history.state.required_format() for history in batch)
        writer = ExportWriter(bool(self._session.audit_key), version)
        yield writer.header()
        for history in batch:
            yield from writer.run_lines(history)
        yield writer.footer()

    async def _archive_reactor(self, job: _Job, stream: str) -> None:
        """Move a reactor's old events out, in files that each end just before a snapshot."""
        cutoff = format_time(job.cutoff)
        first_unread = job.unread[stream][1] if stream in job.unread else math.inf
        events: list[StoredEvent] = []
        size = _FileSize()
        movable = 0  # How many of `events` come before the latest snapshot.
        async for page in self._streams.pages(stream):
            for event in page:
                if event.time > cutoff or event.position > first_unread:
                    await self._move_events(job, stream, events[:movable])
                    return
                if event.type == Reactor.SnapshotTaken.TOPIC:
                    if size.is_full:
                        await self._move_events(job, stream, events)
                        events = []
                        size = _FileSize()
                    movable = len(events)
                events.append(event)
                size.add([event])
        await self._move_events(job, stream, events[:movable])

    async def _move_events(self, job: _Job, stream: str, events: list[StoredEvent]) -> None:
        if not events:
            return
        last = events[-1]
        writer = ExportWriter(bool(self._session.audit_key), await self._session.read_format())
        lines = [
            writer.header(),
            *writer.events(stream, events),
            writer.end_of_run(stream, last),
            writer.footer(),
        ]
        job.report.files.append(job.storage.write(lines, {stream: last.hash}))
        await self._session.write(self._maintenance.trim_before, stream, last.position + 1)
        if job.database:
            await self._session.write(job.database.remover.trim_before, stream, last.position + 1)
