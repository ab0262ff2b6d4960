"""The durable functions that are measured."""

import asyncio
import time

from common import State, add_one, summarise

from wakeline import DurableContext, Job, durable, step


@step
async def add_step(state: State) -> State:
    return add_one(state)


@step
async def join_step(parts: list[State]) -> State:
    return summarise(parts)


@step
async def read_clock() -> float:
    return time.monotonic()


def durable_function(name: str, shape: str, size: int) -> Job:
    async def chain(ctx: DurableContext, n: int) -> State:
        state = {"n": n}
        for _ in range(size):
            state = await add_step(state)
        return state

    async def fan(ctx: DurableContext, n: int) -> State:
        first = await add_step({"n": n})
        parts = await asyncio.gather(*(add_step({"n": first["n"] + i}) for i in range(size)))
        return await join_step(parts)

    async def clocked(ctx: DurableContext) -> float:
        for _ in range(size):
            await read_clock()
        await ctx.wait_for("wake")
        return await read_clock()

    async def dormant(ctx: DurableContext) -> None:
        await add_step({"n": 0})
        await ctx.sleep("30d")

    functions = {function.__name__: function for function in (chain, fan, clocked, dormant)}
    return durable(name=name)(functions[shape])
