import argparse
import asyncio
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import wakeline
from tests.chaos import __doc__ as description
from tests.chaos import checker, sources
from tests.chaos.faults import LEASE, Faults
from tests.chaos.workflows import GAINS, poison, renamed
from tests.harness.command_line import lines_of
from tests.harness.leftovers import leftovers
from tests.harness.proxy import Proxy
from tests.harness.servers import Server

# No progress for this long, with no fault, means stranded. The slowest recovery is a lease that a
# commit restored, at 15 seconds.
QUIET_LIMIT = 20
SECONDS_BETWEEN_POISONS = 30


async def until_acknowledged(command):
    while True:
        try:
            return await command()
        except wakeline.StoreUnavailableError:
            await asyncio.sleep(0.1)


async def emit(client, rng, seconds, rate):
    """Start runs at a steady rate, steer a few, and return what was acknowledged."""
    starts, cancels = {}, set()

    async def one(n, workflow, luck):
        what = workflow.name if workflow is renamed else workflow
        run = await until_acknowledged(lambda: client.start(what, {"n": n}, key=f"k{n}"))
        starts[run.id] = (n, GAINS.get(workflow))
        with suppress(wakeline.RefusedError):
            if workflow.name == "waiting":
                await until_acknowledged(lambda: run.signal("go", {"items": [1, 2]}, key="k"))
            if luck < 0.02:
                await until_acknowledged(run.cancel)
                cancels.add(run.id)
            elif luck < 0.05:
                await until_acknowledged(run.pause)
                await until_acknowledged(run.resume)

    began = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for n in range(int(seconds * rate)):
            await asyncio.sleep(began + n / rate - time.monotonic())
            if n % int(SECONDS_BETWEEN_POISONS * rate) == 0:
                group.create_task(one(n, poison, luck=1))
            else:
                group.create_task(one(n, rng.choice([*GAINS]), rng.random()))
    return starts, cancels


async def settle(server):
    """Wait until nothing is left to do, or until nothing moves any more."""
    last, moved_at = None, time.monotonic()
    while time.monotonic() - moved_at < QUIET_LIMIT:
        await asyncio.sleep(2 * LEASE)
        if not [key for key in leftovers(server, "default") if ":queue:" not in key]:
            return
        if (commits := server.client.xlen(f"{checker.PREFIX}feed")) != last:
            last, moved_at = commits, time.monotonic()


async def chaos(options, folder):
    seconds = options.minutes * 60
    with Server(folder / "store") as server, Proxy(server.port) as proxy:
        sources.define(folder)
        faults = Faults(random.Random(options.seed), folder, server, proxy, options.broken)
        supervising = asyncio.create_task(faults.supervise())
        async with wakeline.connect_async(proxy.url) as client:
            emitting = emit(client, random.Random(options.seed), seconds, options.rate)
            rng = random.Random(options.seed)
            delivering = sources.deliver(rng, faults.ports, seconds, options.deliveries)
            (starts, cancels), deliveries, _ = await asyncio.gather(
                emitting, delivering, faults.inflict(seconds)
            )
        await settle(server)
        supervising.cancel()
        died = faults.stop()
        histories = checker.read_histories(server)
        effects = [line.split() for line in lines_of(folder / "effects")]
        broken = list(checker.violations(server, histories, effects, starts, cancels))
        broken += sources.violations(histories, deliveries)
    broken += [("crashed", "a worker ended by itself")] * died
    broken += [
        ("crashed", line) for line in lines_of(folder / "workers.log") if "Traceback" in line
    ]
    events = [event for history in histories.values() for event in history]
    codes = Counter(event["data"].get("error", {}).get("code") for event in events if event["task"])
    print(f"seed {options.seed}: {len(histories):,} runs, {len(events):,} events")
    print(f"{faults.done.total()} faults: {dict(faults.done)}")
    print(f"{len(effects):,} bodies ran, {codes['worker_crashed']:,} attempts were recovered")
    print(f"runs ended as {dict(Counter(history[-1]['type'] for history in histories.values()))}")
    return broken


def main():
    parser = argparse.ArgumentParser("scripts/chaos", description=description)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--minutes", type=float, default=3, help="how long faults go on (3)")
    parser.add_argument("--rate", type=float, default=60, help="starts a second (60)")
    parser.add_argument("--deliveries", type=int, default=1000, help="to a webhook (1000)")
    parser.add_argument(
        "--break",
        dest="broken",
        choices=["none", "fence", "append"],
        default="none",
        help="break a guard of the engine, to show that the checker notices",
    )
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("WAKELINE_")]:
        del os.environ[name]
    folder = Path(tempfile.mkdtemp(prefix="wakeline-chaos-"))
    broken = asyncio.run(chaos(options, folder))
    for kind, times in Counter(kind for kind, _ in broken).items():
        print(f"{kind}: {times}, such as: {next(text for one, text in broken if one == kind)}")
    if broken:
        sys.exit(f"Promises were broken. The store and the logs are in {folder}")
    shutil.rmtree(folder)
    print("Nothing was lost, doubled or stranded.")


main()
