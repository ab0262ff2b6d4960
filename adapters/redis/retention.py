"""Redis's side of retention. Each partition has a hash that records its history database."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from pydantic_core import to_json

from ...application.concurrency import map_concurrently
from ...application.ports.feed import START_CURSOR, FeedEntry
from ...application.ports.retention import (
    COPIER,
    HistoryLink,
    RestoreSource,
    RunCounts,
    ServerState,
)
from ...domain.ids import ENTITY_PREFIX, REACTOR_PREFIX
from ...domain.statuses import RunStatus
from ...domain.times import format_time
from ...domain.values import decode
from ...projections.stream_row import StreamRow, from_microseconds
from ...projections.updates import ReactorRow
from .compatibility import parse_info
from .connection import Command, pairs_to_dict
from .errors import ReplyError
from .index_rows import moved_count_field, run_in_sort_key
from .keys import Keys
from .namespace import RedisNamespace
from .steps import ScriptKeys, Step

_TURN_MS = 3000
_ENTITIES_CUT_AT_ONCE = 200


class RedisRetention:
    """Writes only through scripts, which run on a full server too."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def link(self, partition: int) -> HistoryLink:
        keys = self._namespace.keys[partition]
        commands: list[Command] = [
            ("HMGET", keys.history, "database", "has_moved", "horizon", "restoring"),
            ("HGET", keys.settings, "moved_until"),
            ("HGET", keys.cursors, COPIER),
        ]
        fields, moved_until, copied = await self._router.pipeline(keys.prefix, commands)
        database, has_moved, horizon, restoring = fields
        return HistoryLink(
            database=database,
            has_moved=bool(has_moved),
            moved_until=moved_until,
            horizon=horizon or START_CURSOR,
            copied=copied or START_CURSOR,
            restoring=restoring,
        )

    async def bind(self, partition: int, database: str, replace: bool = False) -> None:
        keys = self._namespace.keys[partition]
        script_keys = ScriptKeys()
        command = "HSET" if replace else "HSETNX"
        steps: list[Step] = [
            (command, script_keys.add(keys.history, "hash"), "database", database),
            (command, script_keys.add(keys.cursors, "hash"), COPIER, START_CURSOR),
        ]
        await self._namespace.apply(partition, script_keys, steps, wait_for_replicas=True)

    async def unbind(self, partition: int) -> None:
        keys = self._namespace.keys[partition]
        script_keys = ScriptKeys()
        steps: list[Step] = [
            ("UNLINK", script_keys.add(keys.history, "any")),
            ("UNLINK", script_keys.add(keys.moved_counts, "any")),
            ("HDEL", script_keys.add(keys.cursors, "hash"), COPIER),
        ]
        await self._namespace.apply(partition, script_keys, steps)

    async def allow_moves(self) -> None:
        await self._update_link(0, "HSET", "has_moved", "1")

    async def set_restoring(self, partition: int, source: RestoreSource | None) -> None:
        if source:
            await self._update_link(partition, "HSET", "restoring", source)
        else:
            await self._update_link(partition, "HDEL", "restoring")

    async def set_horizon(self, partition: int, cursor: str) -> None:
        keys = self._namespace.keys[partition]
        script_keys = ScriptKeys()
        feed = script_keys.add(keys.feed, "stream")
        steps: list[Step] = [
            # The feed remembers its last id, so later entries follow it whatever the clock says.
            ("xadd_if_newer", feed, cursor, ""),
            ("XDEL", feed, cursor),
            ("HSET", script_keys.add(keys.history, "hash"), "horizon", cursor),
            ("HSET", script_keys.add(keys.cursors, "hash"), COPIER, cursor),
        ]
        await self._namespace.apply(partition, script_keys, steps)

    async def take_turn(self, partition: int, holder: str) -> bool:
        return await self._set_turn(partition, holder, _TURN_MS)

    async def end_turn(self, partition: int, holder: str) -> None:
        await self._set_turn(partition, holder, 0)

    async def server_state(self, partition: int) -> ServerState:
        keys = self._namespace.keys[partition]
        try:
            commands: list[Command] = [("INFO", "memory"), ("INFO", "replication")]
            info = parse_info("\n".join(await self._router.pipeline(keys.prefix, commands)))
        except ReplyError:
            info = {}

        def number(field: str) -> int:
            return int(info[field]) if info.get(field, "").isdecimal() else 0

        former_lineage = info.get("master_replid2", "")
        return ServerState(
            used_bytes=number("used_memory") - number("mem_not_counted_for_evict"),
            max_bytes=number("maxmemory"),
            machine_bytes=number("total_system_memory"),
            lineage=info.get("master_replid", ""),
            # A server that has replaced none gives only zeros.
            former_lineage=former_lineage if former_lineage.strip("0") else "",
        )

    async def mark_copied(self, partition: int, entry: FeedEntry) -> None:
        keys = self._namespace.keys[partition]
        arguments = (COPIER, entry.cursor, entry.pointers)
        await self._namespace.run_script(
            "mark_copied", partition, [keys.feed, keys.cursors], arguments
        )

    async def ended_runs(
        self, partition: int, status: RunStatus, cursor: str, until: datetime, limit: int
    ) -> tuple[list[str], str]:
        keys = self._namespace.keys[partition]
        lower_bound = f"({cursor}" if cursor else "-"
        upper_bound = f"({format_time(until)}g"  # "g" sorts after every id.
        bounds = (lower_bound, upper_bound, "BYLEX", "LIMIT", 0, limit)
        members = await self._router.execute(
            keys.prefix, "ZRANGE", keys.runs_by_status(status), *bounds
        )
        return list(map(run_in_sort_key, members)), members[-1] if len(members) == limit else ""

    async def move_out(
        self, partition: int, database: str, horizon: str, runs: Sequence[StreamRow] = ()
    ) -> int:
        keys = self._namespace.keys[partition]
        script_keys = ScriptKeys()
        # The script expects these first.
        for key in (keys.history, keys.settings, keys.cursors, keys.database_readers):
            script_keys.add(key, "hash")
        for key in (keys.tombstones, keys.summaries, keys.moved_counts):
            script_keys.add(key, "hash")
        script_keys.add(keys.run_ids, "zset")
        script_keys.add(keys.feed, "stream")

        groups: defaultdict[tuple[str, str], list[StreamRow]] = defaultdict(list)
        for row in runs:
            groups[row.workflow or "", row.status or ""].append(row)
        request: dict[str, object] = {
            "database": database,
            "horizon": horizon,
            "groups": [_group_of(keys, script_keys, *name, rows) for name, rows in groups.items()],
        }
        request["key_types"] = script_keys.types
        if runs:
            newest = from_microseconds(max(row.created_at or 0 for row in runs))
            newest = min(newest, self._namespace.now(partition))
            request["moved_until"] = (format_time(newest), int(newest.timestamp() * 1000))
        ids = [row.id for rows in groups.values() for row in rows]
        own_keys = [key for run in ids for key in (keys.run(run), keys.output(run))]
        moved: int = await self._namespace.run_script(
            "move_out", partition, script_keys.names() + own_keys, [to_json(request)]
        )
        return moved

    async def cut(self, stream: str, snapshot: int, snapshot_hash: str) -> bool:
        partition = self._namespace.partition_of(stream)
        key = self._namespace.keys[partition].run(stream)
        outcome = "more"
        while outcome == "more":
            outcome = await self._namespace.run_script(
                "cut_stream", partition, [key], (snapshot, snapshot_hash)
            )
        if outcome == "cut" and stream.startswith(ENTITY_PREFIX):
            script_keys = ScriptKeys()
            uncut = script_keys.add(self._namespace.keys[partition].uncut, "hash")
            step = ("hdel_if_equal", uncut, stream, str(snapshot))
            await self._namespace.apply(partition, script_keys, [step])
        return outcome == "cut"

    async def snapshots(self, partition: int) -> dict[str, int]:
        keys = self._namespace.keys[partition]
        commands: list[Command] = [("HGETALL", keys.snapshots), ("HGETALL", keys.reactors)]
        commands.append(("HRANDFIELD", keys.uncut, _ENTITIES_CUT_AT_ONCE))
        others, reactors, entities = await self._router.pipeline(keys.prefix, commands)
        positions = {stream: int(text) for stream, text in pairs_to_dict(others).items()}
        for name, row in pairs_to_dict(reactors).items():
            if position := ReactorRow(*decode(row)).snapshot:
                positions[REACTOR_PREFIX + name] = position
        if entities:
            texts = await self._router.execute(keys.prefix, "HMGET", keys.uncut, *entities)
            positions |= {one: int(text) for one, text in zip(entities, texts, strict=True) if text}
        return positions

    async def moved_counts(self) -> RunCounts:
        async def read(keys: Keys) -> dict[str, str]:
            return pairs_to_dict(
                await self._router.execute(keys.prefix, "HGETALL", keys.moved_counts)
            )

        counts = Counter[tuple[str, str]]()
        for fields in await map_concurrently(read, self._namespace.keys):
            for field, number in fields.items():
                status, _, workflow = field.partition(":")
                counts[workflow, status] += int(number)
        return +counts  # A removal that was repeated has been counted twice.

    async def set_moved_counts(self, counts: RunCounts) -> None:
        for partition, keys in enumerate(self._namespace.keys):
            script_keys = ScriptKeys()
            key = script_keys.add(keys.moved_counts, "any")
            steps: list[Step] = [("UNLINK", key)]
            if partition == 0:  # Only the sum over the partitions matters.
                for (workflow, status), number in counts.items():
                    steps.append(("HSET", key, moved_count_field(workflow, status), str(number)))
            await self._namespace.apply(partition, script_keys, steps)

    async def count_tombstones(self, partition: int) -> int:
        keys = self._namespace.keys[partition]
        return int(await self._router.execute(keys.prefix, "HLEN", keys.tombstones))

    async def delete_tombstones(self, partition: int, tombstones: Mapping[str, str]) -> None:
        script_keys = ScriptKeys()
        key = script_keys.add(self._namespace.keys[partition].tombstones, "hash")
        steps = [("hdel_if_equal", key, run, text) for run, text in tombstones.items()]
        await self._namespace.apply(partition, script_keys, steps)

    async def key_generation(self) -> int:
        keys = self._namespace.keys[0]
        stored = await self._router.execute(keys.prefix, "HGET", keys.settings, "key_generation")
        return int(stored or 0)

    async def set_key_generation(self, generation: int) -> None:
        script_keys = ScriptKeys()
        settings = script_keys.add(self._namespace.keys[0].settings, "hash")
        steps: list[Step] = [("HSET", settings, "key_generation", str(generation))]
        await self._namespace.apply(0, script_keys, steps, wait_for_replicas=True)

    async def present(self, runs: Collection[str]) -> set[str]:
        by_partition: defaultdict[int, list[str]] = defaultdict(list)
        for run in runs:
            by_partition[self._namespace.partition_of(run)].append(run)
        found = set()
        for partition, ids in by_partition.items():
            keys = self._namespace.keys[partition]
            scores = await self._router.execute(keys.prefix, "ZMSCORE", keys.run_ids, *ids)
            found |= {run for run, score in zip(ids, scores, strict=True) if score is not None}
        return found

    async def _set_turn(self, partition: int, holder: str, milliseconds: int) -> bool:
        key = self._namespace.keys[partition].copier_turn
        arguments = (holder, milliseconds)
        return bool(await self._namespace.run_script("copier_turn", partition, [key], arguments))

    async def _update_link(self, partition: int, command: str, *arguments: str) -> None:
        script_keys = ScriptKeys()
        key = script_keys.add(self._namespace.keys[partition].history, "hash")
        steps: list[Step] = [(command, key, *arguments)]
        await self._namespace.apply(partition, script_keys, steps, wait_for_replicas=True)


def _group_of(
    keys: Keys, script_keys: ScriptKeys, workflow: str, status: str, rows: Sequence[StreamRow]
) -> dict[str, object]:
    """Return what `lua/move_out.lua` takes of the runs that have one workflow and status."""
    lists = [keys.runs_by_status(RunStatus(status), name) for name in (None, workflow)]
    return {
        "lists": [script_keys.add(key, "zset") for key in lists],
        "count_field": moved_count_field(workflow, status),
        "runs": [
            (
                row.id,
                row.head,
                format_time(from_microseconds(row.created_at or 0)),
                row.marker or False,
            )
            for row in rows
        ],
    }
