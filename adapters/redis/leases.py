"""Workers' leases. Each partition keeps its own, beside the runs that they cover."""

from ...application.ports.leases import WorkerInfo
from ...domain.values import decode, encode
from .connection import Command, pairs_to_dict
from .namespace import RedisNamespace


class RedisLeases:
    """Keeps workers in a sorted set, scored by when their lease expires by the server's clock."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def renew(self, partition: int, worker: WorkerInfo) -> dict[str, float]:
        keys = self._namespace.keys[partition]
        lease_ms = int(worker.lease * 1000)
        lapsed = await self._namespace.run_script(
            "renew_lease",
            partition,
            keys=[keys.leases, keys.workers],
            arguments=[worker.id, lease_ms, encode(worker)],
        )
        return {worker_id: _decode_worker(info).lease for worker_id, info in lapsed}

    async def held(self, partition: int, worker: str) -> list[str]:
        keys = self._namespace.keys[partition]
        return list(await self._router.execute(keys.prefix, "SMEMBERS", keys.held_runs(worker)))

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.run_script(
            "release_lease",
            partition,
            keys=[keys.leases, keys.workers, keys.held_runs(worker)],
            arguments=[worker, "1" if leaving else "0"],
        )

    async def live(self) -> list[WorkerInfo]:
        keys = self._namespace.keys[0]
        commands: list[Command] = [
            ("ZRANGE", keys.leases, self._namespace.now_ms(0), "+inf", "BYSCORE"),
            ("HGETALL", keys.workers),
        ]
        live_ids, fields = await self._router.pipeline(keys.prefix, commands)
        info_by_id = pairs_to_dict(fields)
        # A lease that a commit restored has no info until its worker renews it.
        return [
            _decode_worker(info_by_id[worker_id])
            for worker_id in sorted(live_ids)
            if worker_id in info_by_id
        ]


def _decode_worker(text: str) -> WorkerInfo:
    return WorkerInfo(*decode(text))
