"""Durable functions and their steps, on the harness's clock."""

import asyncio
import gc
import inspect
import io
import threading
import weakref
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

import anyio
import pytest
from cryptography.fernet import Fernet
from pydantic import BaseModel, SecretStr

import wakeline
from tests.harness.durable import double, refuse, shout, statuses
from wakeline import DurableContext, SyncDurableContext
from wakeline.application.worker import step_recorder


class Order(BaseModel):
    total: Decimal
    lines: list[str] = []


class Approval(BaseModel):
    by: str


class DeclinedError(Exception):
    def __init__(self, card, reason):
        super().__init__(f"{card}: {reason}")
        self.reason = reason


class ExpiredError(DeclinedError):
    pass


def test_each_call_of_a_step_is_a_task_with_its_arguments_and_its_result(harness):
    @wakeline.durable
    async def checkout(ctx: DurableContext, number: int) -> int:
        return await double(await double(number))

    run = checkout.start(3)

    assert run.result() == 12
    assert list(run.state().tasks) == ["checkout", "double[0]", "double[1]"]
    detail = run.task("double[1]")
    assert (detail.arguments, detail.result) == ({"number": 6}, 12)
    assert "checkout called it" in run.why("double[1]").reason


def test_a_steps_end_and_the_next_ones_start_share_a_commit(harness):
    @wakeline.durable
    async def chain(ctx):
        for number in range(3):
            await double(number)

    run = chain.start()
    run.result()

    times = {(event.type, event.task): event.time for event in run.history()}
    assert times["task.completed", "double[0]"] == times["task.started", "double[1]"]
    assert times["task.completed", "double[2]"] == times["run.completed", None]


def test_a_function_that_waits_is_unloaded_and_replayed_without_running_its_steps(harness):
    ran = []

    @wakeline.step
    async def charge(order: Order) -> Order:
        ran.append("charge")
        return order

    @wakeline.durable
    async def checkout(ctx: DurableContext, order: Order) -> Decimal:
        ran.append("top")
        receipt = await charge(order)
        try:
            await ctx.sleep("14d")
        finally:
            ran.append("finally")
        return receipt.total

    run = harness.start(checkout, {"order": {"total": "9.50"}})
    assert ran == ["top", "charge", "finally"]
    assert "waiting for sleep[0], and is on no worker" in run.why("checkout").reason

    harness.skip("13d")
    assert run.state().status == "running"
    assert harness.finish(run).output == "9.50"
    assert ran == ["top", "charge", "finally", "top", "finally"]


def test_a_step_that_is_called_while_unloading_is_not_recorded(harness):
    @wakeline.durable
    async def tidy(ctx):
        try:
            await ctx.sleep("1d")
        finally:
            await double(1)

    run = harness.start(tidy)
    assert list(statuses(run)) == ["tidy", "sleep[0]"]
    assert harness.finish(run).tasks["double[0]"].attempts == 1


def test_a_function_that_swallows_its_unloading_is_suspended_all_the_same(harness):
    @wakeline.durable
    async def greedy(ctx):
        [woken] = await asyncio.gather(ctx.sleep("1d"), return_exceptions=True)
        return repr(woken)

    run = harness.start(greedy)
    assert run.state().status == "running"
    assert harness.finish(run).output == "None"


def test_a_sync_function_does_the_same_in_a_thread(harness):
    threads = set()

    @wakeline.durable
    def checkout(ctx: SyncDurableContext, name: str) -> list:
        threads.add(threading.current_thread().name)
        loud = shout(name)
        ctx.sleep("1d")
        return [loud, double(4), ctx.wait_for("approval", Approval).by]

    run = checkout.start("ann")
    run.signal("approval", {"by": "bob"})

    assert run.result() == ["ANN", 8, "bob"]
    assert threads == {"wakeline"}


def test_an_async_function_awaits_a_sync_step_or_calls_it_in_a_thread(harness):
    @wakeline.durable
    async def mixed(ctx):
        first = await shout("a")
        second = await asyncio.to_thread(shout, "b")
        third = await anyio.to_thread.run_sync(shout, "c")
        await ctx.sleep("1h")
        return first + second + third

    run = mixed.start()
    assert run.result() == "ABC"
    assert [name for name in statuses(run) if "shout" in name] == [f"shout[{n}]" for n in range(3)]


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_a_sync_step_that_an_async_function_forgets_to_await_fails_it(harness):
    @wakeline.durable
    async def forgetful(ctx):
        shout("a")

    with pytest.raises(
        wakeline.RunFailedError, match=r'"shout" was called at .*must await each step'
    ):
        forgetful.start().result()


def test_outside_a_durable_function_and_inside_a_step_it_is_a_plain_call(harness):
    @wakeline.step
    def keyed(ctx: wakeline.Context, text: str):
        return [shout(text), len(ctx.idempotency_key)]

    @wakeline.durable
    def outer(ctx):
        inherited = []
        thread = threading.Thread(target=lambda: inherited.append(shout("b")))
        thread.start()
        thread.join()
        return keyed("a") + inherited

    assert keyed("a") == ["A", 24]
    assert asyncio.run(double(2)) == 4
    assert inspect.iscoroutinefunction(double)
    run = outer.start()
    assert run.result() == ["A", 24, "B"]
    assert list(statuses(run)) == ["outer", "keyed[0]"]


def test_a_failed_step_raises_the_same_error_the_first_time_and_on_replay(harness):
    seen = []

    @wakeline.step(raises=[DeclinedError])
    async def charge(kind: str):
        raise {"declined": DeclinedError, "expired": ExpiredError}[kind]("visa", kind)

    @wakeline.durable
    async def checkout(ctx):
        for call in (refuse("no_stock"), charge("declined"), charge("expired"), charge("other")):
            try:
                await call
            except DeclinedError as error:
                seen.append((type(error), str(error), error.reason))
            except wakeline.StepError as error:
                seen.append((error.code, error.message, error.step))
        await ctx.sleep("1d")

    checkout.start().result()

    assert seen == 2 * [
        ("no_stock", "it says no", "refuse[0]"),
        (DeclinedError, "visa: declined", "declined"),
        (ExpiredError, "visa: expired", "expired"),
        ("KeyError", "'other'", "charge[2]"),
    ]


def test_a_steps_error_that_is_let_through_fails_the_run_with_its_code(harness):
    @wakeline.durable
    async def checkout(ctx):
        await refuse("no_stock")

    run = harness.start(checkout)

    assert run.state().error.code == "no_stock"
    assert run.why().causes == ["checkout", "refuse[0]"]
    assert "refuse[0]" in run.why("checkout").next


def test_a_step_is_retried_with_one_idempotency_key_that_no_other_call_has(harness):
    keys = []

    @wakeline.step(retry={"attempts": 3, "delay": "1h"})
    async def flaky(ctx: wakeline.Context):
        keys.append(ctx.idempotency_key)
        if ctx.attempt < 3:
            raise ConnectionError

    @wakeline.durable
    async def twice(ctx):
        await flaky()
        await flaky()

    twice.start().result()

    assert [keys.index(key) for key in keys] == [0, 0, 0, 3, 3, 3]


def test_a_step_has_a_timeout_a_limit_a_queue_and_a_process_as_a_task_does(harness):
    running = []
    most = []

    @wakeline.step(timeout="50ms")
    async def hang():
        await asyncio.Event().wait()

    @wakeline.step(limit={"concurrency": 1, "per": "tenant"})
    async def limited(number: int, tenant: str = "a"):
        running.append(number)
        most.append(len(running))
        await asyncio.sleep(0.01)
        running.remove(number)

    @wakeline.step(queue="gpu")
    def render(frame: int) -> int:
        return frame + 1

    @wakeline.step(isolate="process", raises=DeclinedError)
    def apart():
        import os

        raise DeclinedError("pid", os.getpid())

    @wakeline.durable
    async def everything(ctx):
        with pytest.raises(wakeline.StepError, match="timeout"):
            await hang()
        await asyncio.gather(limited(0), limited(1, "a"), limited(2))
        with pytest.raises(DeclinedError) as raised:
            await apart()
        return [await render(1), raised.value.reason != __import__("os").getpid()]

    assert everything.start().result() == [2, True]
    assert most == [1, 1, 1]


def test_a_functions_own_retry_gives_fresh_attempts_to_the_step_that_failed_it(harness):
    ran = []

    @wakeline.step
    async def flaky(name: str):
        ran.append(name)
        if ran.count("second") == 1:
            raise ConnectionError

    @wakeline.durable(retry=2)
    async def checkout(ctx):
        await flaky("first")
        async with asyncio.TaskGroup() as group:
            group.create_task(flaky("second"))
            group.create_task(ctx.sleep("1h"))

    assert harness.run(checkout).status == "completed"
    assert ran == ["first", "second", "second"]


def test_resuming_with_retry_runs_the_step_again_that_paused_the_run(harness):
    harness.replace("double", ConnectionError, 7)

    @wakeline.durable(on_error="pause")
    async def checkout(ctx):
        return await asyncio.gather(double(1), ctx.sleep("1h"))

    run = harness.start(checkout)
    assert run.state().status == "paused"
    run.resume(retry=True)
    assert harness.finish(run).output == [7, None]


def test_races_are_decided_on_replay_as_they_were_the_first_time(harness):
    @wakeline.step
    async def slow(name: str, seconds: float):
        await asyncio.sleep(seconds)
        return name

    @wakeline.durable
    async def races(ctx):
        calls = [slow("c", 0.09), slow("a", 0.01), slow("b", 0.05)]
        order = [await one for one in asyncio.as_completed(calls)]
        tasks = [asyncio.create_task(slow(name, 0)) for name in "xyz"]
        done, rest = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        await shout("".join(order + [task.result() for task in done]))
        await asyncio.wait(rest)
        for _ in range(3):
            await ctx.sleep("1h")
        return [order, len(done)]

    assert races.start().result() == [["a", "b", "c"], 1]


def test_a_cancelled_call_drops_its_step(harness):
    @wakeline.step
    async def hang():
        await asyncio.Event().wait()

    @wakeline.durable
    async def impatient(ctx):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(hang(), 0.05)
        with anyio.move_on_after(0.05):
            await hang()
        await ctx.sleep("1h")
        asyncio.create_task(ctx.sleep("1d"))  # noqa: RUF006
        await double(1)

    run = impatient.start()
    run.result()

    assert "its function cancelled it" in run.why("hang[0]").reason
    assert "its function cancelled it" in run.why("hang[1]").reason
    assert "ended without waiting" in run.why("sleep[1]").reason


def test_a_wait_takes_signals_in_order_and_times_out(harness):
    @wakeline.durable
    async def collect(ctx):
        names = []
        while True:
            try:
                approval = await ctx.wait_for("approval", Approval, timeout="3d", prompt="Ship?")
            except TimeoutError:
                return names
            names.append(approval.by)

    run = collect.start()
    run.signal("approval", {"by": "ann"})
    run.signal("approval", {"by": "bob"})
    harness.skip("1d")

    [waiting] = harness.client.waiting()
    assert (waiting.task, waiting.prompt) == ("approval[2]", "Ship?")
    with pytest.raises(wakeline.InputError, match="'by' is a required"):
        run.signal("approval", {})
    run.signal("approval", {"by": "cat"})
    assert run.result() == ["ann", "bob", "cat"]


def test_a_signal_that_a_lost_race_had_taken_goes_to_the_next_wait(harness):
    @wakeline.durable
    async def racing(ctx):
        waits = [asyncio.create_task(ctx.wait_for(name)) for name in ("first", "second")]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        waits[1].cancel()
        await ctx.sleep("1h")
        return await ctx.wait_for("second", timeout="1h")

    run = harness.start(racing)
    run.signal("first")
    run.signal("second", "kept")
    assert run.result() == "kept"


def test_a_wait_takes_the_published_event_that_matches(harness):
    @wakeline.durable
    async def await_payment(ctx, order: int):
        return await ctx.wait_for(event="order.paid", match={"order": order}, timeout="1d")

    run = harness.start(await_payment, {"order": 7})
    harness.client.publish("order.paid", {"order": 6})
    harness.client.publish("order.paid", {"order": 7, "by": "card"})

    assert harness.finish(run).output == {"order": 7, "by": "card"}


def test_the_time_and_chance_are_the_same_on_replay(harness):
    seen = []

    @wakeline.durable
    async def dice(ctx):
        began = ctx.now()
        seen.append((began, ctx.random(), ctx.uuid()))
        await ctx.sleep_until(began + timedelta(days=2))
        return (ctx.now() - began).days

    assert dice.start().result() == 2
    assert seen[0] == seen[1]
    dice.start().result()
    assert not set(seen[0]) & set(seen[2])


def test_a_status_is_shown_to_callers_and_is_not_recorded_again_by_a_replay(harness):
    @wakeline.durable
    async def stages(ctx):
        for stage in range(3):
            ctx.set_status({"stage": stage})
            ctx.log.info("at a stage", stage=stage)
            await ctx.sleep("1d")

    run = harness.start(stages)
    harness.skip("36h")
    assert run.state().status_detail == {"stage": 1}
    harness.finish(run)
    assert [event.type for event in run.history()].count("run.reported") == 3
    assert [line.text[-1] for line in run.logs()] == ["0", "1", "2"]


def test_a_child_gives_its_result_and_a_started_run_goes_its_own_way(harness):
    @wakeline.job
    def price(order: Order) -> Decimal:
        return order.total * 2

    @wakeline.durable
    async def remind(ctx, name: str):
        await ctx.sleep("30d")

    flow = wakeline.Workflow("flow")
    flow.add("fail", lambda: 1 / 0)

    @wakeline.durable
    async def checkout(ctx: DurableContext):
        total = await ctx.call(price, Order(total=2))
        reminder = await ctx.start(remind, "ann")
        with pytest.raises(wakeline.StepError, match="subworkflow_failed"):
            await ctx.call(flow, {"a": 1}, b=2)
        await ctx.sleep("1h")
        return [str(total + Decimal(1)), reminder]

    total, reminder = checkout.start().result()

    assert total == "5"
    state = harness.client.get(reminder).state()
    assert (state.status, state.parent, state.input) == ("running", None, {"name": "ann"})
    workflows = sorted(run.workflow for run in harness.client.runs())
    assert workflows == ["checkout", "flow", "price", "remind"]


def test_a_plain_start_of_a_job_is_refused_since_each_replay_would_repeat_it(harness):
    @wakeline.job
    def mail():
        pass

    @wakeline.durable
    def careless(ctx):
        mail.start()

    with pytest.raises(wakeline.RunFailedError, match=r"Use ctx\.start"):
        careless.start().result()


def test_any_call_task_of_a_graph_can_be_durable_and_so_can_its_elements(harness):
    async def each(ctx: DurableContext, item: int):
        await ctx.sleep("1h")
        return await double(item)

    async def total(ctx: DurableContext, each: list[int]):
        return {"total": await double(sum(each))}

    flow = wakeline.Workflow("flow")
    flow.add("each", each, for_each="numbers", durable=True)
    flow.add("total", total, needs="each", durable=True)

    state = harness.run(flow, {"numbers": [1, 2]})

    assert state.context["total"] == 12
    assert {"each[1]:sleep[0]", "each[1]:double[0]", "total:double[0]"} < state.tasks.keys()


@pytest.mark.parametrize("kind", ["async", "sync"])
def test_a_cancel_is_raised_where_the_function_stands_and_it_may_unwind_with_steps(harness, kind):
    async def unwinding(ctx):
        try:
            await ctx.wait_for("never")
        except asyncio.CancelledError:
            await ctx.sleep("1h")
            await double(1)
            raise

    def unwinding_sync(ctx):
        try:
            ctx.wait_for("never")
        except asyncio.CancelledError:
            ctx.sleep("1h")
            double(1)
            raise

    run = harness.start(
        wakeline.durable(name="f")(unwinding if kind == "async" else unwinding_sync)
    )
    run.pause()
    run.cancel()
    harness.skip(0)
    assert "is unwinding" in run.why().reason

    assert harness.finish(run).status == "cancelled"
    assert statuses(run) == {
        "f": "skipped",
        "never[0]": "skipped",
        "sleep[0]": "completed",
        "double[0]": "completed",
    }


def test_a_forced_cancel_does_not_wait_for_the_unwinding(harness):
    @wakeline.durable
    async def stubborn(ctx):
        try:
            await ctx.sleep("1d")
        except asyncio.CancelledError:
            await ctx.sleep("1d")

    run = harness.start(stubborn)
    run.cancel()
    harness.skip(0)
    run.cancel(force=True)

    assert run.state().status == "cancelled"
    assert set(statuses(run).values()) == {"skipped"}


def test_a_graph_unwinds_its_functions_before_it_compensates(harness):
    ran = []

    async def wait(ctx: DurableContext, item: int):
        try:
            await ctx.sleep("1d")
        except asyncio.CancelledError:
            await ctx.sleep(f"{item}h")
            ran.append(item)
            raise

    flow = wakeline.Workflow("flow", compensate_on=["cancel"])
    flow.add("book", lambda: None, compensate=lambda: ran.append("undo"))
    flow.add("wait", wait, needs="book", for_each="hours", durable=True)
    flow.add("last", lambda: ran.append("last"), needs="wait", allow_failed_deps=True)
    run = harness.start(flow, {"hours": [2, 1]})
    run.cancel()

    assert harness.finish(run).status == "cancelled"
    assert ran == [1, 2, "undo"]


def test_a_function_that_loses_a_race_of_the_graph_takes_its_steps_with_it(harness):
    flow = wakeline.Workflow("flow")
    flow.add("slow", lambda ctx: ctx.sleep("2d"), durable=True)
    flow.add("quick", sleep="1d")
    flow.add("first", needs=["slow", "quick"], join="any", cancel_losers=True)

    state = harness.run(flow)

    assert state.tasks["slow:sleep[0]"].status == "skipped"


def test_no_step_starts_while_the_run_is_paused(harness):
    @wakeline.durable
    async def checkout(ctx):
        await ctx.sleep("1h")
        return await double(1)

    run = harness.start(checkout)
    run.pause()
    harness.skip("1d")
    assert "double[0]" not in statuses(run)
    run.resume()
    assert harness.finish(run).output == 2


def test_a_suspended_function_gives_its_place_in_a_limit_back(harness):
    @wakeline.durable(limit={"concurrency": 1})
    async def limited(ctx):
        await ctx.sleep("1d")

    runs = [limited.start() for _ in range(3)]
    harness.skip("25h")

    assert [run.state().status for run in runs] == 3 * ["completed"]


def test_a_run_has_a_limited_number_of_steps(harness, monkeypatch):
    monkeypatch.setattr(step_recorder, "MAX_STEPS", 5)

    @wakeline.durable
    async def endless(ctx):
        while True:
            await double(1)

    state = harness.run(endless)

    assert state.error.code == "too_many_steps"
    assert "ctx.restart" in state.error.message
    assert len(state.tasks) == 1 + 5


def test_a_wide_gather_is_recorded_in_parts(harness):
    @wakeline.durable
    async def wide(ctx):
        return sum(await asyncio.gather(*map(double, range(450))))

    assert wide.start().result() == 450 * 449
    harness.client.erase(next(iter(harness.client.runs())).id, reason="It is slow to explain.")


def test_a_function_may_use_a_socket_itself(harness, server):
    @wakeline.durable
    async def ping(ctx):
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(b"PING\r\n")
        reply = await reader.readline()
        writer.close()
        return await shout(reply.decode().strip().lower())

    assert ping.start().result() == "+PONG"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ctx: double("many"), 'cannot call "double": "number" is "many"'),
        (lambda ctx: double(), "it needs number"),
        (lambda ctx: shout(object()), "cannot be stored"),
        (lambda ctx: ctx.sleep("soon"), "is not a duration"),
        (lambda ctx: ctx.sleep_until(ctx.now().replace(tzinfo=None)), "no time zone"),
        (lambda ctx: ctx.wait_for(), "either a signal's name or event="),
        (lambda ctx: ctx.wait_for("a b"), "not a valid name"),
        (lambda ctx: ctx.wait_for("a", match={}), "match is for an event"),
        (lambda ctx: ctx.call(double), "expected a job"),
        (lambda ctx: ctx.call("nowhere"), 'no workflow named "nowhere"'),
        (lambda ctx: ctx.start("nowhere"), 'no workflow named "nowhere"'),
        (lambda ctx: ctx.set_status(object()), "the status cannot be stored"),
        (lambda ctx: ctx.patched(1), "printable text"),
        (lambda ctx: ctx.restart(extra=1), 'cannot restart "bad"'),
    ],
)
def test_a_bad_call_fails_with_its_cause(harness, call, message):
    @wakeline.durable
    def bad(ctx):
        call(ctx)

    assert message in harness.run(bad).error.message


def test_a_bad_definition_is_refused_with_its_cure():
    with pytest.raises(
        wakeline.DefinitionError, match=r'no option "retries"\. Did you mean "retry"'
    ):
        wakeline.step(retries=3)(lambda: None)
    with pytest.raises(wakeline.DefinitionError, match="lists classes of exceptions"):
        wakeline.step(name="a", raises=["Declined"])(lambda: None)
    with pytest.raises(wakeline.DefinitionError, match='Give "isolate" to its steps'):
        wakeline.durable(name="a", isolate="process")(lambda: None).start()

    @wakeline.job
    def plain(ctx: DurableContext):
        pass

    with pytest.raises(wakeline.DefinitionError, match="takes a DurableContext, but is not"):
        plain.start()


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("is_last", [False, True])
def test_a_wait_that_is_not_awaited_fails_the_function_before_its_next_step(harness, is_last):
    @wakeline.durable
    async def forgetful(ctx):
        ctx.wait_for("approval")
        if not is_last:
            await double(1)

    state = harness.run(forgetful)

    assert '"approval" was called at' in state.error.message
    assert list(state.tasks) == ["forgetful"]


def test_a_call_may_be_awaited_later_or_be_cancelled_before_it_begins(harness):
    @wakeline.durable
    async def patient(ctx):
        asyncio.create_task(double(0)).cancel()
        await asyncio.sleep(0)
        await asyncio.sleep(0)
        first, second = double(1), double(2)
        await ctx.sleep(timedelta(seconds=-1))
        return [await second, await first]

    assert harness.run(patient).output == [4, 2]


def test_resuming_with_retry_leaves_a_failed_step_to_its_function(harness):
    @wakeline.durable
    async def careful(ctx):
        with suppress(TimeoutError):
            await ctx.wait_for("late", timeout="1h")
        return await double(1)

    run = harness.start(careful)
    run.pause()
    harness.skip("2h")
    run.resume(retry=True)

    assert run.result() == 2
    assert run.state().tasks["late[0]"].attempts == 1


def test_a_step_under_its_own_functions_limit_fails_instead_of_waiting_for_ever(harness):
    limit = {"name": "database", "concurrency": 1}
    query = wakeline.step(name="query", limit=limit)(lambda: 1)

    @wakeline.durable(limit=limit)
    def report(ctx):
        return query()

    assert harness.run(report).error.code == "limit_deadlock"


def test_an_unloaded_function_logs_nothing_and_is_freed_without_the_collector(harness):
    class Large: ...

    held = []

    @wakeline.durable
    async def sleeper(ctx):
        large = Large()
        held.append(weakref.ref(large))
        try:
            await ctx.sleep("1d")
        finally:
            ctx.log.info("finished")

    gc.disable()
    try:
        run = harness.start(sleeper)
        assert held[0]() is None
    finally:
        gc.enable()
    assert list(run.logs()) == []


def test_plain_text_for_a_childs_secret_parameter_is_sealed(monkeypatch, request):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", Fernet.generate_key().decode())
    harness = request.getfixturevalue("harness")

    @wakeline.job
    def log_in(password: SecretStr) -> int:
        return len(password.get_secret_value())

    @wakeline.durable
    async def visit(ctx):
        return await ctx.call(log_in, "hunter2")

    assert harness.run(visit).output == 7
    export = io.StringIO()
    harness.client.export(export)
    assert "hunter2" not in export.getvalue()


def test_a_step_is_given_no_context_and_is_replaced_by_its_plain_name(harness):
    @wakeline.durable
    async def passing(ctx):
        await double(ctx)

    assert "a step gets its own" in harness.run(passing).error.message
    for wrong in (double, "double[1]"):
        with pytest.raises(wakeline.InputError, match="plain name"):
            harness.replace(wrong, 1)
