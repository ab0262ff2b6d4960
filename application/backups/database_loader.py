"""Fills an empty history database from a backup."""

from collections.abc import Iterable
from typing import Any

from ...domain.events import StoredEvent
from ...domain.ids import is_shared_stream
from ...domain.values import JsonObject
from ...projections.audit.erasure import Erasure
from ...projections.stream_row import StreamRow
from ..history.copier import load_pinned_plans
from ..plans import PlanCache
from ..ports.backups import Backup
from ..ports.feed import FeedEntry
from ..ports.history import Batch, Ending, HistoryDatabase

_MAX_BATCH_EVENTS = 20_000
_MAX_BATCH_BYTES = 16 * 1024 * 1024
_MAX_BATCH_ENTRIES = 10_000


def events_in(line: JsonObject) -> list[StoredEvent]:
    """Return the page of events that a line of a backup holds."""
    return [StoredEvent(*fields) for fields in line["events"]]


class DatabaseLoader:
    """Stores the ended runs, the streams that never end, and the feed. No copier may be at work."""

    def __init__(self, database: HistoryDatabase, plans: PlanCache) -> None:
        self._database = database
        self._plans = plans

    async def load(self, backup: Backup) -> None:
        """Load a backup, whose definitions Redis must have by now."""
        await self._load_events(backup.lines("ended"))
        await self._load_events(
            one for one in backup.lines("stream") if is_shared_stream(one["stream"])
        )
        for line in backup.lines("erased"):
            await self.append(0, Batch([_erased_row(line)], [()]))
        for line in backup.lines("removed"):
            await self._database.writer.put_removed([Ending(*fields) for fields in line["endings"]])
        await self._load_feed(backup.lines("feed"))

    async def append(self, partition: int, batch: Batch, **changes: Any) -> None:
        """Store a batch, with some changes to the partition's progress."""
        await load_pinned_plans(self._plans, partition, batch)
        progress = await self._database.writer.progress(partition)
        progress = progress._replace(version=progress.version + 1, **changes)
        await self._database.writer.append(partition, progress, batch)

    async def _load_events(self, lines: Iterable[JsonObject]) -> None:
        batch = Batch()
        row = StreamRow("")
        events: list[StoredEvent] = []
        count = size = 0
        for line in lines:
            if line["stream"] != row.id:
                row = StreamRow(line["stream"], ending=line.get("ending"))
                row.entry = line.get("entry", row.entry)
                row.recorded_as = line.get("recorded_as")
            if not batch.rows or batch.rows[-1] is not row:
                events = []
                batch.rows.append(row)
                batch.events.append(events)
            page = events_in(line)
            events += page
            count += len(page)
            size += sum(len(event.data) for event in page)
            if count >= _MAX_BATCH_EVENTS or size >= _MAX_BATCH_BYTES:
                await self.append(0, batch)
                batch = Batch()
                count = size = 0
        await self.append(0, batch)

    async def _load_feed(self, lines: Iterable[JsonObject]) -> None:
        partition = 0
        entries: list[FeedEntry] = []
        for line in lines:
            if line["partition"] != partition or len(entries) >= _MAX_BATCH_ENTRIES:
                await self.append(partition, Batch(entries=entries))
                partition = line["partition"]
                entries = []
            entries += [FeedEntry(*fields) for fields in line["entries"]]
        await self.append(partition, Batch(entries=entries))


def _erased_row(line: JsonObject) -> StreamRow:
    row = Erasure.from_json(line["erasure"]).to_row()
    for name in ("ending", "entry", "recorded_as", "status", "marker"):
        setattr(row, name, line[name])
    return row
