"""Random durable functions, each interrupted at every commit."""

import asyncio
import random
from collections import Counter

import pytest

import wakeline
from tests.harness.simulation import seeds
from wakeline.adapters.redis.event_store import RedisEventStore
from wakeline.application.ports.event_store import CommitResult, CommitStatus
from wakeline.application.worker.manual import MANUAL_WORKER_ID
from wakeline.domain.runs.commands import AbandonTask

SIGNALS = 6
bodies_begun = []
"""The run and the task of each attempt of a step that has begun."""


class OddError(Exception):
    pass


@wakeline.step(raises=OddError)
async def work(ctx: wakeline.Context, value: int, passes: int = 0, fails: bool = False) -> int:
    bodies_begun.append((ctx.run_id, ctx.task, ctx.attempt))
    for _ in range(passes):
        await asyncio.sleep(0)
    if fails:
        raise OddError(value)
    return (7 * value + 1) % 1000


@wakeline.step(queue="elsewhere")
def work_elsewhere(ctx: wakeline.Context, value: int) -> int:
    bodies_begun.append((ctx.run_id, ctx.task, ctx.attempt))
    return value + 3


def random_program(rng, depth=2, may_wait=True):
    """Return a list of statements. Signals go in order, so only one branch may wait for them."""
    kinds = ["work", "work", "elsewhere", "fail", "sleep", "chance", "race", "timeout"]
    kinds += ["signal"] * may_wait + ["loop", "if", "gather", "group", "as_completed"] * bool(depth)
    program = []
    for _ in range(rng.randint(1, 3)):
        kind = rng.choice(kinds)
        blocks = []
        if kind in ("loop", "if", "gather", "group", "as_completed"):
            is_sequential = kind in ("loop", "if")
            blocks = [random_program(rng, depth - 1, may_wait and is_sequential) for _ in range(2)]
        program.append([kind, rng.randint(1, 9), *blocks])
    return program


async def interpret(ctx, program, value):
    for kind, number, *blocks in program:
        branches = (interpret(ctx, block, value + index) for index, block in enumerate(blocks))
        match kind:
            case "work":
                value = await work(value, passes=number)
            case "elsewhere":
                value = await work_elsewhere(value)
            case "fail":
                try:
                    await work(value, fails=True)
                except OddError as error:
                    value = error.args[0] + number
            case "sleep":
                await ctx.sleep(f"{number}h")
            case "chance":
                await work(int(1000 * ctx.random()), passes=ctx.now().microsecond % 5)
            case "signal":
                try:
                    value += await ctx.wait_for("number", int, timeout="30d")
                except TimeoutError:
                    value -= 1
            case "timeout":
                with pytest.raises(TimeoutError):
                    await ctx.wait_for("never", timeout=f"{number}h")
            case "race":
                value = await race(ctx, value, number)
            case "loop":
                for _ in range(2):
                    value = await interpret(ctx, blocks[0], value)
            case "if":
                value = await interpret(ctx, blocks[value % 2], value)
            case "gather":
                value = sum(await asyncio.gather(*branches))
            case "group":
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(branch) for branch in branches]
                value = tasks[0].result() - tasks[1].result()
            case "as_completed":
                results = [await one for one in asyncio.as_completed(list(branches))]
                await work(results[0])  # Either may come first, and a replay must agree.
                value = sum(results)
    return value


async def race(ctx, value, number):
    """Either step may win, and the result is the same. A replay must still have the same winner."""
    calls = [work(value, passes=number), work(value + 1000, passes=5), ctx.sleep("90d")]
    tasks = [asyncio.create_task(call) for call in calls]
    done, rest = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in rest:
        task.cancel()
    await work(2000 + sum(2 ** tasks.index(task) for task in done))
    return done.pop().result()


@wakeline.durable
async def interpreter(ctx, program: list):
    return await interpret(ctx, program, 1)


class Crashes:
    """Ends all that the harness's worker runs at one commit, as if its process had been killed."""

    def __init__(self, harness, monkeypatch):
        self.commits = 0
        self.at = None
        self.is_stored = False
        self._worker = harness._driver.worker
        commit = RedisEventStore.commit

        async def commit_or_crash(store, partition, commits):
            is_workers = any(
                event.actor == MANUAL_WORKER_ID for one in commits for event in one.events
            )
            self.commits += is_workers
            if not (is_workers and self.commits == self.at):
                return await commit(store, partition, commits)
            if self.is_stored:
                await commit(store, partition, commits)
            return await self._crash(commits)

        monkeypatch.setattr(RedisEventStore, "commit", commit_or_crash)

    async def _crash(self, commits):
        committer = self._worker._committer
        self._worker._dispatcher.tasks.cancel()
        await asyncio.sleep(0.002)
        for commit in commits:
            recovery = committer.submit(commit.run, abandon_all, "another worker")
            self._worker._dispatcher.tasks.start(asyncio.wait([recovery]))
        return [CommitResult(CommitStatus.DIVERGED)] * len(commits)


def abandon_all(unit):
    for task in unit.state.running_on(MANUAL_WORKER_ID):
        unit.decide(
            AbandonTask(task=task.id, started_position=task.started_position, holder=task.worker)
        )


def recorded_work(state):
    """Count the steps of each name. One that had ended and ran again would be one too many."""
    return Counter(name.partition("[")[0] for name in state.tasks)


def run_to_its_end(harness, program):
    run = interpreter.start(program)
    for number in range(SIGNALS):
        run.signal("number", number)
    state = harness.finish(run)
    assert state.status == "completed", run.why()
    return run, state


@pytest.mark.parametrize("seed", seeds(2))
def test_a_function_that_is_interrupted_at_any_commit_ends_as_it_would_have(
    wakeline_harness, monkeypatch, seed
):
    rng = random.Random(seed)
    program = random_program(rng)
    crashes = Crashes(wakeline_harness, monkeypatch)
    _, expected = run_to_its_end(wakeline_harness, program)
    interrupted = 0

    for at in range(1, crashes.commits + 1):
        crashes.commits, crashes.at, crashes.is_stored = 0, at, rng.random() < 0.5
        bodies_begun.clear()
        run, state = run_to_its_end(wakeline_harness, program)

        assert state.output == expected.output, (program, at)
        events = run.history()
        interrupted += any(event.type == "task.interrupted" for event in events)
        starts = {
            (run.id, one.task, one.data["attempt"]) for one in events if one.type == "task.started"
        }
        assert max(Counter(bodies_begun).values(), default=1) == 1
        assert starts.issuperset(bodies_begun)
        interruptions = Counter(one.task for one in events if one.type == "task.interrupted")
        for _, step, attempt in bodies_begun:
            assert attempt <= 1 + interruptions[step]
        assert recorded_work(state) == recorded_work(expected), (program, at)
        assert run.replay().problem is None
    assert interrupted
