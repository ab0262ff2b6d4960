"""The index, which finds runs without a scan of all runs and without reading their events."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

from ...application.concurrency import map_concurrently
from ...application.logs import logger
from ...application.ports.run_index import cursor_of, place_of
from ...domain.ids import PARTITION_DIGITS
from ...domain.statuses import RunStatus
from ...domain.values import decode
from ...projections.run_state import RunSummary
from ...projections.search.filters import RunFilter
from ...projections.stream_row import Place
from ...projections.updates import ReactorRow
from .connection import pairs_to_dict
from .index_rows import decode_summary, run_in_sort_key
from .keys import Keys
from .namespace import RedisNamespace


class RedisRunIndex:
    """Reads the rows and lists that the steps of `StepBuilder` write."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def summary(self, run: str) -> RunSummary | None:
        keys = self._namespace.keys_of(run)
        return _decoded(
            keys, run, await self._router.execute(keys.prefix, "HGET", keys.summaries, run)
        )

    async def summaries(self, runs: Sequence[str]) -> list[RunSummary]:
        by_partition: defaultdict[Keys, list[str]] = defaultdict(list)
        for run in runs:
            by_partition[self._namespace.keys_of(run)].append(run)
        found: dict[str, RunSummary | None] = {}

        async def read(keys: Keys) -> None:
            ids = by_partition[keys]
            rows = await self._router.execute(keys.prefix, "HMGET", keys.summaries, *ids)
            for run, row in zip(ids, rows, strict=True):
                found[run] = _decoded(keys, run, row)

        await map_concurrently(read, by_partition)
        return [summary for run in runs if (summary := found[run])]

    async def unfinished_successor(self, first: str) -> str | None:
        keys = self._namespace.keys_of(first)
        run: str | None = await self._router.execute(
            keys.prefix, "HGET", keys.restart_chains, first
        )
        return run

    async def matching(self, prefix: str, limit: int) -> list[str]:
        lower_bound = f"[{prefix}"
        upper_bound = f"({prefix}g"  # Ids are hexadecimal, and "g" sorts after every hex digit.

        async def search_partition(keys: Keys) -> list[str]:
            command = ("ZRANGE", keys.run_ids, lower_bound, upper_bound, "BYLEX", "LIMIT", 0, limit)
            return list(await self._router.execute(keys.prefix, *command))

        if len(prefix) >= PARTITION_DIGITS:
            partitions = [self._namespace.keys_of(prefix)]
        else:
            partitions = self._namespace.keys
        runs_by_partition = await map_concurrently(search_partition, partitions)
        return sorted(chain.from_iterable(runs_by_partition))[:limit]

    async def page(
        self, selection: RunFilter, below: Place | None, limit: int
    ) -> tuple[list[RunSummary], Place | None]:
        statuses = selection.possible_statuses
        ends = [below] if below else []
        if selection.until is not None:
            ends.append((selection.until, ""))
        upper_bound = f"({cursor_of(min(ends))}" if ends else "+"
        lower_bound = "-" if selection.since is None else f"[{cursor_of((selection.since, ''))}"
        arguments = (upper_bound, lower_bound, "BYLEX", "REV", "LIMIT", 0, limit)

        async def newest_in_partition(keys: Keys) -> list[str]:
            commands = [
                ("ZRANGE", keys.runs_by_status(status, workflow), *arguments)
                for status in RunStatus  # A run that ends meanwhile moves to a later list.
                for workflow in selection.workflows or [""]
                if status in statuses
            ]
            return list(chain.from_iterable(await self._router.pipeline(keys.prefix, commands)))

        newest_by_partition = await map_concurrently(newest_in_partition, self._namespace.keys)
        # A run whose status changed between two of the reads is in two lists.
        candidates = set(chain.from_iterable(newest_by_partition))
        sort_keys = sorted(candidates, reverse=True)[:limit]

        # A run may also have changed its status, or been archived, since the lists were read.
        rows = await self.summaries(list(map(run_in_sort_key, sort_keys)))
        end = place_of(sort_keys[-1]) if len(sort_keys) == limit else None
        return [row for row in rows if row.status in statuses], end

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        async def count_in_partition(keys: Keys) -> list[int]:
            commands = [("ZCARD", keys.runs_by_status(status, workflow)) for status in statuses]
            return await self._router.pipeline(keys.prefix, commands)

        counts_by_partition = await map_concurrently(count_in_partition, self._namespace.keys)
        counts_by_status = zip(*counts_by_partition, strict=True)
        return [sum(counts) for counts in counts_by_status]

    async def reactors(self) -> dict[str, ReactorRow]:
        keys = self._namespace.keys[0]
        rows = pairs_to_dict(await self._router.execute(keys.prefix, "HGETALL", keys.reactors))
        return {name: ReactorRow(*decode(row)) for name, row in rows.items()}


def _decoded(keys: Keys, run: str, row: str | None) -> RunSummary | None:
    try:
        return decode_summary(run, row) if row else None
    except (TypeError, ValueError):
        cure = "wakeline rebuild"
        logger().error("a run's row is damaged", run=run, key=keys.summaries, cure=cure)
        return None
