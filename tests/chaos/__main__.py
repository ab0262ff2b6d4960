import argparse
import asyncio
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import wakeline
from tests.chaos import __doc__ as description
from tests.chaos import accounts, checker, policies, sources
from tests.chaos.faults import LEASE, Faults
from tests.chaos.history import History
from tests.chaos.store import Store
from tests.chaos.witness import PREFIX, Witness
from tests.chaos.workflows import GAINS, poison, renamed
from tests.harness.command_line import lines_of
from tests.harness.leftovers import leftovers

# No progress for this long, with no fault, means stranded. The slowest recovery is a lease that a
# commit restored, at 15 seconds.
QUIET_LIMIT = 20
SECONDS_BETWEEN_POISONS = 30
SIGNALLED = ("waiting", "restarting")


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
        if workflow.name == "listener":
            await until_acknowledged(lambda: client.publish("paid", {"n": n}, key=f"k{n}"))
        with suppress(wakeline.RefusedError, wakeline.NotFoundError):
            if workflow.name in SIGNALLED:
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


async def repeat_lost_commands(client):
    """Do what an operator would, since a fail-over may have lost a signal, an event or a resume."""
    for row in [row for row in await until_acknowledged(client.runs) if not row.ended_at]:
        run = await until_acknowledged(partial(client.get, row.id))
        with suppress(wakeline.RefusedError):
            await until_acknowledged(run.resume)
            if row.workflow in SIGNALLED:
                await until_acknowledged(partial(run.signal, "go", {"items": [1, 2]}, key="k"))
            if row.workflow == "listener":
                payload = {"n": int(row.key[1:])}
                await until_acknowledged(partial(client.publish, "paid", payload, key=row.key))


async def settle(server, has_database):
    """Wait until nothing is left to do or to move, or until nothing changes any more."""
    last, changed_at = None, time.monotonic()
    while time.monotonic() - changed_at < QUIET_LIMIT:
        await asyncio.sleep(2 * LEASE)
        to_move = server.client.hlen(f"{PREFIX}summaries") if has_database else 0
        if not (to_move or [key for key in leftovers(server, "default") if ":queue:" not in key]):
            return
        progress = (server.client.xinfo_stream(f"{PREFIX}feed")["last-generated-id"], to_move)
        if progress != last:
            last, changed_at = progress, time.monotonic()


async def chaos(options, folder, store, history):
    seconds = options.minutes * 60
    is_durable = options.min_replicas or not options.fail_over
    sources.define(folder)
    witness = Witness(store)
    faults = Faults(random.Random(options.seed), folder, store, history, options.broken)
    helpers = [asyncio.create_task(one) for one in (faults.supervise(), witness.watch())]
    async with wakeline.connect_async() as client:
        await accounts.open_all(client, until_acknowledged)
        emitting = emit(client, random.Random(options.seed), seconds, options.rate)
        rng = random.Random(options.seed)
        delivering = sources.deliver(rng, faults.ports, seconds, options.deliveries)
        (starts, cancels), deliveries, debounced, paid, _ = await asyncio.gather(
            emitting,
            delivering,
            policies.debounce(client, random.Random(options.seed), seconds),
            accounts.transfer(client, until_acknowledged, random.Random(options.seed), seconds),
            faults.inflict(seconds),
        )
        await sources.stop_clock(rng, faults.ports)
        if not is_durable:
            await repeat_lost_commands(client)
    await settle(store.primary, has_database=history is not None)
    for helper in helpers:
        helper.cancel()
    died = faults.stop()

    witness.read(store.primary.client)
    in_redis = checker.read_histories(store.primary)
    kept = witness.streams() | in_redis
    histories = {run: events for run, events in kept.items() if checker.is_run(run)}
    effects = [line.split() for line in lines_of(folder / "effects")]
    broken = list(checker.violations(store.primary, histories, witness.fed))
    broken += sources.violations(histories, deliveries, is_durable)
    broken += policies.violations(histories, debounced, is_durable)
    broken += accounts.violations(kept, paid, is_durable)
    if is_durable:
        broken += checker.violations_of_durability(histories, effects, starts, cancels)
    if history:
        broken += checker.violations_in_database(
            history.database, kept, in_redis, options.fail_over
        )
    broken += [("crashed", "a worker ended by itself")] * died
    broken += [
        ("crashed", line) for line in lines_of(folder / "workers.log") if "Traceback" in line
    ]

    print_summary(options.seed, histories, faults.done, effects)
    print(accounts.describe(kept))
    if history:
        set_aside = history.database.value("SELECT count(*) FROM wakeline_1_set_aside")
        print(f"{len(histories) - len(in_redis):,} runs moved, {set_aside:,} events were set aside")
    if not is_durable:
        print(f"fail-overs lost {len(starts.keys() - histories.keys()):,} acknowledged starts")
    return broken


def print_summary(seed, histories, faults, effects):
    events = [event for history in histories.values() for event in history]
    codes = Counter(event["data"].get("error", {}).get("code") for event in events if event["task"])
    print(f"seed {seed}: {len(histories):,} runs, {len(events):,} events")
    print(f"{faults.total()} faults: {dict(faults)}")
    print(f"{len(effects):,} bodies ran, {codes['worker_crashed']:,} attempts were recovered")
    print(f"runs ended as {dict(Counter(history[-1]['type'] for history in histories.values()))}")


def with_stores(options, folder):
    for name in [name for name in os.environ if name.startswith("WAKELINE_")]:
        del os.environ[name]
    with ExitStack() as stack:
        history = None
        if options.history != "off":
            # PostgreSQL may run as another user, who cannot enter the chaos run's own folder.
            disk = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
            history = stack.enter_context(History(options.history, Path(disk)))
            os.environ["WAKELINE_HISTORY_URL"] = history.database.url
        store = stack.enter_context(Store(folder, has_replica=options.fail_over))
        os.environ["WAKELINE_URL"] = store.proxy.url
        if options.min_replicas:
            os.environ["WAKELINE_MIN_REPLICAS"] = "1"
        return asyncio.run(chaos(options, folder, store, history))


def main():
    parser = argparse.ArgumentParser("scripts/chaos", description=description)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--minutes", type=float, default=3, help="how long faults go on (3)")
    parser.add_argument("--rate", type=float, default=60, help="starts a second (60)")
    parser.add_argument("--deliveries", type=int, default=1000, help="to a webhook (1000)")
    parser.add_argument(
        "--history",
        choices=["sqlite", "postgres", "off"],
        default="sqlite",
        help="the history database (sqlite)",
    )
    parser.add_argument("--fail-over", action="store_true", help="promote a replica now and then")
    parser.add_argument(
        "--min-replicas", action="store_true", help="the same, with WAKELINE_MIN_REPLICAS=1"
    )
    parser.add_argument(
        "--break",
        dest="broken",
        choices=["none", "fence", "append", "copy"],
        default="none",
        help="break a guard of the engine, to show that the checker notices",
    )
    options = parser.parse_args()
    options.fail_over |= options.min_replicas
    folder = Path(tempfile.mkdtemp(prefix="wakeline-chaos-"))
    broken = with_stores(options, folder)
    for kind, times in Counter(kind for kind, _ in broken).items():
        print(f"{kind}: {times}, such as: {next(text for one, text in broken if one == kind)}")
    if broken:
        sys.exit(f"Promises were broken. The store and the logs are in {folder}")
    shutil.rmtree(folder)
    print("Nothing was lost, doubled or stranded.")


main()
