"""Checks how each primary is configured, and names the cure for each weakness."""

from dataclasses import replace

from ...application.ports.health import Finding
from ...domain.wording import count
from .compatibility import may_evict_histories, server_info
from .connection import pairs_to_dict
from .errors import ReplyError
from .namespace import RedisNamespace
from .urls import Address

_NEARLY_FULL_FRACTION = 0.8
_MEBIBYTE = 1024 * 1024


class RedisServerHealth:
    """Checks each primary's version, persistence, eviction policy, memory and replicas."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._settings = namespace.settings
        self._router = namespace.router

    async def findings(self) -> list[Finding]:
        findings = []
        for address in await self._router.primaries():
            for finding in await self._check_server(address):
                findings.append(replace(finding, server=str(address)))
        return findings

    async def _check_server(self, address: Address) -> list[Finding]:
        info = await server_info(self._router, address)
        if "role" not in info:
            return [
                Finding("version", "warning", "the server does not say", "Allow this user INFO.")
            ]
        fsync_policy = await self._fsync_policy(address)
        can_fail_over = self._router.locator.target.kind != "server"
        return [
            _check_version(info),
            _check_persistence(info, fsync_policy),
            _check_eviction(info, self._settings.allow_eviction),
            _check_memory(info),
            _check_replication(info, self._settings.min_replicas, can_fail_over),
        ]

    async def _fsync_policy(self, address: Address) -> str | None:
        """Return a server's `appendfsync`, or None if the server refuses CONFIG."""
        try:
            async with self._router.new_connection(address) as connection:
                reply = await connection.execute("CONFIG", "GET", "appendfsync")
        except ReplyError:
            return None
        return pairs_to_dict(reply).get("appendfsync")


def _check_version(info: dict[str, str]) -> Finding:
    # Valkey also reports a `redis_version`, which is that of the Redis it was forked from.
    if info.get("valkey_version"):
        return Finding("version", "ok", f"Valkey {info['valkey_version']}")
    return Finding("version", "ok", f"Redis {info['redis_version']}")


def _check_persistence(info: dict[str, str], fsync_policy: str | None) -> Finding:
    cure = "Set appendonly yes and appendfsync always."
    if info.get("aof_enabled") != "1":
        return Finding("persistence", "problem", "no append-only file: a restart loses runs", cure)
    if info.get("aof_last_write_status") != "ok":
        detail = "the last write to disk failed"
        return Finding("persistence", "problem", detail, "Free some space.")
    if fsync_policy is None:
        detail = "append-only file, but CONFIG will not say how it syncs"
        return Finding("persistence", "warning", detail, cure)
    if fsync_policy != "always":
        detail = f"appendfsync {fsync_policy}: a crash can lose the last acknowledged commands"
        return Finding("persistence", "warning", detail, cure)
    return Finding("persistence", "ok", "append-only file, synced at every write")


def _check_eviction(info: dict[str, str], allow_eviction: bool) -> Finding:
    policy = info.get("maxmemory_policy", "unknown")
    if not may_evict_histories(info):
        return Finding("eviction", "ok", f"{policy}, which drops no history")
    return Finding(
        check="eviction",
        level="warning" if allow_eviction else "problem",
        detail=f"{policy} can drop whole histories",
        cure="Set maxmemory-policy noeviction.",
    )


def _check_memory(info: dict[str, str]) -> Finding:
    used_bytes = int(info["used_memory"])
    limit_bytes = int(info.get("maxmemory", 0)) or int(info.get("total_system_memory", 0))
    detail = f"{used_bytes / _MEBIBYTE:,.1f} MiB used"
    if not limit_bytes:
        return Finding("memory", "ok", detail)

    detail += f" of {limit_bytes / _MEBIBYTE:,.0f} MiB"
    if used_bytes < limit_bytes * _NEARLY_FULL_FRACTION:
        return Finding("memory", "ok", detail)
    return Finding(
        check="memory",
        level="problem" if used_bytes >= limit_bytes else "warning",
        detail=detail,
        cure='Give the server more memory, or move old runs out with "wakeline archive".',
    )


def _check_replication(info: dict[str, str], min_replicas: int, can_fail_over: bool) -> Finding:
    if info["role"] != "master":
        cure = "Give the URL of the primary."
        return Finding("replication", "problem", "this is a replica", cure)

    online = _count_online_replicas(info)
    detail = count(online, "replica")
    if online < min_replicas:
        detail += f", but WAKELINE_MIN_REPLICAS is {min_replicas}: no commit is acknowledged"
        cure = "Bring the replicas back, or lower the setting."
        return Finding("replication", "problem", detail, cure)
    if online and not min_replicas:
        detail += ", not waited for: a fail-over can lose the last acknowledged commands"
        return Finding("replication", "warning", detail, "Set WAKELINE_MIN_REPLICAS=1.")
    if not online and can_fail_over:
        return Finding("replication", "warning", "no replica to fail over to", "Add a replica.")
    if min_replicas:
        detail += f", {min_replicas} waited for"
    return Finding("replication", "ok", detail)


def _count_online_replicas(info: dict[str, str]) -> int:
    """Count the fields such as `slave0:ip=...,state=online,...`, one for each replica."""
    replicas = [value for name, value in info.items() if name.startswith("slave")]
    return len([replica for replica in replicas if "state=online" in replica])
