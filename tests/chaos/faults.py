"""The workers of a chaos run, and all that is done to them and to their store."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import suppress

from tests.chaos.witness import PREFIX
from tests.chaos.workflows import LONG_SECONDS
from tests.harness.command_line import ROOT, lines_of
from tests.harness.servers import HOST, end_with_parent, free_port
from tests.harness.waiting import until

LEASE = 1.0
WORKERS = 3


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Faults:
    """A soak has one more worker, which is never killed or replaced, so that a leak would show."""

    def __init__(self, rng, folder, store, history, options):
        self._rng, self._folder, self._store, self._history = rng, folder, store, history
        self._proxy = store.proxy
        self._broken, self._calm = options.broken, options.calm
        self.done = Counter()
        self.ports = [free_port() for _ in range(WORKERS + bool(options.runs))]
        self._releases = [1] * len(self.ports)
        self._stopping = set()
        self.workers = [self._start_worker(which) for which in range(len(self.ports))]
        self.spared = self.workers[WORKERS] if options.runs else None
        until(lambda: all(map(is_listening, self.ports)))
        until(lambda: all(store.primary.client.hmget(f"{PREFIX}workflows", "renamed", "errand")))
        until(lambda: not history or history.is_filled())

    def _start_worker(self, which):
        words = [self._broken, "serve", "tests.chaos.workflows", "--lease", str(LEASE)]
        words += ["--port", str(self.ports[which]), "--queue", "other", "--grace", "1s"]
        words += ["--queue", "deadly"] if which < WORKERS else []
        own = {"CHAOS_RELEASE": str(self._releases[which]), "PYTHONPATH": str(ROOT)}
        with open(self._folder / "workers.log", "a") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "tests.chaos.worker", *words, "--concurrency", "64"],
                cwd=self._folder,
                env=os.environ | own,
                stderr=log,
                preexec_fn=end_with_parent,
            )

    async def supervise(self):
        """Start a worker again whenever the poisoned task has crashed it, until cancelled."""
        while True:
            for which, worker in enumerate(self.workers):
                if worker.poll() == -signal.SIGSEGV and worker not in self._stopping:
                    self.done["segfault"] += 1
                    self.workers[which] = self._start_worker(which)
            await asyncio.sleep(0.05)

    async def inflict(self, seconds):
        if self._broken == "fence":
            await self._aim_at_the_fence(seconds)
        else:
            await asyncio.gather(
                self._deal_faults(seconds),
                self._deploy_in_turns(seconds),
                self._deal_long_faults(seconds),
            )

    async def _aim_at_the_fence(self, seconds):
        """Freeze workers in long tasks, and let each come back while the next attempt runs.

        Only then is the fence needed, and a freeze at random seldom ends at that moment.
        """
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    await self._freeze_until_overtaken()
                    await asyncio.sleep(LEASE)

    async def _freeze_until_overtaken(self):
        earlier = self._long_attempts()
        while not (begun := self._long_attempts() - earlier):
            await asyncio.sleep(0.05)
        run, attempt, process = begun.pop()
        for worker in [one for one in self.workers if one.pid == process]:
            self.done["freeze_worker"] += 1
            worker.send_signal(signal.SIGSTOP)
            try:
                await asyncio.sleep(LONG_SECONDS)
                while not any(one[:2] == (run, attempt + 1) for one in self._long_attempts()):
                    await asyncio.sleep(0.05)
            finally:
                worker.send_signal(signal.SIGCONT)

    def _long_attempts(self):
        """Return the run, the number and the process of each attempt at the long task so far."""
        effects = (line.split() for line in lines_of(self._folder / "effects"))
        return {
            (run, int(attempt), int(processes.partition(",")[0]))
            for run, task, attempt, processes in effects
            if task == "long"
        }

    async def _deploy_in_turns(self, seconds):
        """Deploy release 2 and roll it back, worker by worker. Both are left running."""
        loop = asyncio.get_running_loop()
        end = loop.time() + seconds
        while True:
            for release, name in ((2, "rolling_deploy"), (1, "roll_back")):
                self.done[name] += 1
                for which in range(WORKERS):
                    await self._replace_worker(which, release)
                    if release == 1 and which < WORKERS - 1 and loop.time() > end:
                        return
                await self._pause(min(5, seconds / 10))

    async def _replace_worker(self, which, release):
        self._releases[which] = release
        worker = self.workers[which]
        self._stopping.add(worker)
        worker.terminate()
        while worker.poll() is None:
            await asyncio.sleep(0.05)
        if self.workers[which] is worker:  # Otherwise a kill has replaced it meanwhile.
            self.workers[which] = self._start_worker(which)
        while not is_listening(self.ports[which]) and self.workers[which].poll() is None:
            await asyncio.sleep(0.05)

    async def _deal_faults(self, seconds):
        """Deal faults from a shuffled deck, so that even a short run meets every kind.

        They come in bursts. Between two, leases have time to be reaped.
        """
        deck, loop = [], asyncio.get_running_loop()
        end = loop.time() + seconds
        async with asyncio.TaskGroup() as under_way:
            while loop.time() < end:
                deck = deck or self._shuffle()
                fault = deck.pop()
                self.done[fault.__name__] += 1
                under_way.create_task(
                    fault(self._rng.randrange(WORKERS), self._rng.uniform(0.5, 1))
                )
                if 0 < len(deck) < 5:
                    await asyncio.sleep(0.3)
                else:
                    await self._pause(self._rng.uniform(0.6, 1.8))

    async def _deal_long_faults(self, seconds):
        """Do to the history database and the replica one thing after another, and all once."""
        faults = [self._store.fail_over] if self._store.replica else []
        if self._history:
            faults += [self.kill_copier, self.kill_copier, *self._history.faults()]
        loop = asyncio.get_running_loop()
        end = loop.time() + seconds
        while faults and loop.time() < end:
            for fault in self._rng.sample(faults, len(faults)):
                await self._pause(self._rng.uniform(0.5, 1.5))
                self.done[fault.__name__] += 1
                await fault()

    async def _pause(self, seconds):
        await asyncio.sleep(seconds * self._calm)

    def _shuffle(self):
        on_store = [self.kill_store, *[self.cut_connections, self.lose_replies] * 2]
        on_workers = [self.kill_worker, self.freeze_worker] * 2
        return self._rng.sample(on_store, 5) + self._rng.sample(on_workers, 4)

    async def kill_worker(self, which, _):
        self.workers[which].kill()
        self.workers[which].wait()
        self.workers[which] = self._start_worker(which)

    async def kill_copier(self):
        """Kill the worker that has the turn to copy, which is named as `host:pid:random`."""
        while True:
            holder = self._store.primary.client.get(f"{PREFIX}copier") or ""
            for which, worker in enumerate(self.workers):
                if f":{worker.pid}:" in holder and worker is self.spared:
                    await self.freeze_worker(which, 2)  # For longer than its turn lasts.
                elif f":{worker.pid}:" in holder:
                    return await self.kill_worker(which, None)
            await asyncio.sleep(0.1)

    async def freeze_worker(self, which, share):
        worker = self.workers[which]
        worker.send_signal(signal.SIGSTOP)
        await asyncio.sleep(LEASE + 1.5 * share)
        worker.send_signal(signal.SIGCONT)

    async def kill_store(self, *_):
        self._store.primary.kill()
        self._store.primary.start()  # It blocks, so no other fault finds the store half started.

    async def cut_connections(self, *_):
        self._proxy.cut()

    async def lose_replies(self, _, share):
        self._proxy.losing_replies = True
        await asyncio.sleep(0.2 * share)
        self._proxy.losing_replies = False

    def stop(self):
        """Stop the workers, and return how many had died of their own accord."""
        died = sum(worker.poll() is not None for worker in self.workers)
        for worker in self.workers:
            worker.terminate()
        for worker in self.workers:
            worker.wait(60)
        return died
