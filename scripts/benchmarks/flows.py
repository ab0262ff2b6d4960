"""The workflows that are measured. A worker builds those that FLOWS names, such as `chain-10`."""

import asyncio
import os
from functools import cache
from typing import Any

from common import State, add_one, summarise

from wakeline import Context, Graph, Reactor, Workflow


def add(n: int) -> State:
    return add_one({"n": n})


def part(n: int, index: int) -> State:
    return add_one({"n": n + index})


def join(ctx: Context) -> State:
    return summarise([result.unwrap() for result in ctx.results.values()])


def write_own_key(ctx: Context, reads: list[str]) -> State:
    return {ctx.task: 1 + max(ctx[key] for key in reads)}


async def async_add(n: int) -> State:
    return add(n)


async def slow_add(n: int) -> State:
    await asyncio.sleep(0.05)
    return add(n)


async def async_part(n: int, index: int) -> State:
    return part(n, index)


async def async_join(ctx: Context) -> State:
    return join(ctx)


async def async_write_own_key(ctx: Context, reads: list[str]) -> State:
    return write_own_key(ctx, reads)


async def async_double(item: int) -> int:
    return 2 * item


async def nothing() -> None:
    pass


def chain_of_nodes(size: int, sync: bool) -> Graph:
    async def async_count(n: int = 0, **above: int) -> int:
        return count(n, **above)

    def count(n: int = 0, **above: int) -> int:
        return 1 + max(above.values(), default=n)

    graph, names = Graph("nodes"), [*(f"n{number}" for number in range(size - 1)), "last"]
    for index, name in enumerate(names):
        graph.node(name, needs=names[index - 1 : index] if index else [])(
            count if sync else async_count
        )
    return graph


def reactor(name: str) -> Reactor:
    async def add(value: int) -> State:
        return add_one({"n": value})

    built = Reactor(name, ["value"], inputs="sequential")
    Graph("count", reactor=built).node(add)
    return built


@cache
def flow(name: str) -> Any:
    """Return `SHAPE-SIZE`. After that may come `-sync`, `-slow` or `-durable`."""
    shape, size, *variant = name.split("-")
    sync = variant == ["sync"]
    if variant == ["durable"]:
        from durable_flows import durable_function  # `--against` may run a release without them.

        return durable_function(name, shape, int(size))
    if shape == "reactor":
        return reactor(name)
    if shape in ("map", "sleep"):
        built = Workflow(name, output="each")
        if shape == "map":
            width = {"max_parallel": int(size)} if size != "1" else {}
            built.add("each", async_double, for_each="items", **width)
        else:
            built.add("each", sleep="30d")
        return built
    if shape == "wait":
        built = Workflow(name)
        built.add("review", wait_for="approval")
        return built
    if shape == "listen":
        built = Workflow(name)
        built.add("paid", wait_for={"event": "paid", "match": {"id": "{{id}}"}})
        return built
    if shape == "nodes":
        built = Workflow(name, output="graph")
        built.add("graph", invokes=chain_of_nodes(int(size), sync))
        return built
    tasks = [f"t{number}" for number in range(int(size))]
    built = Workflow(name, output=tasks[-1] if shape in ("chain", "deep", "noop") else "join")
    if shape == "fan":
        built.add("first", add if sync else async_add)
        for index, task in enumerate(tasks):
            built.add(task, part if sync else async_part, needs="first", with_={"index": index})
        built.add("join", join if sync else async_join, needs=tasks)
    elif shape == "wide":
        for task in tasks:
            built.add(task, async_write_own_key, with_={"reads": ["n"]})
        built.add("join", async_write_own_key, needs=tasks, with_={"reads": tasks[-3:]})
    elif shape == "deep":
        for index, task in enumerate(tasks):
            reads = ["n", *tasks[max(0, index - 3) : index]]
            needs = tasks[index - 1 : index] if index else []
            built.add(task, async_write_own_key, needs=needs, with_={"reads": reads})
    else:
        adders = {"sync": add, "slow": slow_add}
        body = nothing if shape == "noop" else adders.get("".join(variant), async_add)
        for index, task in enumerate(tasks):
            built.add(task, body, needs=tasks[index - 1 : index] if index else [])
    return built


globals().update({name: flow(name) for name in os.environ.get("FLOWS", "").split()})
