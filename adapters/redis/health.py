"""Examines the servers and the namespace, and says what would cure each weakness."""

from collections.abc import Iterator
from typing import Literal

from ...application.ports.health import Finding
from ...domain.wording import count
from .compatibility import evicts, server_info
from .connection import ReplyError, pairs
from .namespace import RedisNamespace
from .urls import Address

_NEARLY_FULL = 0.8


_Verdict = tuple[str, Literal["ok", "warning", "problem"], str, str | None]


class RedisServerHealth:
    """Checks each primary's version, persistence, eviction policy, memory and replicas."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def findings(self) -> list[Finding]:
        namespace, findings = self._namespace, []
        for address in await namespace.link.primaries():
            info = await server_info(namespace.link, address)
            info |= await _config(namespace, address)
            verdicts = _of_server(info, namespace) if "role" in info else [_UNKNOWN]
            findings += [Finding(*verdict, server=str(address)) for verdict in verdicts]
        return findings


_UNKNOWN: _Verdict = ("version", "warning", "the server does not say", "Allow this user INFO.")


async def _config(namespace: RedisNamespace, address: Address) -> dict[str, str]:
    wire = namespace.link.wire(address)
    try:
        return pairs(await wire.call("CONFIG", "GET", "appendfsync"))
    except ReplyError:
        return {}
    finally:
        await wire.close()


def _of_server(info: dict[str, str], namespace: RedisNamespace) -> Iterator[_Verdict]:
    valkey = info.get("valkey_version")
    yield "version", "ok", f"Valkey {valkey}" if valkey else f"Redis {info['redis_version']}", None
    yield _persistence(info)
    yield _eviction(info, namespace.settings.allow_eviction)
    yield _memory(info)
    yield _replication(info, namespace)


def _persistence(info: dict[str, str]) -> _Verdict:
    cure, syncing = "Set appendonly yes and appendfsync always.", info.get("appendfsync")
    if info.get("aof_enabled") != "1":
        return "persistence", "problem", "no append-only file: a restart loses runs", cure
    if info.get("aof_last_write_status") != "ok":
        return "persistence", "problem", "the last write to disk failed", "Free some space."
    if syncing is None:
        return (
            "persistence",
            "warning",
            "append-only file, but CONFIG will not say how it syncs",
            cure,
        )
    if syncing != "always":
        detail = f"appendfsync {syncing}: a crash can lose the last acknowledged commands"
        return "persistence", "warning", detail, cure
    return "persistence", "ok", "append-only file, synced at every write", None


def _eviction(info: dict[str, str], allowed: bool) -> _Verdict:
    policy = info.get("maxmemory_policy", "unknown")
    if evicts(info):
        detail, cure = f"{policy} can drop whole histories", "Set maxmemory-policy noeviction."
        return "eviction", "warning" if allowed else "problem", detail, cure
    return "eviction", "ok", f"{policy}, which drops no history", None


def _memory(info: dict[str, str]) -> _Verdict:
    used = int(info["used_memory"])
    limit = int(info.get("maxmemory", 0)) or int(info.get("total_system_memory", 0))
    detail = f"{used / 2**20:,.1f} MiB used" + (f" of {limit / 2**20:,.0f} MiB" if limit else "")
    if not limit or used < limit * _NEARLY_FULL:
        return "memory", "ok", detail, None
    cure = 'Give the server more memory, or move old runs out with "wakeline archive".'
    return "memory", "problem" if used >= limit else "warning", detail, cure


def _replication(info: dict[str, str], namespace: RedisNamespace) -> _Verdict:
    if info["role"] != "master":
        return "replication", "problem", "this is a replica", "Give the URL of the primary."
    online = sum("state=online" in value for key, value in info.items() if key.startswith("slave"))
    needed, detail = namespace.settings.min_replicas, count(online, "replica")
    if online < needed:
        detail += f", but WAKELINE_MIN_REPLICAS is {needed}: no commit is acknowledged"
        return "replication", "problem", detail, "Bring the replicas back, or lower the setting."
    if online and not needed:
        detail += ", not waited for: a fail-over can lose the last acknowledged commands"
        return "replication", "warning", detail, "Set WAKELINE_MIN_REPLICAS=1."
    if not online and namespace.link.locator.target.kind != "server":
        return "replication", "warning", "no replica to fail over to", "Add a replica."
    return "replication", "ok", detail + (f", {needed} waited for" if needed else ""), None
