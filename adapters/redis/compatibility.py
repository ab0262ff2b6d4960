"""Checks, when a store is opened, that wakeline can work with its servers and its namespace."""

import hmac
from collections.abc import Mapping
from functools import partial

from ...application.concurrency import map_concurrently
from ...domain.errors import OldWorkersError, StoreError
from ...domain.formats import FORMAT_1, LATEST_FORMAT
from .connection import pairs_to_dict
from .errors import ReplyError, damaged_key_error
from .namespace import RedisNamespace
from .router import ConnectionRouter
from .steps import ScriptKeys, Step
from .urls import Address

_MIN_REDIS_VERSION = 7


async def server_info(router: ConnectionRouter, address: Address) -> dict[str, str]:
    """Return the fields of a server's reply to INFO, or none if the server refuses it."""
    try:
        async with router.new_connection(address) as connection:
            text = await connection.execute("INFO")
    except ReplyError:
        return {}
    return parse_info(text)


def parse_info(text: str) -> dict[str, str]:
    """Return the fields of a reply to INFO."""
    return dict(line.split(":", 1) for line in text.splitlines() if ":" in line)


def may_evict_histories(info: dict[str, str]) -> bool:
    """Return whether a server may drop keys that have no expiry, such as streams of events."""
    return info.get("maxmemory_policy", "").startswith("allkeys")


async def check_servers(namespace: RedisNamespace, writing: bool) -> None:
    """Raise `StoreError` if wakeline cannot work with one of the primaries."""
    primaries = await namespace.router.primaries()
    infos = await map_concurrently(partial(server_info, namespace.router), primaries)
    for address, info in zip(primaries, infos, strict=True):
        _check_server(namespace, address, info, writing)


async def open_namespace(namespace: RedisNamespace, writing: bool) -> None:
    """Adopt the namespace's stored settings, or raise `StoreError` if this process cannot.

    The first process that writes to a namespace creates it, and so fixes those settings.
    """
    keys = namespace.keys[0]
    name = namespace.settings.namespace
    fingerprint = _audit_key_fingerprint(namespace.settings.audit_key)

    fields, time_reply = await namespace.router.pipeline(
        keys.prefix, [("HGETALL", keys.settings), ("TIME",)]
    )
    if writing and not fields:
        new_fields = ("format", FORMAT_1, "partitions", len(namespace.keys), "audit", fingerprint)
        fields = await namespace.run_script("create_namespace", 0, [keys.settings], new_fields)
    stored = pairs_to_dict(fields)
    if stored and not _are_valid_settings(stored):
        raise damaged_key_error(keys.settings)

    _check_format(name, stored)
    namespace.set_partitions(int(stored.get("partitions", len(namespace.keys))))
    namespace.reset_clocks(time_reply)
    if writing:
        _check_audit_key(name, stored.get("audit", ""), fingerprint)


async def adopt_settings(namespace: RedisNamespace, settings: Mapping[str, str]) -> None:
    """Give an empty namespace the settings of one that is being restored into it."""
    name = namespace.settings.namespace
    _check_format(name, settings)
    _check_audit_key(name, settings["audit"], _audit_key_fingerprint(namespace.settings.audit_key))
    script_keys = ScriptKeys()
    key = script_keys.add(namespace.keys[0].settings, "hash")
    # The format is raised in the usual way, which makes sure that no live worker is too old.
    steps: list[Step] = [("HSETNX", key, "format", str(FORMAT_1))]
    steps += [("HSET", key, field, text) for field, text in settings.items() if field != "format"]
    await namespace.apply(0, script_keys, steps)
    await open_namespace(namespace, writing=True)
    await raise_format(namespace, int(settings["format"]))


async def read_format(namespace: RedisNamespace) -> int:
    """Return the namespace's stored format."""
    keys = namespace.keys[0]
    stored = await namespace.router.execute(keys.prefix, "HGET", keys.settings, "format")
    return int(stored or FORMAT_1)


async def raise_format(namespace: RedisNamespace, version: int) -> None:
    """Store a higher format, or raise `OldWorkersError` if a live worker could not read it."""
    first, *others = namespace.keys
    keys = [first.settings, first.leases, first.workers, first.worker_details]
    stored = int(await namespace.run_script("raise_format", 0, keys, [version]))
    if stored < version:
        raise OldWorkersError
    # A commit can read only its own partition, so each has a copy for it to check.
    for partition, partition_keys in enumerate(others, 1):
        script_keys = ScriptKeys()
        settings = script_keys.add(partition_keys.settings, "hash")
        await namespace.apply(partition, script_keys, [("HSET", settings, "format", str(stored))])


def _check_server(
    namespace: RedisNamespace, address: Address, info: dict[str, str], writing: bool
) -> None:
    store = f"the store at {address}"

    version = info.get("redis_version", str(_MIN_REDIS_VERSION))
    major_version = version.partition(".")[0]
    if major_version.isdecimal() and int(major_version) < _MIN_REDIS_VERSION:
        raise StoreError(f"{store} is Redis {version}. Use Redis 7 or later, or Valkey.")

    mode = info.get("server_mode") or info.get("redis_mode")  # Valkey's name, then Redis's.
    if mode == "sentinel":
        raise StoreError(f"{store} is a Sentinel. Use redis+sentinel://HOST:PORT/NAME.")
    if mode == "cluster" and namespace.router.locator.target.kind != "cluster":
        raise StoreError(f"{store} is a Cluster node. Use redis+cluster://HOST:PORT.")

    if writing and may_evict_histories(info) and not namespace.settings.allow_eviction:
        raise StoreError(
            f"{store} has maxmemory-policy {info['maxmemory_policy']}, so it may silently drop "
            "whole histories. Set maxmemory-policy to noeviction, or accept the risk with "
            "WAKELINE_ALLOW_EVICTION=1."
        )


def _check_format(namespace_name: str, stored: Mapping[str, str]) -> None:
    if int(stored.get("format", FORMAT_1)) > LATEST_FORMAT:
        raise StoreError(
            f'namespace "{namespace_name}" is in format {stored["format"]}, and this wakeline '
            f"reads up to format {LATEST_FORMAT}. Upgrade wakeline."
        )


def _are_valid_settings(stored: dict[str, str]) -> bool:
    numbers = [stored.get(field, "") for field in ("format", "partitions")]
    return all(text.isdecimal() and int(text) > 0 for text in numbers)


def _audit_key_fingerprint(audit_key: bytes | None) -> str:
    """Return text that identifies an audit key without revealing it, or "" for no key."""
    if not audit_key:
        return ""
    return hmac.digest(audit_key, b"wakeline audit key", "sha256").hex()[:16]


def _check_audit_key(namespace_name: str, stored_fingerprint: str, fingerprint: str) -> None:
    if fingerprint == stored_fingerprint:
        return
    created = f'namespace "{namespace_name}" was created'
    if not stored_fingerprint:
        raise StoreError(
            f"{created} without an audit key. "
            "Unset WAKELINE_AUDIT_KEY, or use a new WAKELINE_NAMESPACE."
        )
    if not fingerprint:
        raise StoreError(f"{created} with an audit key. Set WAKELINE_AUDIT_KEY to that key.")
    raise StoreError(f"{created} with another audit key. Set WAKELINE_AUDIT_KEY to that key.")
