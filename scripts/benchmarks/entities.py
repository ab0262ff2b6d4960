"""Commands to entities beside Restate's virtual objects, and a command's cost in a long history."""

import statistics
import time
from collections.abc import AsyncIterator

import rig
from common import from_callers
from rig import Row

import wakeline

EVENTS = 1_000_000


class Tally(wakeline.Entity):
    n: int = 0

    @wakeline.command
    def add(self) -> int:
        self.n += 1
        return self.n


async def command_all(client: wakeline.AsyncClient, keys: list[str]) -> list[int]:
    return await from_callers(lambda key: client.entity(Tally, key).call(Tally.add), keys)


async def long_entity() -> AsyncIterator[Row]:
    async def microseconds(client: wakeline.AsyncClient, key: str) -> float:
        began = time.perf_counter()
        await client.entity(Tally, key).call(Tally.add)
        return (time.perf_counter() - began) * 1e6

    with rig.store() as url:
        async with wakeline.connect_async(url) as client:
            await command_all(client, ["old"] * EVENTS)
            young = [f"young{number}" for number in range(40)]
            await command_all(client, young * 100)
            # In turns, so that a change in the machine's speed falls on both alike.
            warm = [[await microseconds(client, key) for key in (one, "old")] for one in young * 25]
        cold = []
        for key in young:
            async with wakeline.connect_async(url) as client:
                await microseconds(client, "connecting")
                cold.append([await microseconds(client, one) for one in (key, "old")])
    for title, turns in (("that has it cached", warm), ("that must first read it", cold)):
        few, most = map(statistics.median, zip(*turns, strict=True))
        title = f"time of a command after 100 and {EVENTS:,} events, in a process {title}"
        yield (
            title,
            f"{most / few:.2f}× ({few:.0f} µs, {most:.0f} µs)",
            "≤ 1.25×",
            most <= 1.25 * few,
        )
