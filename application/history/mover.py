"""Drops from Redis what the history database holds: ended runs, old events and the feed's start."""

from contextlib import aclosing
from datetime import datetime, timedelta
from functools import partial

from ...domain.ids import ENTITY_PREFIX
from ...domain.retention import RetentionPolicy, seconds_in
from ...projections.stream_row import StreamRow, to_microseconds
from ..ports.event_store import EventStore
from ..ports.feed import START_CURSOR, Feed, cursor_at, cursor_order
from ..ports.history import HistoryDatabase
from ..ports.output import Outputs
from ..ports.retention import HistoryLink, Retention
from ..session import StoreSession
from .binding import HistoryBinding
from .ended_runs import EndedRuns
from .output import copy_output

# Above the first share of `maxmemory`, runs leave before their time, until it is below the second.
PRESSURE_SHARE = 0.7
_RELIEVED_SHARE = 0.6


class Mover:
    """Works on one partition. Its calls raise `OldWorkersError` while nothing may leave."""

    def __init__(
        self,
        partition: int,
        database: HistoryDatabase,
        session: StoreSession,
        events: EventStore,
        feed: Feed,
        retention: Retention,
        outputs: Outputs,
        binding: HistoryBinding,
        ended_runs: EndedRuns,
    ) -> None:
        self._partition = partition
        self._database = database
        self._session = session
        self._events = events
        self._feed = feed
        self._retention = retention
        self._outputs = outputs
        self._binding = binding
        self._ended_runs = ended_runs
        self._cut_at: dict[str, int] = {}
        self.moved_runs = 0
        """How many runs this process has moved."""

    async def move(self, link: HistoryLink, policy: RetentionPolicy, is_thorough: bool) -> None:
        """Drop what is due. Unless it `is_thorough`, it soon gives up on runs that must stay."""
        now = self._session.now(self._partition)
        hot_seconds = min(seconds_in(policy.hot), seconds_in(policy.history), now.timestamp())
        cutoff = now - timedelta(seconds=hot_seconds)
        read_by_all = await self._read_by_all()

        if await self._used_share() > PRESSURE_SHARE:
            move_any = partial(self._move_runs, link, read_by_all, now)
            async with aclosing(self._ended_runs.sweep(now, move_any, is_thorough)) as pages:
                async for _ in pages:
                    if await self._used_share() < _RELIEVED_SHARE:
                        break
                else:
                    cutoff = now
        else:
            move_due = partial(self._move_runs, link, read_by_all, cutoff)
            async for _ in self._ended_runs.sweep(cutoff, move_due, is_thorough):
                pass
        await self._cut_streams(link, read_by_all)
        await self._trim_feed(link, min(read_by_all, cursor_at(cutoff), key=cursor_order))

    async def _read_by_all(self) -> str:
        """Return the cursor of the slowest who needs Redis: the copier, or some subscriber."""
        for subscriber in await self._feed.subscribers(self._partition):
            if not subscriber.has_database:
                return subscriber.cursor
        return START_CURSOR

    async def _used_share(self) -> float:
        server = await self._retention.server_state(self._partition)
        return server.used_bytes / server.max_bytes if server.max_bytes else 0

    async def _move_runs(
        self, link: HistoryLink, read_by_all: str, cutoff: datetime, runs: list[str]
    ) -> int:
        ended_by = to_microseconds(cutoff)
        last_read = cursor_order(read_by_all)
        rows = [
            row
            for row in (await self._database.index.rows(runs)).values()
            if row.ended_at is not None
            and row.ended_at <= ended_by
            and cursor_order(row.entry) <= last_read
        ]
        if not (rows and (rows := await self._not_needed(rows))):
            return 0
        await self._binding.allow_moves()
        await copy_output(self._outputs, self._database, [row.id for row in rows])
        horizon = max((row.entry for row in rows), key=cursor_order)
        moved = await self._retention.move_out(self._partition, link.database or "", horizon, rows)
        self.moved_runs += moved
        return moved

    async def _not_needed(self, rows: list[StreamRow]) -> list[StreamRow]:
        """Leave out the runs that an unfinished run may read: those above it, and those below."""
        unfinished = await self._ended_runs.unfinished_lineages(row.parent for row in rows)
        waited_for = await self._database.index.with_unfinished_children([row.id for row in rows])
        return [row for row in rows if row.parent not in unfinished and row.id not in waited_for]

    async def _cut_streams(self, link: HistoryLink, read_by_all: str) -> None:
        for stream, snapshot in (await self._retention.snapshots(self._partition)).items():
            if self._cut_at.get(stream) == snapshot:
                continue
            row = (await self._database.index.rows([stream])).get(stream)
            if not row or row.position < snapshot:
                continue
            if cursor_order(row.entry) > cursor_order(read_by_all):
                continue
            await self._binding.allow_moves()
            await self._retention.move_out(self._partition, link.database or "", row.entry)
            if cursor_order(await self._feed.horizon(self._partition)) < cursor_order(row.entry):
                continue  # A subscriber with no database has just come.
            [copied] = await self._database.reader.read_ranges([(stream, snapshot, snapshot)])
            is_cut = copied and await self._retention.cut(stream, snapshot, copied[0].hash)
            if is_cut and not stream.startswith(ENTITY_PREFIX):  # Such a one is not listed again.
                self._cut_at[stream] = snapshot

    async def _trim_feed(self, link: HistoryLink, until: str) -> None:
        oldest = await self._feed.since(self._partition, START_CURSOR, 1)
        is_due = bool(oldest) and cursor_order(oldest[0].cursor) <= cursor_order(until)
        # The feed alone is no reason to raise the format.
        if is_due and (await self._retention.link(0)).has_moved:
            await self._retention.move_out(self._partition, link.database or "", until)
