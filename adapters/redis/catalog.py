"""Definitions by digest, and workflows by name."""

from ...domain.plan import Plan
from ...domain.values import storable
from .namespace import Namespace
from .wire import Call


class RedisCatalog:
    """Each partition keeps the definitions that its runs pin, so that they commit together."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._link = namespace.link

    async def definition(self, partition: int, digest: str) -> str | None:
        keys = self._namespace.keys[partition]
        text: str | None = await self._link.call(
            keys.prefix, "HGET", keys.definitions, storable(digest)
        )
        return text

    async def register(self, plan: Plan, replace: bool) -> None:
        if not replace and await self.registered(plan.name):
            return
        keys = self._namespace.keys[0]
        calls: list[Call] = [
            ("HSETNX", keys.definitions, digest, member.text)
            for digest, member in plan.family().items()
        ]
        await self._link.pipeline(keys.prefix, calls)
        command = "HSET" if replace else "HSETNX"
        await self._link.call(keys.prefix, command, keys.workflows, plan.name, plan.digest)

    async def registered(self, name: str) -> str | None:
        keys = self._namespace.keys[0]
        digest: str | None = await self._link.call(
            keys.prefix, "HGET", keys.workflows, storable(name)
        )
        return digest

    async def names(self) -> list[str]:
        keys = self._namespace.keys[0]
        return sorted(await self._link.call(keys.prefix, "HKEYS", keys.workflows))
