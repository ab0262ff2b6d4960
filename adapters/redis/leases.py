"""Workers' leases. Each partition keeps its own, beside the runs that they cover."""

from ...application.ports.leases import Declaration, Member, WorkerDetails, WorkerInfo
from ...domain.values import decode, encode
from .connection import Command, pairs_to_dict
from .namespace import RedisNamespace


class RedisLeases:
    """Keeps workers in a sorted set, scored by when their lease expires by the server's clock."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def renew(self, partition: int, member: Member) -> list[WorkerInfo]:
        keys = self._namespace.keys[partition]
        info, details = member
        # Only the first partition is asked who is live.
        details_text = encode(details._asdict()) if details and partition == 0 else ""
        lapsed = await self._namespace.run_script(
            "renew_lease",
            partition,
            keys=[keys.leases, keys.workers, keys.worker_details],
            arguments=[
                info.id,
                int(info.lease * 1000),
                encode(info),
                details_text,
                keys.fleet_channel,
            ],
        )
        return [_decode_info(text)._replace(id=worker) for worker, text in lapsed]

    async def held(self, partition: int, worker: str) -> list[str]:
        keys = self._namespace.keys[partition]
        return list(await self._router.execute(keys.prefix, "SMEMBERS", keys.held_runs(worker)))

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.run_script(
            "release_lease",
            partition,
            keys=[keys.leases, keys.workers, keys.worker_details, keys.held_runs(worker)],
            arguments=[worker, "1" if leaving else "0", keys.fleet_channel],
        )

    async def live(self) -> list[WorkerInfo]:
        return [member.info for member in await self.members() if member.info.concurrency]

    async def members(self) -> list[Member]:
        keys = self._namespace.keys[0]
        commands: list[Command] = [
            ("ZRANGE", keys.leases, self._namespace.now_ms(0), "+inf", "BYSCORE"),
            ("HGETALL", keys.worker_details),
            ("HGETALL", keys.workers),
        ]
        live_ids, detail_fields, info_fields = await self._router.pipeline(keys.prefix, commands)
        details = pairs_to_dict(detail_fields)
        infos = pairs_to_dict(info_fields)
        # A lease that a commit restored has no info until its worker renews it.
        return [
            Member(_decode_info(infos[worker]), _decode_details(details.get(worker)))
            for worker in sorted(live_ids)
            if worker in infos
        ]


def _decode_info(text: str) -> WorkerInfo:
    return WorkerInfo(*decode(text))


def _decode_details(text: str | None) -> WorkerDetails | None:
    if text is None:
        return None
    # A later release may publish more fields.
    fields = {name: value for name, value in decode(text).items() if name in WorkerDetails._fields}
    fields["declarations"] = [Declaration(*one) for one in fields["declarations"]]
    return WorkerDetails(**fields)
