"""Decides whether a server and a namespace are fit to be used."""

import asyncio
import hmac

from ...domain.errors import StoreError
from ...domain.events import FORMAT
from .connection import ReplyError, pairs
from .namespace import RedisNamespace
from .router import ConnectionRouter
from .urls import Address

OLDEST_REDIS = 7


async def server_info(link: ConnectionRouter, address: Address) -> dict[str, str]:
    """Return what INFO says, or nothing where the user may not ask."""
    wire = link.wire(address)
    try:
        text = await wire.call("INFO")
    except ReplyError:
        return {}
    finally:
        await wire.close()
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)


def evicts(info: dict[str, str]) -> bool:
    """Tell whether a server may drop keys that have no expiry, as histories are."""
    return info.get("maxmemory_policy", "").startswith("allkeys")


async def check_servers(namespace: RedisNamespace, writing: bool) -> None:
    """Raise `StoreError` if a primary is of a kind that wakeline cannot work on."""
    link = namespace.link
    primaries = await link.primaries()
    infos = await asyncio.gather(*(server_info(link, address) for address in primaries))
    for address, info in zip(primaries, infos, strict=True):
        store = f"the store at {address}"
        mode = info.get("server_mode") or info.get("redis_mode")
        version = info.get("redis_version", str(OLDEST_REDIS))
        if int(version.split(".")[0]) < OLDEST_REDIS:
            raise StoreError(f"{store} is Redis {version}. Use Redis 7 or later, or Valkey.")
        if mode == "sentinel":
            raise StoreError(f"{store} is a Sentinel. Use redis+sentinel://HOST:PORT/NAME.")
        if mode == "cluster" and link.locator.target.kind != "cluster":
            raise StoreError(f"{store} is a Cluster node. Use redis+cluster://HOST:PORT.")
        if writing and evicts(info) and not namespace.settings.allow_eviction:
            raise StoreError(
                f"{store} has maxmemory-policy {info['maxmemory_policy']}, so it may silently drop "
                "whole histories. Set maxmemory-policy to noeviction, or accept the risk with "
                "WAKELINE_ALLOW_EVICTION=1."
            )


async def check_namespace(namespace: RedisNamespace, writing: bool) -> None:
    """Hold this process to the namespace's settings, which its first writer fixes."""
    link, keys, name = namespace.link, namespace.keys[0], namespace.settings.namespace
    key = namespace.settings.audit_key
    fingerprint = hmac.digest(key, b"wakeline audit key", "sha256").hex()[:16] if key else ""
    flat, time = await link.pipeline(keys.prefix, [("HGETALL", keys.settings), ("TIME",)])
    if writing and not flat:
        mine = ("format", FORMAT, "partitions", len(namespace.keys), "audit", fingerprint)
        flat = await namespace.script("found", 0, [keys.settings], mine)
    settings = pairs(flat)
    if int(settings.get("format", FORMAT)) > FORMAT:
        raise StoreError(
            f'namespace "{name}" is in format {settings["format"]}, and this wakeline reads up to '
            f"format {FORMAT}. Upgrade wakeline."
        )
    namespace.divide(int(settings.get("partitions", len(namespace.keys))))
    namespace.reset_clocks(time)
    if writing and settings["audit"] != fingerprint:
        if not settings["audit"]:
            cure = "without an audit key. Unset WAKELINE_AUDIT_KEY, or use a new WAKELINE_NAMESPACE"
        else:
            cure = (
                f"with {'another' if key else 'an'} audit key. Set WAKELINE_AUDIT_KEY to that key"
            )
        raise StoreError(f'namespace "{name}" was created {cure}.')
