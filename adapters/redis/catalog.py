"""Definitions by digest, and workflows by name."""

from ...domain.definitions.plan import Plan
from ...domain.values import escape_surrogates
from .connection import pairs
from .namespace import RedisNamespace
from .steps import DeclaredKeys, Step


class RedisCatalog:
    """Each partition keeps the definitions that its runs pin, so that they commit together."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._link = namespace.link

    async def definition(self, partition: int, digest: str) -> str | None:
        keys = self._namespace.keys[partition]
        text: str | None = await self._link.call(
            keys.prefix, "HGET", keys.definitions, escape_surrogates(digest)
        )
        return text

    async def register(self, plan: Plan, replace: bool) -> None:
        if not replace and await self.registered(plan.name):
            return
        keys, declare = self._namespace.keys[0], DeclaredKeys()
        definitions, workflows = declare(keys.definitions, "hash"), declare(keys.workflows, "hash")
        steps: list[Step] = [
            ("HSETNX", definitions, key, one.text) for key, one in plan.family().items()
        ]
        steps.append(("HSET" if replace else "HSETNX", workflows, plan.name, plan.digest))
        await self._namespace.apply(0, declare, steps)

    async def unregister(self, name: str) -> None:
        await self._set(self._namespace.keys[0].workflows, name, None, replace=True)

    async def registered(self, name: str) -> str | None:
        keys = self._namespace.keys[0]
        digest: str | None = await self._link.call(
            keys.prefix, "HGET", keys.workflows, escape_surrogates(name)
        )
        return digest

    async def names(self) -> list[str]:
        keys = self._namespace.keys[0]
        return sorted(await self._link.call(keys.prefix, "HKEYS", keys.workflows))

    async def triggers(self) -> dict[str, str]:
        keys = self._namespace.keys[0]
        return pairs(await self._link.call(keys.prefix, "HGETALL", keys.triggers))

    async def record_triggers(self, field: str, text: str | None, replace: bool = True) -> None:
        await self._set(self._namespace.keys[0].triggers, field, text, replace)

    async def secret(self, source: str) -> str | None:
        keys = self._namespace.keys[0]
        secret: str | None = await self._link.call(keys.prefix, "HGET", keys.secrets, source)
        return secret

    async def keep_secret(self, source: str, secret: str | None) -> None:
        await self._set(self._namespace.keys[0].secrets, source, secret, replace=True)

    async def _set(self, key: str, field: str, text: str | None, replace: bool) -> None:
        declare = DeclaredKeys()
        record, setting = declare(key, "hash"), "HSET" if replace else "HSETNX"
        step = ("HDEL", record, field) if text is None else (setting, record, field, text)
        await self._namespace.apply(0, declare, [step])
