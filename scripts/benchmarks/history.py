"""The figures of the history database, on SQLite and on PostgreSQL."""

import asyncio
import json
import os
import sqlite3
import statistics
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import chdir, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import common
import httpx
import psycopg
import redis
import rig
from rig import Row
from service import Caller, serving

import wakeline

KINDS = {"sqlite": "SQLite", "postgres": "PostgreSQL"}
MAX_COST = {"sqlite": 0.25, "postgres": 0.5}
MAX_DISK_BYTES = {"sqlite": 3000, "postgres": 5000}
PREFIX = "wakeline:{default:0}:"
MAX_UNFINISHED = 5000
STARTS_AT_ONCE = 500
WORKERS = 2
MIB = 1024 * 1024
SCALE = float(os.environ.get("BENCH_SCALE", 1))


@contextmanager
def database(kind: str, retention: str = "{}") -> Iterator[str]:
    """Give the processes that start in the block a new database, in a folder of their own."""
    with tempfile.TemporaryDirectory(dir=".") as folder, chdir(folder):
        for path in (Path.cwd(), Path.cwd().parent):
            path.chmod(0o755)  # PostgreSQL runs as another user.
        Path("workflow.yaml").write_text(f"retention: {retention}\n")
        if kind == "postgres":
            with common.postgres() as address:
                os.environ["WAKELINE_HISTORY_URL"] = f"postgresql://{address}"
                yield os.environ["WAKELINE_HISTORY_URL"]
        else:
            os.environ["WAKELINE_HISTORY_URL"] = (
                "sqlite:///history.db" if kind == "sqlite" else "off"
            )
            yield os.environ["WAKELINE_HISTORY_URL"]


def chosen(kinds: dict[str, str]) -> list[tuple[str, str]]:
    """Return the kinds that BENCH_DATABASES lists, or else all, each with its name."""
    wanted = os.environ.get("BENCH_DATABASES", "").split() or kinds
    return [(kind, name) for kind, name in kinds.items() if kind in wanted]


def ask(url: str, query: str) -> int:
    connect = sqlite3.connect("history.db") if url.startswith("sqlite") else psycopg.connect(url)
    with closing(connect) as connection:
        return int(connection.execute(query).fetchone()[0])


def disk_bytes(url: str) -> int:
    if url.startswith("sqlite"):
        return ask(url, "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
    return ask(url, "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables")


@dataclass
class Load:
    """Keeps the engine at full speed, and watches Redis meanwhile."""

    client: wakeline.AsyncClient
    server: redis.Redis
    first_run: str = ""
    memory: list[int] = field(default_factory=list)
    lags: list[float] = field(default_factory=list)

    async def run(self, flow: str, count: int) -> float:
        """Return the seconds until so many runs have ended, and all their events are copied."""
        began = time.perf_counter()
        for done in range(0, count, STARTS_AT_ONCE):
            while self._unfinished() > MAX_UNFINISHED - STARTS_AT_ONCE:
                await asyncio.sleep(0.02)
            numbers = range(done, min(done + STARTS_AT_ONCE, count))
            runs = await asyncio.gather(*(self.client.start(flow, {"n": n}) for n in numbers))
            self.first_run = self.first_run or runs[0].id
            self.memory.append(self.server.info("memory")["used_memory"])
            self.lags.append(self._lag())
        while self._unfinished() or self._lag():
            await asyncio.sleep(0.02)
        return time.perf_counter() - began

    def _unfinished(self) -> int:
        return sum(self.server.zcard(f"{PREFIX}list:{one}") for one in ("pending", "running"))

    def _lag(self) -> float:
        cursor = self.server.hget(f"{PREFIX}cursors", "wakeline.history")
        waiting = cursor and self.server.xrange(f"{PREFIX}feed", f"({cursor}", count=1)
        return time.time() - int(waiting[0][0].partition("-")[0]) / 1000 if waiting else 0


def plain_client(url: str) -> redis.Redis:
    return redis.Redis.from_url(url, decode_responses=True, protocol=2)


async def rate_with(kind: str, flow: str, count: int) -> tuple[float, float]:
    """Return the runs a second, and the longest lag. Runs move at once, so that this counts too."""
    with database(kind, "{hot: 0s}"):
        async with rig.engine(flow, count=WORKERS) as (client, url, _):
            await Load(client, plain_client(url)).run(flow, count // 10)
            load = Load(client, plain_client(url))
            return count / await load.run(flow, count), max(load.lags)


async def copier() -> AsyncIterator[Row]:
    """The three take turns, and each cost is the median of the rounds' own."""
    for flow, count, title in (("noop-1", 40_000, "one task"), ("chain-10", 12_000, "ten tasks")):
        rounds = [
            {kind: await rate_with(kind, flow, int(count * SCALE)) for kind in ("off", *KINDS)}
            for _ in range(3)
        ]
        alone = statistics.median(one["off"][0] for one in rounds)
        for kind, name in KINDS.items():
            costs = sorted(1 - one[kind][0] / one["off"][0] for one in rounds)
            lag = max(one[kind][1] for one in rounds)
            value = f"{costs[1]:.0%} ({costs[0]:.0%} to {costs[2]:.0%}) of {alone:,.0f} runs/s"
            yield (
                f"throughput lost to the copier at full speed, in runs of {title}: {name}",
                f"{value}; lag at most {lag:.1f} s",
                f"≤ {MAX_COST[kind]:.0%}",
                costs[1] <= MAX_COST[kind],
            )


async def million() -> AsyncIterator[Row]:
    count = int(1_000_000 * SCALE)
    for kind, name in chosen(KINDS):
        with database(kind) as history_url:
            async with rig.engine("noop-1", count=WORKERS) as (client, url, _):
                load = Load(client, plain_client(url))
                load.server.config_set("maxmemory", "100mb")
                seconds = await load.run("noop-1", count)
                refused = load.server.info("errorstats").get("errorstat_OOM", {}).get("count", 0)
                ended = ask(history_url, "SELECT count(*) FROM wakeline_runs WHERE position = 7")
                await use_first_run(load)
                show_ms = await time_show(url, load.first_run)

            title = f"{count:,} runs of one task under `maxmemory 100mb`: {name}"
            value = f"{ended:,} kept, {refused} refused, {count / seconds:,.0f} runs/s"
            value += (
                f"; lag p50 {statistics.median(load.lags):.1f} s, at most {max(load.lags):.1f} s"
            )
            yield title, value, "all, and none refused", (ended, refused) == (count, 0)

            fifth = len(load.memory) // 5
            peaks = [max(load.memory[at * fifth : (at + 1) * fifth]) / MIB for at in range(5)]
            value = ", ".join(f"{peak:.0f}" for peak in peaks) + " MiB"
            title = f"Redis's peak memory in each fifth of those runs: {name}"
            yield title, value, "flat", peaks[-1] <= 1.15 * max(peaks[:2])

            size = disk_bytes(history_url) / count
            limit = MAX_DISK_BYTES[kind]
            yield (
                f"disk for each of them: {name}",
                f"{size:,.0f} bytes",
                f"≤ {limit:,}",
                size <= limit,
            )
            title = f"showing the first of them over HTTP: {name}"
            yield title, f"{show_ms:.1f} ms", "< 10 ms", show_ms < 10


async def use_first_run(load: Load) -> None:
    """Raise unless the first run has moved, and can be shown, explained, forked and verified."""
    run = await load.client.get(load.first_run)
    fork = await run.fork(at=1)
    checks = [
        not load.server.exists(f"{PREFIX}run:{run.id}"),
        (await run.state()).status == "completed",
        (await run.why()).status == "completed",
        (await fork.wait(60)).status == "completed",
        (await run.verify()).ok,
    ]
    if not all(checks):
        raise RuntimeError(f"the first run cannot be used: {checks}")


async def time_show(url: str, run: str) -> float:
    with serving(url) as port:
        caller = await Caller.to(port)
        await caller.call("GET", f"runs/{run}")
        return 1000 * await rig.timed(lambda: caller.call("GET", f"runs/{run}"), repeat=200)


# One source starts its runs one after another, which would take most of the benchmark's time.
WEBHOOKS = 16
SOURCES = {
    f"hook{number}": {"workflow": "noop-1", "trigger": {"type": "webhook"}}
    for number in range(WEBHOOKS)
}
TRIGGERS = ['every 1hour update where status = "review" set status="done"']
LIVE_ITEMS = 1000


async def worker_start() -> AsyncIterator[Row]:
    """A start ends when the worker has read the sources and the items, and has found no work."""
    count = int(200_000 * SCALE)
    for kind, name in chosen({**KINDS, "off": "no database"}):
        with database(kind), rig.store() as url:
            with Path("workflow.yaml").open("a") as file:
                file.write(f"sources: {json.dumps(SOURCES)}\ntriggers: {json.dumps(TRIGGERS)}\n")
            with serving(url, "flows", "--concurrency", rig.CONCURRENCY, flows="noop-1") as port:
                await deliver(port, count)
                await change_items(url, count)
                server = plain_client(url)
                while server.zcard(f"{PREFIX}list:pending"):
                    await asyncio.sleep(0.1)
            time_start(url, "default")  # This finishes what is left.
            time_start(url, "empty")
            pairs = [(time_start(url, "empty"), time_start(url, "default")) for _ in range(7)]
            runs = server.zcard(f"{PREFIX}ids") + sum(map(int, server.hvals(f"{PREFIX}moved")))
            if runs != count:
                raise RuntimeError(f"{count} deliveries started {runs} runs")
        empty, used = (statistics.median(times) for times in zip(*pairs, strict=True))
        title = f"a worker's start, when empty and after {count:,} webhook deliveries and as many "
        title += f"changes to {LIVE_ITEMS:,} items: {name}"
        yield (
            title,
            f"{used / empty:.2f}× ({empty:.2f} s, {used:.2f} s)",
            "≤ 1.5×",
            used <= 1.5 * empty,
        )


async def deliver(port: int, count: int) -> None:
    numbers = iter(range(count))

    async def send() -> None:
        reader, writer = await asyncio.open_connection(common.HOST, port)
        for number in numbers:
            head = f"POST /webhooks/hook{number % WEBHOOKS} HTTP/1.1\r\nHost: localhost\r\n"
            head += f"X-GitHub-Delivery: {number}"
            writer.write(f"{head}\r\nContent-Length: 2\r\n\r\n{{}}".encode())
            reply = (await reader.readuntil(b"\r\n\r\n")).lower()
            await reader.readexactly(int(reply.split(b"content-length: ")[1].split()[0]))
            if not reply.startswith(b"http/1.1 20"):
                raise RuntimeError(f"a delivery was refused: {reply!r}")
        writer.close()

    await asyncio.gather(*(send() for _ in range(64)))
    async with httpx.AsyncClient(trust_env=False, timeout=60) as web:
        for name in SOURCES:
            address = f"http://{common.HOST}:{port}/api/v1/sources/{name}"
            while (await web.get(address)).json()["waiting"]:
                await asyncio.sleep(0.5)


async def change_items(url: str, count: int) -> None:
    async with wakeline.connect_async(url) as client:
        await rig.many(lambda: client.create_item(title="item"), LIVE_ITEMS)
        for round_number in range(count // LIVE_ITEMS - 1):
            await client.exec("update where priority > 0 set points=$n", n=round_number % 10)


def time_start(url: str, namespace: str) -> float:
    command = [*rig.WAKELINE, "worker", "flows", "--until-idle", "--url", url]
    began = time.perf_counter()
    subprocess.run([*command, "--namespace", namespace], check=True, capture_output=True)
    return time.perf_counter() - began
