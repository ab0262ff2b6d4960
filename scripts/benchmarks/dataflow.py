"""The cost of a node and of a packaged call, and a reactor's firings a second."""

import asyncio
import time
from collections.abc import AsyncIterator
from pathlib import Path

from rig import Row, engine, finish, many, timed

PACKAGE = """
from wakeline import Workflow

async def async_add(n: int):
    return {"n": n + 1}

chain = Workflow("chain-300", output="t299")
for n in range(300):
    chain.add(f"t{n}", async_add, needs=[f"t{n - 1}"] if n else [])
"""


async def graphs() -> AsyncIterator[Row]:
    names = ("chain-10", "chain-300", "nodes-1", "nodes-5001", "nodes-5001-sync", "reactor-1")
    async with engine(*names, count=2) as (client, _, _):
        rate = 10_000 / await timed(lambda: many(lambda: finish(client, "chain-10"), 1000), 3)
        hop = await timed(lambda: finish(client, "chain-300"), 5) / 300
        bare = await timed(lambda: finish(client, "nodes-1"), 9)
        for name, kind in (("nodes-5001", "async"), ("nodes-5001-sync", "sync")):
            node = (await timed(lambda name=name: finish(client, name), 9) - bare) / 5000
            value = f"{node * 1e6:.1f} µs, {node * rate:.3f} of a task's {1e6 / rate:.0f} µs"
            yield f"time per {kind} node in a chain of nodes", value, "≤ 0.1", node * rate <= 0.1

        rates = []
        for total in (20_000, 40_000, 60_000):
            began = time.perf_counter()
            await many(lambda: client.emit("value", 1), 20_000)
            while (state := await client.reactor("reactor-1")).firings < total:
                await asyncio.sleep(0.05)
            rates.append(20_000 / (time.perf_counter() - began))
        if (state.firings, state.last["outputs"]) != (total, {"count": {"add": {"n": 2}}}):
            raise RuntimeError(f"wrong firings: {state}")
        firings = sorted(rates)[1]
        value = f"{firings:,.0f}/s, compared with {rate:,.0f} tasks/s"
        title = "values emitted to a `sequential` reactor and fired"
        yield title, value, "≥ tasks/s", firings >= rate

    (folder := Path("packages/bench")).mkdir(parents=True)
    (folder / "package.toml").write_text('name = "bench"\nversion = "1"\nentry = "main"')
    (folder / "main.py").write_text(PACKAGE)
    Path("workflow.yaml").write_text("packages: packages")
    try:
        async with engine("noop-1", count=2) as (client, _, _):
            packaged = await timed(lambda: finish(client, "chain-300"), 5) / 300
    finally:
        Path("workflow.yaml").unlink()
    hops = f"{packaged * 1e3:.2f} ms per hop instead of {hop * 1e3:.2f} ms"
    value = f"{(packaged - hop) * 1e6:.0f} µs ({hops})"
    yield "extra time per task when its code is in a package", value, "", True
