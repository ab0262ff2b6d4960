"""The rows and lists by which runs are found. No lookup depends on how many runs there are."""

import asyncio
from collections.abc import Collection, Sequence
from datetime import datetime

from ...domain.ids import RUN_ID_LENGTH
from ...domain.statuses import RunStatus
from ...domain.values import decode
from ...projections.run_state import RunSummary
from ...projections.updates import ReactorRow
from .connection import pairs
from .keys import Keys
from .namespace import RedisNamespace


class RedisRunIndex:
    """Reads what `effects` writes."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._link = namespace.link

    async def summary(self, run: str) -> RunSummary | None:
        keys = self._namespace.keys_of(run)
        row = await self._link.call(keys.prefix, "HGET", keys.summaries, run)
        return summary_in(run, row) if row else None

    async def matching(self, prefix: str, most: int) -> list[str]:
        every = self._namespace.keys
        bounds = (f"[{prefix}", f"({prefix}g", "BYLEX", "LIMIT", 0, most)
        found = await asyncio.gather(
            *(
                self._link.call(keys.prefix, "ZRANGE", keys.ids, *bounds)
                for keys in (every if len(prefix) < 4 else [self._namespace.keys_of(prefix)])
            )
        )
        return sorted(run for runs in found for run in runs)[:most]

    async def page(
        self, workflow: str | None, statuses: Collection[RunStatus], cursor: str, most: int
    ) -> tuple[list[RunSummary], str]:
        bounds = (f"({cursor}" if cursor else "+", "-", "BYLEX", "REV", "LIMIT", 0, most)

        async def newest(keys: Keys) -> list[str]:
            calls = [("ZRANGE", keys.listing(status, workflow), *bounds) for status in statuses]
            return [one for found in await self._link.pipeline(keys.prefix, calls) for one in found]

        found = await asyncio.gather(*map(newest, self._namespace.keys))
        members = sorted({member for part in found for member in part}, reverse=True)[:most]
        rows = await asyncio.gather(*(self.summary(member[-RUN_ID_LENGTH:]) for member in members))
        summaries = [row for row in rows if row and row.status in statuses]
        return summaries, members[-1] if len(members) == most else ""

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        async def sizes(keys: Keys) -> list[int]:
            calls = [("ZCARD", keys.listing(status, workflow)) for status in statuses]
            return await self._link.pipeline(keys.prefix, calls)

        found = await asyncio.gather(*map(sizes, self._namespace.keys))
        return [sum(column) for column in zip(*found, strict=True)]

    async def reactors(self) -> dict[str, ReactorRow]:
        keys = self._namespace.keys[0]
        rows = pairs(await self._link.call(keys.prefix, "HGETALL", keys.reactors))
        return {name: ReactorRow(*decode(row)) for name, row in rows.items()}


def summary_in(run: str, row: str) -> RunSummary:
    """Read a stored summary."""
    workflow, status, key, parent, created, ended = decode(row)
    times = (datetime.fromisoformat(created), ended and datetime.fromisoformat(ended))
    return RunSummary(run, workflow, RunStatus(status), key, parent, *times)
