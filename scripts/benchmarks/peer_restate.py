"""Restate: tasks as `ctx.run` steps (inline) or as calls to a service (queued)."""

from __future__ import annotations

import asyncio
import fcntl
import socket
import struct
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import aiohttp
import common
import restate
import uvloop
from common import HOST, Engine, Job, State

SIOCGIFFLAGS, SIOCSIFFLAGS, IFF_UP = 0x8913, 0x8914, 1
CONFIG = """
node-name = "bench"
base-dir = "restate"
listen-mode = "tcp"
bind-ip = "{host}"
advertised-host = "{host}"
bind-port = {fabric}
default-num-partitions = {partitions}
disable-telemetry = true
disable-prometheus = true
log-filter = "warn"

[admin]
listen-mode = "unix"
disable-web-ui = true

[ingress]
bind-address = "{host}:{ingress}"

[log-server]
rocksdb-disable-wal-fsync = false
"""

tasks = restate.Service("tasks")
chain_flow = restate.Workflow("chain")
fan_flow = restate.Workflow("fan")
tally = restate.VirtualObject("tally")


async def add_step(state: State) -> State:
    return common.add_one(state)


async def join_step(parts: list[State]) -> State:
    return common.summarise(parts)


@tasks.handler()
async def add(_: restate.Context, state: State) -> State:
    return common.add_one(state)


@tasks.handler()
async def join(_: restate.Context, parts: list[State]) -> State:
    return common.summarise(parts)


def call_add(ctx: restate.Context, mode: str, state: State) -> restate.RestateDurableFuture[State]:
    if mode == "queued":
        return ctx.service_call(add, state)
    return ctx.run_typed("add", add_step, state=state)


@chain_flow.main(name="run")
async def run_chain(ctx: restate.WorkflowContext, request: dict[str, Any]) -> State:
    state = {"n": 0}
    for _ in range(request["size"]):
        state = await call_add(ctx, request["mode"], state)
    return state


@fan_flow.main(name="run")
async def run_fan(ctx: restate.WorkflowContext, request: dict[str, Any]) -> State:
    mode = request["mode"]
    first = await call_add(ctx, mode, {"n": -1})
    futures = [call_add(ctx, mode, {"n": first["n"] + i}) for i in range(request["size"])]
    parts = [await future for future in await restate.gather(*futures)]
    if mode == "queued":
        return await ctx.service_call(join, parts)
    return await ctx.run_typed("join", join_step, parts=parts)


@tally.handler(name="add")
async def add_to_tally(ctx: restate.ObjectContext) -> int:
    n = (await ctx.get("n", type_hint=int) or 0) + 1
    ctx.set("n", n)
    return n


app = restate.app([tasks, chain_flow, fan_flow, tally], protocol="bidi")


async def register(admin: Path, uri: str) -> bool:
    try:
        async with aiohttp.ClientSession(connector=aiohttp.UnixConnector(str(admin))) as client:
            async with asyncio.timeout(10):
                return (await client.post("http://localhost/deployments", json={"uri": uri})).ok
    except aiohttp.ClientError:
        return False


async def submit(port: int, flow: str, mode: str, count: int, size: int) -> list[State]:
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as client:

        async def one() -> State:
            url = f"http://{HOST}:{port}/{flow}/{uuid.uuid4()}/run"
            async with client.post(url, json={"mode": mode, "size": size}) as response:
                result: State = await response.json()
                return result

        return await asyncio.gather(*(one() for _ in range(count)))


async def command_all(port: int, keys: list[str]) -> list[int]:
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as client:

        async def call(key: str) -> int:
            url = f"http://{HOST}:{port}/tally/{key}/add"
            async with client.post(url, skip_auto_headers=["Content-Type"]) as response:
                return int(await response.text())

        return await common.from_callers(call, keys)


def raise_loopback() -> None:
    """Bring `lo` up in the empty network namespace that `run` provides; refuse any other."""
    with socket.socket() as control:
        current = fcntl.ioctl(control, SIOCGIFFLAGS, struct.pack("16s24x", b"lo"))
        if struct.unpack("16sH22x", current)[1] & IFF_UP:
            raise RuntimeError("Restate must run in a new network namespace: start it with `run`")
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


@contextmanager
def start(job: Job) -> Iterator[Engine]:
    raise_loopback()
    fabric, ingress, service = (common.free_port() for _ in range(3))
    config = CONFIG.format(host=HOST, fabric=fabric, ingress=ingress, partitions=job.workers)
    Path("restate.toml").write_text(config)
    Path("restate").mkdir(0o700)
    admin = Path("restate/bench/admin.sock")
    binary = next(Path(sys.prefix).glob("node_modules/@restatedev/*/bin/restate-server"))
    node = ["env", "AWS_EC2_METADATA_DISABLED=true", str(binary), "-c", "restate.toml"]
    asgi = ["granian", "--interface=asginl", "--http=2", "--loop=uvloop", "--no-ws"]
    asgi += [f"--host={HOST}", f"--port={service}", f"--workers={job.workers}"]
    asgi += ["--log-level=warning", "--workers-kill-timeout=1", "peer_restate:app"]

    def registered() -> bool:
        return uvloop.run(register(admin, f"http://{HOST}:{service}"))

    def run(flow: str, count: int, size: int) -> list[State]:
        return uvloop.run(submit(ingress, flow, job.mode, count, size))

    with (
        common.server("granian", asgi, lambda: common.listening(service)),
        common.server("restate", node, registered),
    ):
        yield Engine(
            lambda n, size: run("chain", n, size),
            lambda w: run("fan", 1, w)[0],
            lambda keys: uvloop.run(command_all(ingress, keys)),
        )


if __name__ == "__main__":
    common.main(start)
