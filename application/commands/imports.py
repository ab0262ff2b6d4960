"""Stores the streams of an export, each in one atomic commit, with their hashes kept."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...domain.entities.state import FoldedEntity
from ...domain.errors import ErasedError, HistoryError, StoreError
from ...domain.events import NO_HASH
from ...domain.ids import is_shared_stream
from ...domain.runs.commands import PauseRun
from ...domain.runs.decision import decide
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_END_EVENT_TYPES, RUN_ENDED
from ...projections.record import JsonRecord
from ...projections.stream_updates import all_updates
from ..concurrency import map_concurrently
from ..history.events import AllEvents
from ..history.keyed_events import KeyedEvents
from ..ports.event_store import Commit, CommitStatus, EventStore
from ..ports.exports import ExportFiles, ImportedStream
from ..queries.streams import StreamQueries
from ..session import StoreSession

# A run's children come from the export. A resume starts any that does not, and only then does the
# run take a place from others, or an event.
_SENT_BY_A_RESUME = ("child", "join", "listen")

_MAX_BATCH_STREAMS = 128
_MAX_BATCH_EVENTS = 4096
_MAX_BATCH_BYTES = 8 * 1024 * 1024


@dataclass
class Imported(JsonRecord):
    """What an import did."""

    imported: int = 0
    """How many histories were stored: each run's, and those of items, entities and the like."""
    unchanged: int = 0
    """How many were in the store already."""
    paused: list[str] = field(default_factory=list)
    """The runs that were unfinished, and so have been paused."""
    conflicts: list[str] = field(default_factory=list)
    """The runs that were left out, because another history has their id in the store."""
    paused_entities: int = 0
    """How many entities have timers or effects, which are held back."""


class ImportCommands:
    """Imports exports. Nothing that is imported goes on by itself, as the original may still."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        all_events: AllEvents,
        files: ExportFiles,
        streams: StreamQueries,
        keyed: KeyedEvents,
    ) -> None:
        self._session = session
        self._events = events
        self._all_events = all_events
        self._files = files
        self._streams = streams
        self._keyed = keyed

    async def import_file(self, path: Path, actor: str, name: str | None = None) -> Imported:
        """Verify a whole export, then store its streams. Messages call the file by `name`."""
        export = self._files.open(path, name)
        export.check()
        await self._session.open(writing=True)
        report = Imported()
        for batch in _in_batches(export.streams()):
            await self._import_batch(batch, actor, report)
        return report

    async def _import_batch(
        self, batch: list[ImportedStream], actor: str, report: Imported
    ) -> None:
        by_partition: defaultdict[int, dict[str, Commit]] = defaultdict(dict)
        already_stored = await map_concurrently(self._is_stored, batch)
        new = [one for one, is_stored in zip(batch, already_stored, strict=True) if not is_stored]
        report.unchanged += len(batch) - len(new)
        taken = await map_concurrently(self._is_id_taken, new)
        for stream, is_taken in zip(new, taken, strict=True):
            state, _ = stream
            commits = by_partition[self._session.partition_of(state.id)]
            earlier = commits.get(state.id)
            if earlier and any(one.hash == state.head for one in earlier.events):
                report.unchanged += 1
            elif is_taken or earlier:
                report.conflicts.append(state.id)
            else:
                await self._session.require_format(state.required_format())
                commits[state.id] = self._commit_of(stream, actor)
        for partition, commits in by_partition.items():
            await self._store(partition, list(commits.values()), report)
        for state, _ in new:
            if state.id not in report.conflicts:
                await self._keyed.reindex(state)
                report.paused_entities += isinstance(state, FoldedEntity) and state.entity.is_paused

    async def _is_stored(self, stream: ImportedStream) -> bool:
        state, _ = stream
        event = await self._streams.event_at(state.id, state.position)
        return event is not None and event.hash == state.head

    async def _is_id_taken(self, stream: ImportedStream) -> bool:
        """Return whether a run that has moved or been erased has the id. Redis would not say."""
        state, _ = stream
        if is_shared_stream(state.id):
            return False
        try:
            page, _ = await self._session.read(self._all_events.read, state.id, 0)
        except ErasedError:
            return True
        except HistoryError:
            return False
        return bool(page)

    def _commit_of(self, stream: ImportedStream, actor: str) -> Commit:
        state, events = stream
        now = self._session.now(self._session.partition_of(state.id))
        plan = None
        if isinstance(state, FoldedRun):
            plan = state.first_plan
            if state.run.status not in RUN_ENDED:
                decide(state, PauseRun(), now, actor)
        else:
            state.begin(now, actor)
            state.abandon_work("it was imported")
        events = events + state.confirm()
        updates = all_updates(state)
        updates.outbox = [one for one in updates.outbox if one.kind not in _SENT_BY_A_RESUME]
        updates.watches = {}
        return Commit(state.id, 0, NO_HASH, events, plan, updates, is_restore=True)

    async def _store(self, partition: int, commits: list[Commit], report: Imported) -> None:
        results = await self._session.write(self._events.commit, partition, commits)
        for commit, result in zip(commits, results, strict=True):
            if isinstance(result.error, StoreError):
                raise result.error
            if result.status is not CommitStatus.STORED:
                report.conflicts.append(commit.run)
                continue
            report.imported += 1
            is_run = commit.plan is not None
            if is_run and commit.events[-1].type not in RUN_END_EVENT_TYPES:
                report.paused.append(commit.run)


def _in_batches(streams: Iterable[ImportedStream]) -> Iterator[list[ImportedStream]]:
    batch: list[ImportedStream] = []
    event_count = 0
    size = 0
    for state, events in streams:
        batch.append((state, events))
        event_count += len(events)
        size += sum(len(event.data) for event in events)
        is_full = event_count >= _MAX_BATCH_EVENTS or size >= _MAX_BATCH_BYTES
        if is_full or len(batch) >= _MAX_BATCH_STREAMS:
            yield batch
            batch = []
            event_count = 0
            size = 0
    if batch:
        yield batch
