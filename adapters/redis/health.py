"""Examines the servers and the namespace, and says what would cure each weakness."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from ...application.backlogs import Backlog, backlogs
from ...application.engine import Engine
from ...application.ports import Presence
from ...domain.statuses import RUN_ACTIVE
from ...domain.times import format_duration
from ...domain.wording import count, listing
from ...projections.state import Record
from .admission import evicts, server_info
from .store import RedisStore
from .urls import Address
from .wire import ReplyError, pairs

_NEARLY_FULL = 0.8
_LATE = 30.0


@dataclass(frozen=True)
class Finding(Record):
    """One check's result. A `problem` loses or stalls work; a `warning` may."""

    check: str
    level: Literal["ok", "warning", "problem"]
    detail: str
    cure: str | None = None
    server: str | None = None


@dataclass(frozen=True)
class Examination(Record):
    """What the doctor found. It is `ok` unless one finding is a problem."""

    ok: bool
    checks: list[Finding]


_Verdict = tuple[str, Literal["ok", "warning", "problem"], str, str | None]


async def examine(engine: Engine, store: RedisStore) -> Examination:
    """Return the findings on each primary, then on the workers and the backlog."""
    namespace, findings = store.namespace, []
    for address in await namespace.link.primaries():
        info = await server_info(namespace.link, address)
        info |= await _config(store, address)
        verdicts = _of_server(info, store) if "role" in info else [_UNKNOWN]
        findings += [Finding(*verdict, server=str(address)) for verdict in verdicts]
    workers = await store.leases.live()
    findings += [_of_workers(workers), await _of_backlog(store, workers, await backlogs(engine))]
    return Examination(all(finding.level != "problem" for finding in findings), findings)


_UNKNOWN: _Verdict = ("version", "warning", "the server does not say", "Allow this user INFO.")


async def _config(store: RedisStore, address: Address) -> dict[str, str]:
    wire = store.namespace.link.wire(address)
    try:
        return pairs(await wire.call("CONFIG", "GET", "appendfsync"))
    except ReplyError:
        return {}
    finally:
        await wire.close()


def _of_server(info: dict[str, str], store: RedisStore) -> Iterator[_Verdict]:
    valkey = info.get("valkey_version")
    yield "version", "ok", f"Valkey {valkey}" if valkey else f"Redis {info['redis_version']}", None
    yield _persistence(info)
    yield _eviction(info, store.namespace.settings.allow_eviction)
    yield _memory(info)
    yield _replication(info, store)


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


def _replication(info: dict[str, str], store: RedisStore) -> _Verdict:
    if info["role"] != "master":
        return "replication", "problem", "this is a replica", "Give the URL of the primary."
    online = sum("state=online" in value for key, value in info.items() if key.startswith("slave"))
    needed, detail = store.namespace.settings.min_replicas, count(online, "replica")
    if online < needed:
        detail += f", but WAKELINE_MIN_REPLICAS is {needed}: no commit is acknowledged"
        return "replication", "problem", detail, "Bring the replicas back, or lower the setting."
    if online and not needed:
        detail += ", not waited for: a fail-over can lose the last acknowledged commands"
        return "replication", "warning", detail, "Set WAKELINE_MIN_REPLICAS=1."
    if not online and store.namespace.link.locator.target.kind != "server":
        return "replication", "warning", "no replica to fail over to", "Add a replica."
    return "replication", "ok", detail + (f", {needed} waited for" if needed else ""), None


def _of_workers(workers: list[Presence]) -> Finding:
    if not workers:
        return Finding("workers", "warning", "none live", 'Start one: "wakeline worker FILE".')
    slots = count(sum(worker.concurrency for worker in workers), "slot")
    return Finding("workers", "ok", f"{len(workers)} live, with {slots}")


async def _of_backlog(store: RedisStore, workers: list[Presence], queues: list[Backlog]) -> Finding:
    pending, running = await store.index.count(None, RUN_ACTIVE)
    detail = f"{pending:,} pending and {count(running, 'running run')}"
    if unserved := await _unserved_workflows(store, workers):
        detail += f"; no live worker serves {listing(unserved)}"
        return Finding("backlog", "warning", detail, "Start a worker on their files.")
    for workflow, queue, depth, _ in queues:
        if depth and not any(workflow in one.workflows and queue in one.queues for one in workers):
            named = f'the queue "{queue}"' if queue else "the usual queue"
            cure = f"with --queue {queue}" if queue else "without --only-queues"
            detail += f"; no live worker serves {named} of {workflow}"
            return Finding("backlog", "warning", detail, f"Start a worker {cure}.")
    if (age := max([await _oldest_errand(store), *(one.age for one in queues)])) > _LATE:
        detail += f"; work has been waiting for {format_duration(age)}"
        return Finding("backlog", "warning", detail, "Add workers, or raise --concurrency.")
    return Finding("backlog", "ok", detail)


async def _unserved_workflows(store: RedisStore, workers: list[Presence]) -> list[str]:
    served = {name for worker in workers if not worker.run for name in worker.workflows}
    return [
        name
        for name in sorted(set(await store.catalog.names()) - served)
        if sum(await store.index.count(name, RUN_ACTIVE))
        > sum(name in worker.workflows for worker in workers)
    ]


async def _oldest_errand(store: RedisStore) -> float:
    """Return for how many seconds the first errand has been due."""
    waits = []
    for partition, keys in enumerate(store.namespace.keys):
        call = ("ZRANGE", keys.agenda, 0, 0, "WITHSCORES")
        for due in (await store.namespace.link.call(keys.prefix, *call))[1:]:
            waits.append(store.now(partition).timestamp() - float(due) / 1000)
    return max(waits, default=0)
