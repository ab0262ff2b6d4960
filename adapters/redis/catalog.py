"""The small records of a namespace: definitions, registered names, secrets and triggers."""

from ...domain.definitions.plan import Plan
from ...domain.times import format_time
from ...domain.values import escape_surrogates
from .connection import pairs_to_dict
from .namespace import RedisNamespace
from .steps import ScriptKeys, Step


class RedisCatalog:
    """Keeps each kind of record in a hash of partition 0.

    Definitions are the exception. Each partition has those that its runs pin, so that one script
    can store a run together with its definition.
    """

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def definition(self, partition: int, digest: str) -> str | None:
        keys = self._namespace.keys[partition]
        return await self._get_field(partition, keys.definitions, escape_surrogates(digest))

    async def register(self, plan: Plan, replace: bool) -> None:
        if not replace and await self.registered(plan.name):
            return
        script_keys = ScriptKeys()
        steps = self._steps_to_store(plan, script_keys)
        workflows = script_keys.add(self._namespace.keys[0].workflows, "hash")
        listeners = script_keys.add(self._namespace.keys[0].listeners, "hash")
        steps.append((_set_command(replace), workflows, plan.name, plan.digest))
        if events := plan.definition.on:
            steps.append((_set_command(replace), listeners, plan.name, " ".join(events)))
        elif replace:
            steps.append(("HDEL", listeners, plan.name))
        await self._namespace.apply(0, script_keys, steps)

    async def store(self, plan: Plan) -> None:
        script_keys = ScriptKeys()
        await self._namespace.apply(0, script_keys, self._steps_to_store(plan, script_keys))

    async def first_registered(self, name: str, digest: str) -> str:
        key = self._namespace.keys[0].registrations
        field = f"{name} {digest}"
        now = format_time(self._namespace.now(0))
        await self._set_field(key, field, now, replace=False)
        return await self._get_field(0, key, field) or now

    async def registrations(self) -> dict[tuple[str, str], str]:
        registrations = {}
        for field, time in (await self._get_all(self._namespace.keys[0].registrations)).items():
            name, _, digest = field.partition(" ")
            registrations[name, digest] = time
        return registrations

    async def unregister(self, name: str) -> None:
        keys = self._namespace.keys[0]
        script_keys = ScriptKeys()
        steps = [
            ("HDEL", script_keys.add(key, "hash"), name) for key in (keys.workflows, keys.listeners)
        ]
        await self._namespace.apply(0, script_keys, steps)

    async def registered(self, name: str) -> str | None:
        return await self._get_field(0, self._namespace.keys[0].workflows, escape_surrogates(name))

    async def names(self) -> dict[str, str]:
        return dict(sorted((await self._get_all(self._namespace.keys[0].workflows)).items()))

    async def listeners(self, event: str) -> list[str]:
        listeners = await self._get_all(self._namespace.keys[0].listeners)
        return sorted(name for name, events in listeners.items() if event in events.split())

    async def paused(self) -> list[str]:
        return list(await self._get_all(self._namespace.keys[0].paused_workflows))

    async def set_paused(self, name: str, by: str | None) -> None:
        partitions = list(enumerate(self._namespace.keys))
        # Readers ask partition 0, so it says "paused" for as long as any other does.
        for partition, keys in partitions if by else reversed(partitions):
            script_keys = ScriptKeys()
            key = script_keys.add(keys.paused_workflows, "hash")
            steps: list[Step] = [
                ("HSETNX", key, name, by) if by else ("HDEL", key, name),
                ("SPUBLISH", keys.fleet_channel, ""),
            ]
            await self._namespace.apply(partition, script_keys, steps, wait_for_replicas=True)

    async def triggers(self) -> dict[str, str]:
        return await self._get_all(self._namespace.keys[0].triggers)

    async def record_triggers(self, field: str, text: str | None, replace: bool = True) -> None:
        await self._set_field(self._namespace.keys[0].triggers, field, text, replace)

    async def secret(self, source: str) -> str | None:
        return await self._get_field(0, self._namespace.keys[0].secrets, source)

    async def set_secret(self, source: str, secret: str | None) -> None:
        await self._set_field(self._namespace.keys[0].secrets, source, secret)

    def _steps_to_store(self, plan: Plan, script_keys: ScriptKeys) -> list[Step]:
        definitions = script_keys.add(self._namespace.keys[0].definitions, "hash")
        family = plan.family()
        return [("HSETNX", definitions, digest, member.text) for digest, member in family.items()]

    async def _get_all(self, key: str) -> dict[str, str]:
        routing_key = self._namespace.keys[0].prefix
        return pairs_to_dict(await self._router.execute(routing_key, "HGETALL", key))

    async def _get_field(self, partition: int, key: str, field: str) -> str | None:
        routing_key = self._namespace.keys[partition].prefix
        value: str | None = await self._router.execute(routing_key, "HGET", key, field)
        return value

    async def _set_field(
        self, key: str, field: str, value: str | None, replace: bool = True
    ) -> None:
        """Set a field of a hash in partition 0. A value of None deletes the field."""
        script_keys = ScriptKeys()
        key_index = script_keys.add(key, "hash")
        step: Step
        if value is None:
            step = ("HDEL", key_index, field)
        else:
            step = (_set_command(replace), key_index, field, value)
        await self._namespace.apply(0, script_keys, [step])


def _set_command(replace: bool) -> str:
    return "HSET" if replace else "HSETNX"
