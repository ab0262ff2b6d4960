"""Rounds of load under faults. After each, all comes to rest, and its histories are checked."""

import asyncio
import random
import time
from collections import Counter, defaultdict
from itertools import count
from typing import NamedTuple

import wakeline
from tests.chaos import accounts, checker, load, memory, policies, sources
from tests.chaos.faults import LEASE, Faults
from tests.chaos.load import until_acknowledged
from tests.chaos.witness import PREFIX, Witness
from tests.harness.command_line import lines_of
from tests.harness.leftovers import leftovers

# No progress for this long, with no fault, means stranded. The slowest recovery is a lease that a
# commit restored, at 15 seconds.
QUIET_LIMIT = 20


class Acknowledged(NamedTuple):
    starts: dict
    cancels: set
    deliveries: list
    debounced: list
    paid: list


class Chaos:
    """The store, the workers and the accounts last through all rounds."""

    def __init__(self, options, folder, store, history):
        self._options, self._folder, self._store, self._history = options, folder, store, history
        self._is_durable = options.min_replicas or not options.fail_over
        self._rng = random.Random(options.seed)
        sources.define(folder)
        self._witness = Witness(store)
        self._faults = Faults(random.Random(options.seed), folder, store, history, options)
        self._copies = history and checker.Copies(history.database, options.fail_over)
        self._accounts = defaultdict(list)
        self._totals = Counter()
        self._endings = Counter()
        self._workflows = Counter()

    async def run(self):
        """Play rounds until there have been enough runs, and return the broken promises."""
        helpers = [
            asyncio.create_task(one) for one in (self._faults.supervise(), self._witness.watch())
        ]
        broken, samples = [], []
        async with wakeline.connect_async() as client:
            await accounts.open_all(client, until_acknowledged)
            for number in count():
                acknowledged = await self._play(client, number)
                await self._settle()
                self._witness.read(self._store.primary.client)
                if self._options.runs:
                    samples.append(memory.measure(self._store.primary, self._faults.spared))
                broken += self._check(acknowledged)
                if samples:
                    runs, faults = self._totals["runs"], self._faults.done.total()
                    print(
                        f"{runs:,} runs, {faults:,} faults: {samples[-1]}", *broken[:3], flush=True
                    )
                if self._totals["runs"] >= self._options.runs:
                    break
        for helper in helpers:
            helper.cancel()
        broken += self._check_end()
        if len(samples) >= memory.MIN_ROUNDS:
            broken += memory.violations(samples)
        elif samples:
            print(f"Memory was not judged, since that takes {memory.MIN_ROUNDS} rounds.")
        self._print_summary()
        return broken

    async def _play(self, client, number):
        options, rng, ports = self._options, self._rng, self._faults.ports
        seconds = options.minutes * 60
        size = int(seconds * options.rate)
        if number:
            await sources.switch_clock(rng, ports, "enable")
        (starts, cancels), jobs, deliveries, debounced, paid, _ = await asyncio.gather(
            load.emit(client, rng, range(number * size, (number + 1) * size), options.rate),
            load.start_jobs(client, self._store, seconds, options.jobs),
            sources.deliver(rng, ports, seconds, options.deliveries, prefix=f"d{number}."),
            policies.debounce(client, rng, seconds),
            accounts.transfer(client, until_acknowledged, rng, seconds, prefix=f"t{number}."),
            self._faults.inflict(seconds),
        )
        await sources.switch_clock(rng, ports, "disable")
        if not self._is_durable:
            await load.repeat_lost_commands(client)
        return Acknowledged(starts | jobs, cancels, deliveries, debounced, paid)

    async def _settle(self):
        """Wait until nothing is left to do or to move, or until nothing changes any more."""
        client = self._store.primary.client
        last, changed_at = None, time.monotonic()
        while time.monotonic() - changed_at < QUIET_LIMIT:
            await asyncio.sleep(2 * LEASE)
            to_move = client.hlen(f"{PREFIX}summaries") if self._history else 0
            if not (to_move or self._leftovers_of_runs()):
                return
            progress = (client.xinfo_stream(f"{PREFIX}feed")["last-generated-id"], to_move)
            if progress != last:
                last, changed_at = progress, time.monotonic()

    def _leftovers_of_runs(self):
        """Leave out the queues, in which live workers have their consumers."""
        return [key for key in leftovers(self._store.primary, "default") if ":queue:" not in key]

    def _check(self, acknowledged):
        """Return what a round has broken, and forget its histories."""
        fed, kept = self._witness.take()
        in_redis = checker.read_histories(self._store.primary)
        kept |= in_redis
        histories = {run: events for run, events in kept.items() if checker.is_run(run)}
        effects = [line.split() for line in lines_of(self._folder / "effects")]
        (self._folder / "effects").unlink(missing_ok=True)
        for stream, events in kept.items():
            if stream.startswith("entity."):
                self._accounts[stream] += events

        is_durable = self._is_durable
        broken = list(checker.violations(histories, fed, self._options.fail_over))
        broken += [("left behind", key) for key in self._leftovers_of_runs()]
        broken += sources.violations(histories, acknowledged.deliveries, is_durable)
        broken += policies.violations(histories, acknowledged.debounced, is_durable)
        broken += accounts.violations(self._accounts, acknowledged.paid, is_durable)
        if is_durable:
            broken += checker.violations_of_durability(
                histories, effects, acknowledged.starts, acknowledged.cancels
            )
        if self._copies:
            broken += self._copies.violations(kept, in_redis)
        self._count(histories, effects, acknowledged.starts, in_redis)
        return broken

    def _check_end(self):
        broken = [("crashed", "a worker ended by itself")] * self._faults.stop()
        log = lines_of(self._folder / "workers.log")
        broken += [("crashed", line) for line in log if "Traceback" in line]
        broken += [("left behind", key) for key in leftovers(self._store.primary, "default")]
        return broken + list(self._copies.later_losses() if self._copies else ())

    def _count(self, histories, effects, starts, in_redis):
        events = [event for history in histories.values() for event in history]
        errors = (event["data"].get("error", {}) for event in events if event["task"])
        self._totals.update(
            runs=len(histories),
            events=len(events),
            bodies=len(effects),
            recovered=sum(error.get("code") == "worker_crashed" for error in errors),
            moved=len(histories) - len(in_redis),
            lost=len(starts.keys() - histories.keys()),
        )
        self._endings.update(history[-1]["type"] for history in histories.values())
        self._workflows.update(history[0]["data"]["workflow"] for history in histories.values())

    def _print_summary(self):
        totals, faults = self._totals, self._faults.done
        print(f"seed {self._options.seed}: {totals['runs']:,} runs, {totals['events']:,} events")
        print(f"{faults.total()} faults: {dict(faults)}")
        print(f"{totals['bodies']:,} bodies ran, {totals['recovered']:,} attempts were recovered")
        print(f"runs were of {dict(self._workflows.most_common())}")
        print(f"runs ended as {dict(self._endings)}")
        print(accounts.describe(self._accounts))
        if self._history:
            set_aside = self._history.database.value("SELECT count(*) FROM wakeline_1_set_aside")
            print(f"{totals['moved']:,} runs moved, {set_aside:,} events were set aside")
        if not self._is_durable:
            print(f"fail-overs lost {totals['lost']:,} acknowledged starts")
