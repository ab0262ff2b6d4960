"""The lists of entities: in each partition, a set of the types and a sorted set for each."""

from collections import Counter
from heapq import merge
from itertools import islice

from ...application.concurrency import map_concurrently
from .connection import Command
from .keys import Keys
from .namespace import RedisNamespace


class RedisEntityIndex:
    """Every score is 0, so keys are in the order of their text."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def counts(self) -> dict[str, int]:
        async def count(keys: Keys) -> Counter[str]:
            types = list(await self._router.execute(keys.prefix, "SMEMBERS", keys.entity_types))
            commands: list[Command] = [("ZCARD", keys.entities(name)) for name in types]
            sizes = await self._router.pipeline(keys.prefix, commands) if types else []
            return Counter(dict(zip(types, sizes, strict=True)))

        return dict(sum(await map_concurrently(count, self._namespace.keys), Counter[str]()))

    async def keys(self, type_name: str, after: str, limit: int) -> list[str]:
        async def page(keys: Keys) -> list[str]:
            bounds = (f"({after}", "+", "BYLEX", "LIMIT", 0, limit)
            found: list[str] = await self._router.execute(
                keys.prefix, "ZRANGE", keys.entities(type_name), *bounds
            )
            return found

        return list(islice(merge(*await map_concurrently(page, self._namespace.keys)), limit))
