"""wakeline's own figures: growth, memory, fairness, replay and start-up."""

import asyncio
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

import redis
import rig
import uvloop
from cpu import cpu
from dataflow import graphs
from durable import dormant, steps
from entities import long_entity
from flows import flow
from history import copier, million, worker_start
from latency import latency
from rig import Row, engine, finish, many, resident_mib, timed
from scaling import scaling
from search import search
from service import http, items, page
from slow_log import slowlog
from starts import priority, publish
from waits import maps, sleepers

import wakeline
from wakeline.application.code.facades import unwrap


async def growth() -> AsyncIterator[Row]:
    shapes = {
        "fan": "fan-out",
        "chain": "chain",
        "wide": "fan-out, each task writing its own context key",
        "deep": "chain, each task writing its own context key",
    }
    for shape, description in shapes.items():
        small, large = f"{shape}-1000", f"{shape}-10000"
        async with engine(small, large) as (client, _, _):
            await finish(client, small)
            few = await timed(lambda name=small: finish(client, name), 5) * 1000
            most = await timed(lambda name=large: finish(client, name), 3) * 100
        value = f"{most / few:.2f}× ({few:.0f} µs, {most:.0f} µs)"
        title = f"time per task, in a run of 1,000 and of 10,000 tasks: {description}"
        yield title, value, "≤ 1.5×", most <= 1.5 * few
    async with engine("fan-99998") as (client, _, _):
        seconds = await timed(lambda: finish(client, "fan-99998"))
    yield "a run of 100,000 tasks", f"{seconds:.1f} s", "completes", True


async def scale() -> AsyncIterator[Row]:
    one = flow("noop-1")
    with rig.store() as small_url, rig.store() as url:
        async with wakeline.connect_async(small_url) as small, wakeline.connect_async(url) as large:
            await many(lambda: large.start(one), 100_000)
            sizes = []
            with rig.workers(url, ["noop-1"], 1) as [worker]:
                while await large.runs(status="pending", limit=1):
                    await asyncio.sleep(0.25)
                    sizes.append(resident_mib(worker))
            with rig.workers(small_url, ["noop-1"], 1):
                await many(lambda: finish(small, "noop-1"), 100)
            shown = {client: (await client.get("last")).id[:12] for client in (small, large)}

            async def show(client: wakeline.AsyncClient) -> None:
                await (await client.get(shown[client])).state()

            calls = {
                "showing a run": show,
                "listing runs": lambda client: client.runs(limit=20),
                "starting a run": lambda client: client.start(one),
            }
            for name, call in calls.items():
                # In turns, so that a change in the machine's speed falls on both alike.
                turns = [
                    [await timed(partial(call, client)) for client in shown] for _ in range(200)
                ]
                few, most = map(statistics.median, zip(*turns, strict=True))
                value = f"{few * 1000:.2f} ms, {most * 1000:.2f} ms"
                yield (
                    f"{name}, with 100 and 100,000 runs stored",
                    value,
                    "≤ 1.25×",
                    most <= 1.25 * few,
                )
    early, top = sizes[len(sizes) // 10], max(sizes)
    value = f"{early:.0f} MiB a tenth of the way through, {top:.0f} MiB at peak"
    title = "a worker's memory while it clears a backlog of 100,000 runs"
    yield title, value, "no growth", top < 1.1 * early


async def memory() -> AsyncIterator[Row]:
    for name, runs in (("noop-10", 2000), ("noop-1000", 10), ("noop-1", 5000)):
        async with engine(name) as (client, url, _):
            with redis.Redis.from_url(url) as server:
                await finish(client, name)
                before = dataset_bytes(server)
                await many(lambda name=name: finish(client, name), runs)
                tasks = int(name.split("-")[1])
                size = (dataset_bytes(server) - before) / runs / tasks
        target = "≤ 1,500" if tasks > 1 else ""
        yield (
            f"Redis memory per no-op task, with {tasks:,} in each run",
            f"{size:,.0f} bytes",
            target,
            not target or size <= 1500,
        )


def dataset_bytes(server: redis.Redis) -> int:
    """Return the memory in use, but for the buffers of connections and of the log."""
    info = server.info("memory")
    return info["used_memory"] - info["mem_clients_normal"] - info["mem_aof_buffer"]


async def fairness() -> AsyncIterator[Row]:
    async with engine("fan-10000", "chain-10") as (client, _, _):
        await finish(client, "chain-10")
        large = await client.start("fan-10000", {"n": -1})
        async for event in large.follow():
            if event.position > 21_000:  # All its tasks are enqueued, and hundreds have run.
                break
        small = await finish(client, "chain-10")
        ended = (await large.wait()).ended_at
    took, ahead = (small.ended_at - small.created_at), (ended - small.ended_at)
    value = f"{took.total_seconds() * 1000:.0f} ms, ending {ahead.total_seconds():.1f} s earlier"
    title = "duration of a 10-task run started behind a 10,000-task run"
    yield title, value, "does not wait for the large run", took < ahead


async def replay() -> AsyncIterator[Row]:
    async with engine("fan-10000") as (client, _, _):
        await finish(client, "fan-10000")
        states = [await finish(client, "fan-10000") for _ in range(3)]
        written = statistics.median(
            state.position / (state.ended_at - state.started_at).total_seconds() for state in states
        )
        run = await client.get(states[0].id)
        read = states[0].position / await timed(unwrap(run).fold, 5)
        shown = states[0].position / await timed(run.state, 5)
    value = f"{read / written:.1f}× ({read:,.0f} and {written:,.0f} events/s)"
    title = "rate of reading and replaying events, relative to writing them"
    yield title, value, "≥ 4×", read >= 4 * written
    yield (
        "the same through `run.state()`, which also builds the `RunState`",
        f"{shown / written:.1f}×",
        "",
        True,
    )


async def command(*words: object, repeat: int = 5) -> tuple[float, bytes]:
    printed = []

    async def run() -> None:
        printed.append(subprocess.check_output(list(map(str, words))))

    await run()
    return await timed(run, repeat), printed[-1]


async def startup() -> AsyncIterator[Row]:
    bare, _ = await command(sys.executable, "-c", "import pydantic, redis")
    shown, _ = await command(*rig.WAKELINE, "--help")
    value = f"{shown / bare:.2f}× ({shown * 1000:.0f} ms)"
    title = "time of `wakeline --help`, relative to importing pydantic and redis"
    yield title, value, "≤ 2×", shown <= 2 * bare
    folder = os.environ.get("REAL_GRAPHS")
    if not folder:
        print("No real graphs were measured. REAL_GRAPHS names their folder.", file=sys.stderr)
    for file in sorted(Path(folder).glob("*.yaml")) if folder else ():
        seconds, printed = await command(*rig.WAKELINE, "run", file, "--json", repeat=3)
        tasks = json.loads(printed)["tasks"]
        expected = json.loads(file.with_suffix(".expected.json").read_text())
        if {name: tasks[name]["result"] for name in expected} != expected:
            raise RuntimeError(f"wrong result of {file.name}")
        yield f"`wakeline run {file.name}`, {len(tasks):,} tasks", f"{seconds:.2f} s", "", True
        if file.stem == "montage":
            for words in (["show", "last", "--at", "8000"], ["why", "last", [*tasks][-1]]):
                more = (await command(*rig.WAKELINE, *words))[0] - shown
                yield (
                    f"`wakeline {words[0]}` on that run, minus the time of `--help`",
                    f"{more:.2f} s",
                    "≤ 1 s",
                    more <= 1,
                )


def peak_mib(*words: object, stdout: object = subprocess.DEVNULL) -> tuple[float, float]:
    """Run a command, and return its seconds and the most memory that it held."""
    began, peak = time.perf_counter(), 0.0
    with subprocess.Popen([*rig.WAKELINE, *map(str, words)], stdout=stdout) as process:
        while process.poll() is None:
            peak = max(peak, resident_mib(process))
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"wakeline {words[0]} failed")
    return time.perf_counter() - began, peak


async def audit() -> AsyncIterator[Row]:
    peaks = []
    async with engine("noop-100", count=2) as (client, url, _):
        for runs in (250, 2250):  # Each has 403 events.
            await many(lambda: finish(client, "noop-100"), runs)
            with open("all.jsonl", "wb") as file:
                found = {"export": peak_mib("export", "--all", "--url", url, stdout=file)}
            found["verify"] = peak_mib("verify", "all.jsonl")
            found["import"] = peak_mib("import", "all.jsonl", "--url", url, "--namespace", runs)
            peaks.append(found)
    for name, (seconds, most) in peaks[1].items():
        few = peaks[0][name][1]
        value = f"{few:.0f} MiB, {most:.0f} MiB ({seconds:.0f} s for a million)"
        title = f"peak memory of `wakeline {name}`, for 100,000 and a million events"
        yield title, value, "no growth", most < 1.2 * few


MEASURES = {
    one.__name__: one
    for one in (
        cpu,
        growth,
        scale,
        memory,
        fairness,
        replay,
        latency,
        scaling,
        audit,
        startup,
        http,
        page,
        items,
        graphs,
        maps,
        slowlog,
        sleepers,
        dormant,
        steps,
        long_entity,
        priority,
        publish,
        copier,
        million,
        worker_start,
        search,
    )
}


async def report(name: str) -> None:
    async for title, value, target, met in MEASURES[name]():
        print(f"| {title} | {value} | {target}{'' if met else ' MISSED'} |", flush=True)


if __name__ == "__main__":
    uvloop.run(report(sys.argv[1]))
