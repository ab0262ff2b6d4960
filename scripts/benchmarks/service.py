"""The figures of `wakeline serve`: its API, its event streams and its web UI."""

import asyncio
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import common
import rig
from rig import Row

import wakeline

HERE = Path(__file__).resolve().parent
CONNECTIONS, STARTS, STREAMS = 32, 5000, 200


@contextmanager
def serving(url: str, *words: object, flows: str = "") -> Iterator[int]:
    port = common.free_port()
    command = [*rig.WAKELINE, "serve", "--url", url, "--port", str(port), *map(str, words)]
    os.environ.update(FLOWS=flows, PYTHONPATH=str(HERE))
    with common.server("serve", command, lambda: common.listening(port)):
        yield port


class Caller:
    """One kept-alive connection. A full HTTP client would cost more CPU than the server does."""

    @classmethod
    async def to(cls, port: int) -> "Caller":
        caller = cls()
        caller.reader, caller.writer = await asyncio.open_connection(
            common.HOST, port, limit=1 << 22
        )
        return caller

    def send(self, method: str, path: str, body: object = None, accept: str = "*/*") -> None:
        text = "" if body is None else json.dumps(body)
        head = f"{method} /api/v1/{path} HTTP/1.1\r\nHost: localhost\r\nAccept: {accept}\r\n"
        self.writer.write(f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode())

    async def call(self, method: str, path: str, body: object = None) -> dict:
        self.send(method, path, body)
        head = (await self.reader.readuntil(b"\r\n\r\n")).lower()
        reply = await self.reader.readexactly(int(head.split(b"content-length: ")[1].split()[0]))
        if not head.startswith(b"http/1.1 20"):
            raise RuntimeError(f"{path}: {reply!r}")
        return json.loads(reply)

    async def follow(self, run: str) -> None:
        """Read a run's stream to its end, which must be that of the run."""
        self.send("GET", f"runs/{run}/events", accept="text/event-stream")
        tail = b""
        while not tail.endswith(b"\r\n0\r\n\r\n"):
            tail = (
                tail[-2000:]
                + (await self.reader.read(1 << 22) or sys.exit("a stream broke"))[-2000:]
            )
        if b"run.completed" not in tail:
            raise RuntimeError("a stream ended early")
        self.writer.close()


async def http() -> AsyncIterator[Row]:
    with rig.store() as url, serving(url, "flows", "--no-worker", flows="chain-10") as port:
        times = []

        async def start_many(caller: Caller, count: int) -> None:
            for _ in range(count):
                began = time.perf_counter()
                await caller.call("POST", "runs", {"workflow": "chain-10", "input": {"n": 0}})
                times.append(time.perf_counter() - began)

        callers = [await Caller.to(port) for _ in range(CONNECTIONS)]
        await start_many(callers[0], 100)
        began, times[:] = time.perf_counter(), []
        await asyncio.gather(*(start_many(caller, STARTS // CONNECTIONS) for caller in callers))
        rate = len(times) / (time.perf_counter() - began)
        p99 = statistics.quantiles(times, n=100)[98] * 1000
        yield (
            f"runs started over HTTP, with {CONNECTIONS} connections",
            f"{rate:,.0f}/s, p99 {p99:.0f} ms",
            "",
            True,
        )
    with rig.store() as url, serving(url, "flows", flows="chain-1000") as port:

        async def one_run(streams: int) -> float:
            caller, *watchers = [await Caller.to(port) for _ in range(streams + 1)]
            run = await caller.call("POST", "runs", {"workflow": "chain-1000", "input": {"n": 0}})
            following = asyncio.gather(*(watcher.follow(run["id"]) for watcher in watchers))
            state = await caller.call("GET", f"runs/{run['id']}?wait=5m")
            if state["output"] != {"n": 1000}:
                raise RuntimeError("wrong result")
            await following
            began, ended = (
                datetime.fromisoformat(state[key]) for key in ("created_at", "ended_at")
            )
            return (ended - began).total_seconds()

        turns = [(await one_run(0), await one_run(STREAMS)) for _ in range(5)]
        alone, watched = map(statistics.median, zip(*turns, strict=True))
        title = f"a chain of 1,000 tasks in `serve`, with 0 and {STREAMS} clients streaming it"
        yield title, f"{alone:.2f} s, {watched:.2f} s", "≤ 1.5×", watched <= 1.5 * alone


SCRUB = """async () => {
    const slider = document.querySelector("[type=range]"), times = [];
    for (let step = 1; step <= 200; step++) {
        const began = performance.now();
        slider.value = (step * slider.max) / 200;
        slider.dispatchEvent(new Event("input"));
        await new Promise(requestAnimationFrame);
        times.push(performance.now() - began);
    }
    return times;
}"""


async def page() -> AsyncIterator[Row]:
    sys.path.append(str(HERE.parents[1]))
    from tests.harness.service import chromium, chromium_path

    file = Path(os.environ.get("REAL_GRAPHS", ""), "montage.yaml")
    if not file.exists() or not chromium_path():
        print("The web UI was not measured. That needs Chromium and REAL_GRAPHS.", file=sys.stderr)
        return

    def browse(port: int) -> tuple[float, list[float]]:
        with chromium() as browser:
            opens = []
            for _ in range(3):
                tab = browser.new_page(viewport={"width": 1360, "height": 860})
                began = time.perf_counter()
                tab.goto(f"http://{common.HOST}:{port}/?run=last")
                tab.wait_for_function("() => document.querySelector('aside h2')")
                opens.append(time.perf_counter() - began)
            return statistics.median(opens), tab.evaluate(SCRUB)

    with rig.store() as url, serving(url) as port:
        subprocess.run([*rig.WAKELINE, "run", file, "--url", url], check=True, capture_output=True)
        opened, frames = await asyncio.to_thread(browse, port)
    cuts = statistics.quantiles(frames, n=20)
    yield "opening a run of `montage.yaml` in the web UI", f"{opened:.2f} s", "≤ 3 s", opened <= 3
    value = f"p50 {cuts[9]:.0f} ms, p95 {cuts[18]:.0f} ms"
    title = "frame time while dragging that run's slider, with no GPU"
    yield title, value, "p50 ≤ 33 ms", cuts[9] <= 33.4


GUARD = """triggers:
- >
  before update where new.status = "in progress"
  and count(select where status = "in progress" and assignee = new.assignee) > 1000000 deny "full"
"""


async def items() -> AsyncIterator[Row]:
    async def filled(url: str, total: int) -> list[str]:
        async with wakeline.connect_async(url) as client:
            ids = []
            for done in range(0, total, 1000):
                fields = (
                    {"assignee": f"crew-{n % 10}", "status": "ready" if n % 3 else "in progress"}
                    for n in range(done, done + 1000)
                )
                made = await asyncio.gather(
                    *(client.create_item(title="x", **one) for one in fields)
                )
                ids += [outcome.changed[0] for outcome in made]
        return ids

    Path("guard.yaml").write_text(GUARD)
    with (
        rig.store() as small,
        rig.store() as large,
        serving(small, "--config", "guard.yaml") as few,
        serving(large, "--config", "guard.yaml") as many,
    ):
        boards = [await filled(large, 100_000), await filled(small, 10_000)]
        for port in (many, few):  # Each has caught up before it is timed.
            await (await Caller.to(port)).call("GET", "items?where=priority=1")
        boards = [
            (await Caller.to(port), ids) for port, ids in zip((many, few), boards, strict=True)
        ]
        times: list[list[float]] = [[], []]
        for number in range(300):
            for own, (caller, ids) in zip(times, boards, strict=True):
                began = time.perf_counter()
                await caller.call("PATCH", f"items/{ids[number * 31]}", {"status": "in progress"})
                own.append(time.perf_counter() - began)
        began = time.perf_counter()
        command = [*rig.WAKELINE, "exec", "select id where priority = 1", "--url", large]
        subprocess.run(command, check=True, capture_output=True)
        cold = time.perf_counter() - began
    most, least = (statistics.median(own) * 1000 for own in times)
    value = f"{least:.2f} ms, {most:.2f} ms"
    yield (
        "an item update over HTTP that a guard checks, with 10,000 and 100,000 items",
        value,
        "≤ 2×",
        most <= 2 * least,
    )
    yield "`wakeline exec` with 100,000 items, which it must load first", f"{cold:.1f} s", "", True
