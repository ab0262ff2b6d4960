"""A durable function that goes on in a new run."""

import asyncio
import secrets

import pytest
from structlog.testing import capture_logs

import wakeline
from tests.harness.durable import double
from tests.harness.waiting import until


@wakeline.durable
async def counter(ctx: wakeline.DurableContext, count: int = 0, until: int = 3):
    """Add up the signals that it gets, with a run for each."""
    if count >= until:
        return count
    count += await ctx.wait_for("add", int)
    return ctx.restart(count, until)


def test_a_restart_ends_the_run_and_its_successor_has_its_key_and_its_tags(harness):
    first = counter.options(key="k", tags={"team": "a"}).start()
    first.signal("add", 1)
    harness.skip(0)

    state = first.state()
    successor = harness.client.get("counter/k").state()
    assert (state.status, state.restarted_as) == ("completed", successor.id)
    assert (successor.restarted_from, successor.input) == (first.id, {"count": 1, "until": 3})
    assert (successor.key, successor.tags, successor.id[:4]) == ("k", {"team": "a"}, first.id[:4])
    assert counter.options(key="k").start().id == successor.id
    assert f"it restarted as run {successor.id}" in first.why().reason


def test_the_first_runs_handle_reaches_its_last_successor(harness):
    first = counter.options(key="k").start()
    for _ in range(3):
        first.signal("add", 1)
        harness.skip(0)

    assert first.result() == 3
    assert harness.client.get("counter/k").state().output == 3
    with pytest.raises(wakeline.RefusedError, match="takes no more signals"):
        first.signal("add", 1)


def test_a_pause_and_a_cancel_reach_the_successor(harness):
    first = counter.start()
    first.signal("add", 1)
    harness.skip(0)
    successor = harness.client.get(first.state().restarted_as)

    first.pause()
    assert successor.state().status == "paused"
    first.cancel()
    assert harness.finish(first).status == "cancelled"


def test_untaken_signals_pass_on_in_order_and_a_key_counts_once_across_a_restart(harness):
    run = counter.start(until=111)
    for amount in (1, 10):
        run.signal("add", amount, key=str(amount))
    harness.skip(0)
    run.signal("add", 10, key="10")
    run.signal("add", 100)

    assert run.result() == 111
    assert sorted(
        harness.client.get(one.id).state().input.get("count", 0) for one in harness.client.runs()
    ) == [0, 1, 11, 111]


def test_a_signal_that_a_wait_has_taken_unseen_passes_on(harness):
    @wakeline.durable
    async def racing(ctx, is_first: bool = True):
        if not is_first:
            return await ctx.wait_for("late", timeout="1h")
        asyncio.create_task(ctx.wait_for("late"))  # noqa: RUF006
        await ctx.wait_for("go")
        return ctx.restart(False)

    run = harness.start(racing)
    run.signal("go")
    run.signal("late", "kept")

    assert run.result() == "kept"


def test_each_published_event_is_taken_once_across_restarts(harness):
    @wakeline.durable
    async def collect(ctx, seen: list[int]):
        try:
            event = await ctx.wait_for(event="tick", timeout="1h")
        except TimeoutError:
            return seen
        return ctx.restart([*seen, event["n"]])

    run = harness.start(collect, {"seen": []})
    for number in range(3):
        harness.client.publish("tick", {"n": number})

    assert run.result() == [0, 1, 2]


def test_a_parent_waits_for_the_last_successor_of_its_child_and_can_cancel_that(harness):
    @wakeline.durable
    async def parent(ctx):
        return await ctx.call(counter, until=2)

    def child_of(run):
        harness.skip(0)
        return harness.client.get(run.state().tasks["counter[0]"].child)

    completed, cancelled = parent.start(), parent.start()
    for run in (completed, cancelled, completed):
        child_of(run).signal("add", 1)
    harness.skip(0)
    cancelled.cancel()

    assert completed.result() == 2
    assert harness.finish(child_of(cancelled)).status == "cancelled"


def test_steps_in_a_finally_run_before_the_restart_and_a_sync_function_restarts_too(harness):
    @wakeline.durable
    def tidy(ctx, rounds: int):
        try:
            if rounds:
                ctx.restart(rounds - 1)
            return "done"
        finally:
            double(rounds)

    run = tidy.start(2)

    assert run.result() == "done"
    assert run.state().tasks["double[0]"].result == 4


def test_a_task_of_a_graph_cannot_restart(harness):
    flow = wakeline.Workflow("flow")
    flow.add("task", lambda ctx: ctx.restart(), durable=True)

    assert "only a function that is a whole run" in harness.run(flow).error.message


def test_working_on_a_run_here_goes_on_to_its_successors_and_their_children(client):
    @wakeline.job
    def add_one(number: int) -> int:
        return number + 1

    @wakeline.durable
    async def climb(ctx, number: int):
        if number < 3:
            ctx.restart(await ctx.call(add_one, number))
        return number

    assert client.run(climb, {"number": 0}).state().output == 3


def test_the_key_stays_taken_after_the_first_run_is_gone_and_after_a_rebuild(client, work):
    worker = work(counter)
    first = counter.options(key="k").start()
    first.signal("add", 1)
    successor = first.wait().restarted_as
    until(lambda: "add[0]" in client.get(successor).state().tasks)
    worker.close()
    client.erase(first.id, reason="It stands for the end of its retention.")
    client.rebuild()

    assert client.get("counter/k").id == successor
    assert counter.options(key="k").start().id == successor
    work(counter)
    first.signal("add", 2)
    assert client.get(successor).result() == 3


@pytest.mark.parametrize("when_full", ["wait", "reject", "cancel_oldest"])
def test_a_successor_takes_over_its_place_under_concurrency(work, when_full):
    @wakeline.durable(concurrency={"limit": 2, "when_full": when_full})
    async def laps(ctx, left: int):
        if left > 0:
            ctx.restart(left - 1)
        return await ctx.wait_for("end")

    client = work(laps)
    other, chain = laps.start(0), laps.start(30)
    until(lambda: len(client.waiting()) == 2 or client.runs(status="cancelled"))
    for run in (other, chain):
        run.signal("end", "ended")

    assert [other.result(60), chain.result(60)] == ["ended", "ended"]


def test_a_signals_key_counts_once_across_many_restarts(harness):
    run = counter.start(until=100)
    for key, amount in [("a", 1), ("b", 2), ("c", 4), ("a", 1), ("d", 100)]:
        run.signal("add", amount, key=key)
        harness.skip(0)

    assert run.result() == 107


def test_an_event_that_a_wait_has_taken_unseen_passes_on(harness):
    @wakeline.durable
    async def racing(ctx, is_first: bool = True):
        if not is_first:
            return await ctx.wait_for(event="late", timeout="1h")
        asyncio.create_task(ctx.wait_for(event="late"))  # noqa: RUF006
        await ctx.wait_for("go")
        return ctx.restart(False)

    run = harness.start(racing)
    run.signal("go")
    harness.client.publish("late", {"n": 1})

    assert run.result() == {"n": 1}


def test_a_parents_retry_gives_its_childs_successors_the_same_keys_and_erase_finds_them(harness):
    keys = []

    @wakeline.step
    def pay(ctx: wakeline.Context):
        keys.append(ctx.idempotency_key)

    @wakeline.durable
    def child(ctx, laps: int = 2):
        pay()
        if laps:
            ctx.restart(laps - 1)
        raise KeyError

    parent = wakeline.Workflow("parent")
    parent.add("call", workflow=child)
    run = harness.start(parent)
    retry = harness.finish(run.retry())

    assert len(set(keys)) == 3
    assert keys[:3] == keys[3:]
    erased = harness.client.erase(run.id, reason="asked")
    assert (len(erased.runs), len(erased.forks)) == (4, 4)
    assert retry.id in erased.forks


def test_the_key_leads_to_an_ended_successor_after_the_first_run_is_gone(harness):
    first = counter.options(key="k").start()
    first.signal("add", 3)
    last = harness.finish(first)

    assert harness.client.erase(first.id, reason="asked").forks == [last.id]
    assert harness.client.get("counter/k").id == last.id


@pytest.mark.slow
def test_a_restart_stores_nothing_if_an_import_has_brought_its_successor(client, work, monkeypatch):
    first = counter.options(key="k").start()
    with open("before.jsonl", "w") as file:
        first.export(file)
    worker = work(counter)
    first.signal("add", 1)
    successor = client.get(first.wait(60).restarted_as)
    worker.close()
    with open("successor.jsonl", "w") as file:
        successor.export(file)
    monkeypatch.setenv("WAKELINE_NAMESPACE", secrets.token_hex(4))

    with wakeline.connect() as other, capture_logs() as logs:
        other.import_("before.jsonl")
        other.import_("successor.jsonl")
        work(counter)
        run = other.get(first.id)
        run.resume()
        run.signal("add", 2)
        until(lambda: any(successor.id in str(line) for line in logs))

        assert run.state().status == "running"
