"""Writes all primary data of a namespace to a file, while the namespace goes on working.

There is no instant at which all is read, so the order is what keeps a backup sound. Whatever points
to something is read before what it points to: cursors before events, the starts that streams owe
before runs, Redis before the database that runs move to, and runs before their definitions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...domain.batching import batched
from ...domain.errors import ErasedError, HistoryError
from ...domain.events import StoredEvent
from ...domain.ids import EVENT_PREFIX, REACTOR_PREFIX, SINGLETON_STREAMS, is_shared_stream
from ...domain.values import JsonObject
from ...projections.audit.erasure import Erasure
from ...projections.record import JsonRecord
from ...projections.stream_row import StreamRow
from ..concurrency import map_concurrently
from ..history.events import AllEvents
from ..history.feed import WholeFeed
from ..history.pages import pages_of_ended_rows, pages_of_endings, pages_of_feed
from ..history.records import COPIED_KINDS, scan_records
from ..history.retainer import Retainer
from ..ports.backups import BackupFiles, LineKind, WriteLine
from ..ports.feed import START_CURSOR, FeedEntry
from ..ports.history import HistoryDatabase, HistoryReader
from ..ports.maintenance import Maintenance
from ..ports.output import Outputs
from ..ports.records import RecordKind, Records
from ..ports.run_index import RunIndex
from ..session import StoreSession

_STREAMS_PER_READ = 64


@dataclass
class BackedUp(JsonRecord):
    """What a backup holds."""

    file: str
    runs: int = 0
    events: int = 0
    has_secrets: bool = False
    damaged: list[str] = field(default_factory=list)
    """What is wrong with each stream that could not be read whole."""


@dataclass
class _Job:
    """One call of `backup`."""

    write: WriteLine
    database: HistoryDatabase | None
    report: BackedUp
    written: set[str] = field(default_factory=set)
    """The streams that have been taken from Redis."""


class BackupCommands:
    """Writes backups."""

    def __init__(
        self,
        session: StoreSession,
        files: BackupFiles,
        records: Records,
        maintenance: Maintenance,
        index: RunIndex,
        outputs: Outputs,
        whole_feed: WholeFeed,
        events: AllEvents,
        retainer: Retainer,
    ) -> None:
        self._session = session
        self._files = files
        self._records = records
        self._maintenance = maintenance
        self._index = index
        self._outputs = outputs
        self._whole_feed = whole_feed
        self._events = events
        self._retainer = retainer

    async def backup(self, path: Path, with_secrets: bool) -> BackedUp:
        """Write a backup. The webhooks' secrets stay out unless they are asked for."""
        with self._files.create(path) as write:
            database = await self._retainer.catch_up()
            job = _Job(write, database, BackedUp(str(path), has_secrets=with_secrets))
            [settings] = [page async for page in scan_records(self._records, 0, "settings")]
            write("header", {"settings": settings, "database": database is not None})
            await self._write_records(job, COPIED_KINDS)
            await self._write_streams_of_redis(job)
            if database:
                await self._write_ended_runs(job, database)
            await self._write_records(job, ["definitions", "tombstones", "held_by_restore"])
            if with_secrets:
                await self._write_records(job, ["secrets"])
            for partition in self._session.partitions:
                await self._write_feed(job, partition)
        return job.report

    async def _write_records(self, job: _Job, kinds: Sequence[RecordKind]) -> None:
        for partition in self._session.partitions:
            for kind in kinds:
                async for page in scan_records(self._records, partition, kind):
                    job.write("records", {"name": kind, "partition": partition, "values": page})

    async def _write_streams_of_redis(self, job: _Job) -> None:
        reactors = await self._session.read(self._index.reactors)
        await self._write_live(
            job, [*SINGLETON_STREAMS, *(REACTOR_PREFIX + one for one in reactors)]
        )
        for partition in self._session.partitions:
            async for topics in self._maintenance.streams(partition, EVENT_PREFIX):
                await self._write_live(job, topics)
        for partition in self._session.partitions:
            async for streams in self._maintenance.streams(partition):
                for run in await self._session.read(self._outputs.with_output, streams):
                    async for fields in self._outputs.pages(run):
                        job.write("output", {"stream": run, "fields": fields})
                if job.database and streams:
                    rows = await self._session.read(job.database.index.rows, streams)
                    streams = [one for one in streams if not (one in rows and rows[one].ending)]
                await self._write_live(job, streams)

    async def _write_live(self, job: _Job, streams: Sequence[str]) -> None:
        async def line_of(stream: str) -> JsonObject:
            checkpoints = await self._session.read(self._records.checkpoints, stream)
            return {"stream": stream, "checkpoints": checkpoints}

        new_streams = [stream for stream in dict.fromkeys(streams) if stream not in job.written]
        job.written.update(new_streams)
        lines = await map_concurrently(line_of, new_streams)
        await self._write_events(job, "stream", self._events, lines)
        job.report.runs += sum(not is_shared_stream(stream) for stream in new_streams)

    async def _write_ended_runs(self, job: _Job, database: HistoryDatabase) -> None:
        async for rows in pages_of_ended_rows(self._session, database):
            lines = []
            for row in rows:
                if erasure := Erasure.of_row(row):
                    remains = {"status": row.status, "marker": row.marker}
                    job.write("erased", _place_of(row) | remains | {"erasure": erasure.to_json()})
                else:
                    lines.append(_place_of(row) | {"head": row.head})
                    job.report.runs += row.id not in job.written
            await self._write_events(job, "ended", database.reader, lines)
            await self._write_moved_output(job, database.reader, [row.id for row in rows])

        async for endings in pages_of_endings(self._session, database):
            if removed := [one for one in endings if one.fate not in (None, "erased")]:
                job.write("removed", {"endings": removed})

    async def _write_moved_output(self, job: _Job, reader: HistoryReader, runs: list[str]) -> None:
        for run in await self._session.read(reader.with_output, runs):
            after = ""
            while fields := await self._session.read(reader.output_page, run, after):
                job.write("output", {"stream": run, "fields": fields})
                after = max(fields)

    async def _write_events(
        self, job: _Job, kind: LineKind, source: AllEvents | HistoryReader, lines: list[JsonObject]
    ) -> None:
        """Write each line once for each page of its stream's events."""

        async def read(line: JsonObject, after: int = 0) -> tuple[list[StoredEvent], bool]:
            try:
                return await self._session.read(source.read, line["stream"], after)
            except HistoryError as error:
                job.report.damaged.append(str(error))
            except ErasedError:
                pass
            return [], False

        for some in batched(lines, _STREAMS_PER_READ):
            for line, (page, has_more) in zip(
                some, await map_concurrently(read, some), strict=True
            ):
                head = line.get("head")
                while page:
                    job.write(kind, line | {"events": page})
                    head = page[-1].hash
                    job.report.events += len(page)
                    page, has_more = (
                        await read(line, page[-1].position) if has_more else ([], False)
                    )
                if line.get("head", head) != head:
                    problem = f"run {line['stream']} does not end as it did."
                    job.report.damaged.append(f'{problem} "wakeline verify" says more.')

    async def _write_feed(self, job: _Job, partition: int) -> None:
        async def read_after(cursor: str) -> list[FeedEntry]:
            return await self._session.read(self._whole_feed.after, partition, cursor, False)

        end = await self._session.read(self._whole_feed.end, partition)
        async for entries in pages_of_feed(read_after, START_CURSOR, end):
            pairs = [(entry.cursor, entry.pointers) for entry in entries]
            job.write("feed", {"partition": partition, "entries": pairs})


def _place_of(row: StreamRow) -> JsonObject:
    """Return what a run's row holds that its events do not."""
    return {
        "stream": row.id,
        "ending": row.ending,
        "entry": row.entry,
        "recorded_as": row.recorded_as,
    }
