"""Durable functions whose code changes, and travelling back through their steps."""

import asyncio
from typing import Annotated

import pytest
from pydantic import AfterValidator, BaseModel

import wakeline
from tests.harness.durable import double, refuse, shout, statuses

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


def release(function):
    """Return a function as one release of `checkout`. As after an edit, its name stays the same."""
    function.__qualname__ = "checkout"
    return wakeline.durable(name="checkout")(function)


async def first_release(ctx, number: int):
    doubled = await double(number)
    await ctx.sleep("1d")
    return await double(doubled)


async def another_step(ctx, number: int):
    await shout("new")


async def other_arguments(ctx, number: int):
    await double(number + 1)


async def returns_early(ctx, number: int):
    return await double(number)


async def raises_early(ctx, number: int):
    await double(number)
    raise KeyError


async def another_order(ctx, number: int):
    await ctx.sleep("1d")
    await double(number)


async def another_signature(ctx, number: Annotated[int, AfterValidator(lambda _: int("x"))]):
    pass


def sync_release(ctx, number: int):
    double(number)
    ctx.sleep("2d")


@pytest.mark.parametrize(
    ("function", "explanation"),
    [
        (another_step, 'double(number=3), but the code asks for shout(text="new") at '),
        (other_arguments, "double(number=3), but the code asks for double(number=4) at "),
        (returns_early, "sleep(seconds=86400.0), but the code returns before it"),
        (raises_early, "but the code raises KeyError before it at "),
        (another_order, "double(number=3), but the code asks for sleep(seconds=86400.0) at "),
        (another_signature, "but the code fails before it (bad_arguments: "),
        (sync_release, "but the code asks for sleep(seconds=172800.0) at "),
    ],
)
def test_a_replay_that_diverges_pauses_before_anything_new_and_resumes_after_a_fix(
    harness, function, explanation
):
    run = harness.start(release(first_release), {"number": 3})
    assert explanation in str(run.replay(release(function)).divergence)

    harness.serve(release(function))
    harness.skip("2d")

    assert run.state().status == "paused"
    assert list(statuses(run)) == ["checkout", "double[0]", "sleep[0]"]
    why = run.why()
    assert explanation in why.reason
    assert explanation.endswith("at ") == ("test_durable_changes.py:" in why.reason)
    assert why.next == f"wakeline resume {run.id[:8]}"

    harness.serve(release(first_release))
    run.resume()
    assert harness.finish(run).output == 12
    assert run.state().tasks["double[0]"].attempts == 1


def test_a_step_that_is_added_after_the_last_recorded_one_is_no_divergence(harness):
    async def longer(ctx, number: int):
        await double(number)
        await ctx.sleep("1d")
        return await shout("new")

    run = harness.start(release(first_release), {"number": 3})
    assert run.replay(release(longer)).divergence is None
    harness.serve(release(longer))
    assert harness.finish(run).output == "NEW"


def test_arguments_are_the_same_if_a_model_has_gained_a_default_or_a_set_another_order(harness):
    def with_model(model, tags):
        @wakeline.step
        async def charge(order: model):
            pass

        async def checkout(ctx):
            await charge(model(tags=tags))
            await ctx.sleep("1d")

        return release(checkout)

    class Old(BaseModel):
        tags: set[int]

    class New(Old):
        currency: str = "EUR"

    run = harness.start(with_model(Old, [0, 8]))

    assert run.replay(with_model(New, [8, 0])).divergence is None
    assert "order.tags=[1]" in run.replay(with_model(New, [1])).divergence.asked


async def billing(ctx):
    for month in range(4):
        await double(month)
        await ctx.sleep("30d")


async def billing_with_receipts(ctx):
    for month in range(4):
        await double(month)
        if ctx.patched("receipts"):
            await shout(f"receipt {month}")
        await ctx.sleep("30d")


def test_a_patch_applies_from_the_first_step_that_was_not_recorded(harness):
    run = harness.start(release(billing))
    harness.skip("45d")
    harness.serve(release(billing_with_receipts))

    tasks = harness.finish(run).tasks

    receipts = [task.result for name, task in tasks.items() if name.startswith("shout")]
    assert receipts == ["RECEIPT 2", "RECEIPT 3"]
    assert run.replay(release(billing_with_receipts)).divergence is None
    fork = run.fork(from_task="shout[1]")
    assert harness.finish(fork).tasks["shout[1]"].result == "RECEIPT 3"


def test_a_worker_that_lacks_a_recorded_patch_gives_the_function_back(harness):
    run = harness.start(release(billing_with_receipts))
    harness.serve(release(billing))
    harness.skip("30d 10m")

    assert run.state().status == "running"
    assert 'has taken the patch "receipts", and the code lacks it' in run.why("checkout").reason
    assert run.state().tasks["checkout"].attempts < 15  # The waits double, from a second.

    harness.serve(release(billing_with_receipts))
    assert harness.finish(run).status == "completed"


def test_changed_code_is_tried_on_ended_and_unfinished_runs(harness):
    async def changed(ctx, number: int):
        doubled = await double(number)
        await ctx.sleep("1d")
        return await double(doubled + (number == 2))

    ended = [harness.start(release(first_release), {"number": number}) for number in (1, 2)]
    cancelled = harness.start(release(first_release), {"number": 2})
    cancelled.cancel(force=True)
    harness.skip("2d")
    harness.start(release(first_release), {"number": 2})

    summary = harness.client.replay(release(changed), last=10)

    assert summary.runs == 4
    assert [(one.run, one.divergence.step) for one in summary.affected] == [
        (ended[1].id, "double[1]")
    ]
    assert harness.client.replay(release(first_release)).affected == []


def test_a_fork_keeps_the_steps_before_one_and_runs_the_rest_with_new_keys(harness):
    keys = []

    @wakeline.step
    async def roll(ctx: wakeline.Context) -> int:
        keys.append(ctx.idempotency_key)
        return len(keys)

    @wakeline.durable
    async def game(ctx, bonus: int = 0):
        began = ctx.uuid()
        return [str(began), await roll(), await roll(), await roll() + bonus]

    run = game.start()
    began, *rolls = run.result()
    fork = run.fork(from_task="roll[1]", set={"bonus": 100})

    assert (rolls, fork.result()) == ([1, 2, 3], [began, 1, 4, 105])
    assert len(set(keys)) == 5
    assert "kept from run" in fork.why("roll[0]").notes[-1]
    assert run.diff(fork).first == "roll[1]"
    assert fork.fork(from_task="roll[2]").result() == [began, 1, 4, 106]
    assert run.fork(from_task="game").result()[1:] == [7, 8, 9]
    with pytest.raises(wakeline.NotFoundError, match=r'Did you mean "roll\[\d\]"'):
        run.fork(from_task="roll[3]")


def test_a_fork_at_any_position_ends_as_the_run_did(harness):
    @wakeline.durable
    async def branches(ctx):
        async def branch(number):
            await ctx.sleep(f"{number}h")
            try:
                await refuse(f"code {number}")
            except wakeline.StepError:
                return await double(number)

        timer = asyncio.create_task(ctx.sleep("9d"))
        results = await asyncio.gather(branch(2), branch(1))
        timer.cancel()
        return [results, await shout("end")]

    run = branches.start()
    output = run.result()

    for position in range(1, run.state().position + 1, 2):
        assert run.fork(position).result() == output, position


def test_a_retry_runs_again_from_the_step_that_failed_with_the_same_key(harness):
    calls = []

    @wakeline.step
    async def ship(ctx: wakeline.Context, line: str):
        calls.append((line, ctx.idempotency_key))
        if len(calls) == 2:
            raise ConnectionError

    @wakeline.durable
    async def checkout(ctx):
        await double(1)
        try:
            await asyncio.gather(ship("a"), ship("a"), ship("b"))
        except wakeline.StepError as error:
            await shout("sorry")
            raise RuntimeError("not shipped") from error

    run = harness.start(checkout)
    retry = run.retry()

    assert harness.finish(retry).status == "completed"
    assert calls[3:] == [calls[1]]
    assert len(set(calls)) == 3
    assert "shout[0]" not in statuses(retry)


def test_a_retry_of_a_cancelled_run_keeps_nothing_of_its_unwinding(harness):
    @wakeline.job
    def mail():
        pass

    @wakeline.durable
    async def checkout(ctx):
        await ctx.start(mail)
        try:
            await ctx.sleep("1d")
        except asyncio.CancelledError:
            await shout("undo")
            raise

    run = harness.start(checkout)
    run.cancel()
    harness.skip(0)

    assert list(harness.finish(run.retry()).tasks) == ["checkout", "mail[0]", "sleep[0]"]
    assert harness.client.count(workflow="mail") == 1


def test_a_fork_from_a_step_of_a_graph_runs_what_follows_its_function_from_the_start(harness):
    ran = []

    @wakeline.step
    async def note(name: str):
        ran.append(name)

    async def two_notes(ctx):
        await note(f"{ctx.task} 0")
        await note(f"{ctx.task} 1")

    flow = wakeline.Workflow("flow")
    flow.add("a", two_notes, durable=True)
    flow.add("b", two_notes, durable=True, needs="a")
    flow.add("c", two_notes, durable=True, needs="b")
    run = harness.start(flow)
    ran.clear()

    harness.finish(run.fork(from_task="b:note[1]"))

    assert ran == ["b 1", "c 0", "c 1"]


@pytest.mark.parametrize("is_sync", [False, True])
def test_debug_replays_the_function_and_runs_no_step(harness, is_sync):
    ran = []

    @wakeline.step
    def charge(amount: int) -> int:
        ran.append(amount)
        return amount + 1

    async def checkout(ctx, amount: int):
        receipt = await charge(amount)
        await ctx.sleep("1d")
        return receipt

    def sync_checkout(ctx, amount: int):
        receipt = charge(amount)
        ctx.sleep("1d")
        return receipt

    job = release(sync_checkout if is_sync else checkout)
    run = harness.start(job, {"amount": 3})
    with pytest.raises(wakeline.TaskError, match=r"no outcome of sleep\(seconds=86400.0\), at "):
        run.debug("checkout", job)
    harness.finish(run)

    assert run.debug("checkout", job) == 4
    assert ran == [3]
    with pytest.raises(wakeline.TaskError, match="diverged"):
        run.debug("checkout", release(lambda ctx: None))
    assert run.debug("charge[0]", job) == 4
    assert ran == [3, 3]


def test_branches_that_asyncio_keeps_in_a_set_get_their_own_records_in_every_replay(harness):
    @wakeline.durable
    async def unordered(ctx):
        async def branch(number):
            return await shout(f"{number} {ctx.uuid()}")

        for one in asyncio.as_completed([branch(number) for number in range(20)]):
            await one
        done, _ = await asyncio.wait([asyncio.create_task(double(n)) for n in range(20)])
        for task in done:
            await double(100 + task.result())
            await ctx.sleep("1h")

    assert harness.finish(harness.start(unordered)).status == "completed"


def test_a_migration_keeps_the_steps_unless_it_would_rename_them(harness):
    def graph(*others):
        flow = wakeline.Workflow("checkout")
        flow.add("checkout", first_release, durable=True)
        for name in others:
            flow.add(name, needs="checkout")
        return flow

    alone = harness.start(graph(), {"number": 1})
    among_others = harness.start(graph("pack"), {"number": 1})
    newest = graph("pack", "ship")
    harness.serve(newest)

    with pytest.raises(wakeline.RefusedError, match="the names of its steps would change"):
        alone.migrate(newest)
    alone.cancel(force=True)
    among_others.migrate(newest)

    tasks = harness.finish(among_others).tasks
    assert (tasks["checkout:double[1]"].result, tasks["ship"].status) == (4, "completed")
    assert tasks["checkout:double[0]"].attempts == 1


def test_an_added_uuid_that_would_take_the_record_of_another_diverges(harness):
    async def before(ctx):
        order = ctx.uuid()
        await ctx.wait_for("go")
        return str(order)

    async def after(ctx):
        ctx.uuid()
        return await before(ctx)

    run = harness.start(release(before))

    assert run.replay(release(after)).divergence.asked == "asks for uuid()"


def test_why_says_how_to_end_a_run_that_has_diverged_while_it_is_cancelled(harness):
    run = harness.start(release(first_release), {"number": 1})
    harness.serve(release(another_step))
    run.cancel()
    harness.skip(0)

    assert '"cancel --force" ends it' in str(run.why())
    harness.serve(release(first_release))
    run.resume()
    assert harness.finish(run).status == "cancelled"
    with pytest.raises(wakeline.TaskError, match="cancellation"):
        run.debug("checkout", release(first_release))


@pytest.mark.parametrize("undoes", [False, True])
def test_why_advises_against_retrying_a_function_that_may_have_undone_its_steps(harness, undoes):
    async def saga(ctx):
        await double(1)
        try:
            await refuse("declined")
        finally:
            if undoes:
                await double(-1)

    run = harness.start(release(saga))

    expected = f"fork {run.id[:8]} --from checkout" if undoes else f"retry {run.id[:8]}"
    assert run.why().next == f"wakeline {expected}"


def test_a_retry_waits_again_for_a_signal_that_did_not_fit(harness):
    async def counting(ctx):
        await ctx.sleep("1h")
        return await ctx.wait_for("number", int)

    run = harness.start(release(counting))
    run.signal("number", "seven")
    assert harness.finish(run).error.code == "bad_result"

    retry = run.retry()
    retry.signal("number", 7)

    assert retry.result() == 7
