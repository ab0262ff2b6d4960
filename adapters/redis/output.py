"""The output of runs: one hash for each run that has any."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from itertools import compress

from ...application.ports.records import FIRST_PAGE
from ...domain.values import encode
from .connection import Command, pairs_to_dict
from .namespace import RedisNamespace

_FIELDS_PER_PAGE = 100


class RedisOutputs:
    """Writes with `lua/store_output.lua`, which a full server refuses."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def store(self, run: str, fields: Mapping[str, str], dropped: Collection[str]) -> None:
        keys = self._namespace.keys_of(run)
        await self._namespace.run_script(
            "store_output",
            self._namespace.partition_of(run),
            keys=[keys.run(run), keys.output(run)],
            arguments=[encode(dict(fields)), encode(list(dropped))],
        )

    async def read(self, run: str, fields: Sequence[str]) -> dict[str, str] | None:
        keys = self._namespace.keys_of(run)
        commands: list[Command] = [("HMGET", keys.output(run), *fields), ("EXISTS", keys.run(run))]
        texts, is_in_redis = await self._router.pipeline(keys.prefix, commands)
        if not is_in_redis:
            return None
        return {field: text for field, text in zip(fields, texts, strict=True) if text}

    async def with_output(self, runs: Sequence[str]) -> list[str]:
        if not runs:
            return []
        keys = self._namespace.keys_of(runs[0])
        commands: list[Command] = [("EXISTS", keys.output(run)) for run in runs]
        return list(compress(runs, await self._router.pipeline(keys.prefix, commands)))

    async def pages(self, run: str) -> AsyncIterator[dict[str, str]]:
        keys = self._namespace.keys_of(run)
        cursor = FIRST_PAGE
        while True:
            cursor, pairs = await self._router.execute(
                keys.prefix, "HSCAN", keys.output(run), cursor, "COUNT", _FIELDS_PER_PAGE
            )
            if pairs:
                yield pairs_to_dict(pairs)
            if cursor == FIRST_PAGE:
                return
