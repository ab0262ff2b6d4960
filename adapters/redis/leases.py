"""Workers' leases. Each partition keeps its own, beside the runs that they cover."""

from ...application.ports.leases import WorkerInfo
from ...domain.values import decode, encode
from .connection import pairs
from .namespace import RedisNamespace


class RedisLeases:
    """A lease is its expiry by the server's clock, in a sorted set."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def renew(self, partition: int, worker: WorkerInfo) -> dict[str, float]:
        keys = self._namespace.keys[partition]
        arguments = (worker.id, int(worker.lease * 1000), encode(worker))
        lapsed = await self._namespace.script(
            "renew", partition, [keys.leases, keys.workers], arguments
        )
        return {name: WorkerInfo(*decode(presence)).lease for name, presence in lapsed}

    async def held(self, partition: int, worker: str) -> list[str]:
        keys = self._namespace.keys[partition]
        return list(await self._namespace.link.call(keys.prefix, "SMEMBERS", keys.held(worker)))

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        keys = self._namespace.keys[partition]
        declared = [keys.leases, keys.workers, keys.held(worker)]
        await self._namespace.script("release", partition, declared, [worker, int(leaving)])

    async def live(self) -> list[WorkerInfo]:
        keys, now = self._namespace.keys[0], int(self._namespace.now(0).timestamp() * 1000)
        names, said = await self._namespace.link.pipeline(
            keys.prefix,
            [("ZRANGE", keys.leases, now, "+inf", "BYSCORE"), ("HGETALL", keys.workers)],
        )
        presences = pairs(said)
        return [WorkerInfo(*decode(presences[name])) for name in sorted(names) if name in presences]
