"""Fills an empty namespace, from a backup or from its history database.

Redis gets what is live. Ended runs stay in the database, or go straight to it.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from pathlib import Path

from ...domain.errors import InputError, MissingHistoryError, NotFoundError, RefusedError
from ...domain.events import StoredEvent
from ...domain.ids import is_shared_stream
from ...domain.retention import Marker
from ...domain.values import JsonObject, encode
from ..concurrency import map_concurrently
from ..history.binding import HistoryBinding
from ..history.expiry import is_expired_marker
from ..history.pages import pages_of, pages_of_endings
from ..history.policy import RetentionPolicies
from ..history.records import COPIED_KINDS, copied_records
from ..plans import PlanCache
from ..ports.backups import Backup, BackupFiles
from ..ports.feed import START_CURSOR, Feed, FeedEntry
from ..ports.history import Batch, HistoryDatabase
from ..ports.maintenance import Maintenance
from ..ports.output import Outputs
from ..ports.records import RecordKind, Records
from ..ports.retention import COPIER, RestoreSource, Retention
from ..session import StoreSession
from .database_loader import DatabaseLoader, events_in
from .resume import Resumer
from .streams import Arrival, Restored, StreamRestorer

_KINDS_IN_DATABASE: tuple[RecordKind, ...] = (*COPIED_KINDS, "tombstones")
_STREAMS_AT_ONCE = 64


class RestoreCommands:
    """A restore that is interrupted can be run again. Until it has finished, nothing is copied."""

    def __init__(
        self,
        session: StoreSession,
        files: BackupFiles,
        records: Records,
        maintenance: Maintenance,
        feed: Feed,
        outputs: Outputs,
        retention: Retention,
        binding: HistoryBinding,
        policies: RetentionPolicies,
        plans: PlanCache,
        streams: StreamRestorer,
        resumer: Resumer,
    ) -> None:
        self._session = session
        self._files = files
        self._records = records
        self._maintenance = maintenance
        self._feed = feed
        self._outputs = outputs
        self._retention = retention
        self._binding = binding
        self._policies = policies
        self._plans = plans
        self._streams = streams
        self._resumer = resumer

    async def restore(
        self, path: Path | None, from_history: bool, resume: bool, actor: str
    ) -> Restored:
        """Restore a backup or the history. Unless it is to `resume`, nothing goes on by itself.

        With neither, `resume` lets go on what an earlier restore has stopped.
        """
        if path is not None and not from_history:
            return await self._from_backup(path, actor, resume)
        if path is None and from_history:
            return await self._from_history(actor, resume)
        if path is None and resume:
            return await self._resumer.resume(actor)
        raise InputError("give either a backup's FILE, or --from-history.")

    async def _from_backup(self, path: Path, actor: str, resume: bool) -> Restored:
        backup = self._files.open(path)
        header = next(backup.lines("header"))
        await self._session.open()
        await self._require_empty(self._session.partitions)
        await self._prepare_database()
        await self._records.adopt_settings(header["settings"])
        partitions = await self._begin(self._session.partitions, "backup")

        for line in backup.lines("records"):
            await self._put_records(line["partition"], line["name"], line["values"])
        arrival = Arrival(actor, Restored(resumed=resume))
        # Without a database at both ends, all goes to Redis, where any copier will find it.
        database = self._binding.configured if header["database"] else None
        if database:
            await database.identity(create=True)
            await DatabaseLoader(database, self._plans).load(backup)
            await self._fill_from(database, partitions, arrival)
        else:
            await self._load_into_redis(backup, arrival)
        live_runs = (one for one in backup.lines("stream") if not is_shared_stream(one["stream"]))
        await self._restore_runs(live_runs, database, arrival)
        await self._restore_output(backup.lines("output"), database)
        return await self._finish(partitions, arrival)

    async def _from_history(self, actor: str, resume: bool) -> Restored:
        """Restore what Redis has lost from the database: all of it, or a Cluster's lost shards."""
        database = self._binding.configured
        if database is None:
            raise MissingHistoryError("there is no history database. Set WAKELINE_HISTORY_URL.")
        settings = await database.identity() and await database.reader.records(0, "settings")
        if not settings:
            raise NotFoundError(
                f"{database.label} has nothing of this namespace. "
                "Check WAKELINE_HISTORY_URL and WAKELINE_NAMESPACE."
            )
        await self._session.open()
        lost = await self._lost_partitions()
        await self._require_empty(lost or self._session.partitions)
        await self._records.adopt_settings(settings)
        partitions = await self._begin(await self._lost_partitions(), "history")

        async for page in copied_records(database.reader, 0, "definitions"):
            await self._put_records(0, "definitions", page)
        for partition in partitions:
            for kind in _KINDS_IN_DATABASE:
                async for page in copied_records(database.reader, partition, kind):
                    await self._put_records(partition, kind, page)
        arrival = Arrival(actor, Restored(resumed=resume))
        await self._fill_from(database, partitions, arrival)
        return await self._finish(partitions, arrival)

    async def _lost_partitions(self) -> list[int]:
        links = await map_concurrently(self._retention.link, self._session.partitions)
        return [at for at, link in enumerate(links) if link.restoring or not link.database]

    async def _require_empty(self, partitions: Iterable[int]) -> None:
        for partition in partitions:
            link = await self._retention.link(partition)
            if link.restoring:
                continue
            is_used = link.has_moved or link.horizon != START_CURSOR
            async for streams in self._maintenance.streams(partition):
                if is_used := is_used or bool(streams):
                    break
            if is_used:
                raise RefusedError(
                    "this namespace is not empty in Redis, so nothing was restored. Use another "
                    'Redis, or stop the workers, "wakeline export --all" what is there, and delete '
                    'its keys. After an earlier restore, "wakeline restore --resume" lets it go on.'
                )

    async def _prepare_database(self) -> None:
        database = self._binding.configured
        if not (database and await database.identity() and await database.reader.first_event()):
            return
        if (await self._retention.link(0)).restoring != "backup":
            raise RefusedError(
                f"{database.label} already has a history of this namespace, so nothing was "
                'restored. Use "wakeline restore --from-history", or an empty database.'
            )
        await database.remover.clear()

    async def _begin(self, partitions: Sequence[int], source: RestoreSource) -> Sequence[int]:
        await self._session.open(writing=True)
        for partition in partitions:
            await self._session.write(self._retention.set_restoring, partition, source)
        return partitions

    async def _finish(self, partitions: Sequence[int], arrival: Arrival) -> Restored:
        for partition in reversed(partitions):
            await self._session.write(self._retention.set_restoring, partition, None)
        return arrival.report

    async def _put_records(
        self, partition: int, kind: RecordKind, values: Mapping[str, str]
    ) -> None:
        if kind == "cursors":  # The copier gets its own when the partition is bound.
            values = {name: cursor for name, cursor in values.items() if name != COPIER}
        # The database does not say which partitions' runs pin a definition.
        for target in self._session.partitions if kind == "definitions" else [partition]:
            await self._session.write(self._records.put, target, kind, values)

    async def _fill_from(
        self, database: HistoryDatabase, partitions: Sequence[int], arrival: Arrival
    ) -> None:
        """Give Redis what is live in the database, and the markers of what is not."""
        identity = await database.identity()
        assert identity
        for partition in partitions:
            horizon = await database.reader.feed_before(partition, None, 0)
            await self._retention.bind(partition, identity, replace=True)
            if horizon != START_CURSOR:
                await self._retention.set_horizon(partition, horizon)
            await DatabaseLoader(database, self._plans).append(
                partition, Batch(), cursor=horizon, former_lineage="", unreconciled_since=1
            )
        await self._binding.allow_moves()
        await self._restore_markers(database, partitions)
        counts = await database.index.counts()
        await self._retention.set_moved_counts(counts)
        arrival.report.runs += sum(counts.values())

        async def restore(stream: str) -> None:
            await self._streams.restore(arrival, stream, _tail_of(database, stream), {})

        after = ""
        while rows := await database.index.unended(after, _STREAMS_AT_ONCE):
            after = rows[-1].id
            streams = [row.id for row in rows if self._session.partition_of(row.id) in partitions]
            await map_concurrently(restore, streams)
            arrival.report.runs += sum(not is_shared_stream(stream) for stream in streams)

    async def _restore_markers(self, database: HistoryDatabase, partitions: Sequence[int]) -> None:
        policy = await self._policies.current()
        now = self._session.now().timestamp()
        frees_keys = False
        async for endings in pages_of_endings(self._session, database):
            tombstones: defaultdict[int, dict[str, str]] = defaultdict(dict)
            for ending in endings:
                if ending.tombstone and is_expired_marker(ending.tombstone, policy, now):
                    frees_keys |= bool(Marker.parse(ending.tombstone).input)
                elif ending.tombstone:
                    run = ending.stored_as
                    tombstones[self._session.partition_of(run)][run] = ending.tombstone
            for partition in tombstones.keys() & partitions:
                await self._put_records(partition, "tombstones", tombstones[partition])
        if frees_keys:
            await self._retention.set_key_generation(int(now) + 1)

    async def _load_into_redis(self, backup: Backup, arrival: Arrival) -> None:
        for line in backup.lines("feed"):
            entries = [FeedEntry(*fields) for fields in line["entries"]]
            await self._session.write(self._feed.append, line["partition"], entries)
        for line in backup.lines("erased"):
            run = line["stream"]
            tombstone = {run: encode(line["erasure"])}
            await self._put_records(self._session.partition_of(run), "tombstones", tombstone)
        shared = (line for line in backup.lines("stream") if is_shared_stream(line["stream"]))
        for stream, lines in groupby(shared, key=lambda line: line["stream"]):
            await self._streams.restore(arrival, stream, _pages_in(lines), {})
        await self._restore_runs(backup.lines("ended"), None, arrival)

    async def _restore_output(
        self, lines: Iterator[JsonObject], database: HistoryDatabase | None
    ) -> None:
        """Offer it to both stores. Each takes that of the runs which it has."""

        async def store(line: JsonObject) -> None:
            await self._session.write(self._outputs.store, line["stream"], line["fields"], ())

        while some := list(islice(lines, _STREAMS_AT_ONCE)):
            await map_concurrently(store, some)
            if database:
                by_run: defaultdict[str, dict[str, str]] = defaultdict(dict)
                for line in some:
                    by_run[line["stream"]] |= line["fields"]
                await database.writer.put_output(by_run)

    async def _restore_runs(
        self, lines: Iterable[JsonObject], database: HistoryDatabase | None, arrival: Arrival
    ) -> None:
        async def restore(lines: list[JsonObject]) -> None:
            run = lines[0]["stream"]
            if recorded_as := lines[0].get("recorded_as"):
                cause = f"a later run has its id, {recorded_as}, so it needs a history database"
                arrival.report.damaged.append(f"{run} was left out: {cause}.")
                return
            await self._streams.restore(
                arrival, run, _pages_in(lines), lines[0].get("checkpoints", {})
            )
            arrival.report.runs += 1

        runs = (list(group) for _, group in groupby(lines, key=lambda line: line["stream"]))
        while some := {one[0]["stream"]: one for one in islice(runs, _STREAMS_AT_ONCE)}:
            # A run that ended during the backup is in it twice.
            ended = await database.index.rows(some) if database else ()
            await map_concurrently(restore, [one for run, one in some.items() if run not in ended])


async def _tail_of(database: HistoryDatabase, stream: str) -> AsyncIterator[list[StoredEvent]]:
    """Yield a stream's events from its latest snapshot on."""
    after = max(await database.reader.latest_snapshot(stream) - 1, 0)
    async for page in pages_of(database.reader.read, stream, after):
        yield page


async def _pages_in(lines: Iterable[JsonObject]) -> AsyncIterator[list[StoredEvent]]:
    for line in lines:
        yield events_in(line)
