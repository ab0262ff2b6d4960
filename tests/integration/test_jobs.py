"""Jobs: their arguments and results, and the default client that starts them."""

import asyncio
import base64
import os
import secrets
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import pytest
from pydantic import BaseModel, Field, SecretStr

import wakeline
from tests.harness.cases import read_json_lines
from wakeline import Context, DefinitionError, InputError, RunFailedError, Workflow


class Order(BaseModel):
    id: int
    due: date


@wakeline.job
def add(a: int, b: int = 1, *, label: str = "") -> int:
    return a + b


@wakeline.job(name="orders.postpone")
async def postpone(ctx: Context, order: "Order") -> Order:
    return Order(id=order.id + ctx.attempt, due=order.due.replace(year=2031))


@wakeline.job(isolate="process")
def own_process() -> int:
    return os.getpid()


def test_a_job_takes_and_gives_typed_values_and_is_still_its_function(work):
    work(add, postpone)
    run = postpone.start(Order(id=1, due=date(2030, 1, 2)))
    assert run.result(60) == Order(id=2, due=date(2031, 1, 2))
    assert run.state().input == {"order": {"id": 1, "due": "2030-01-02"}}
    assert (run.state().workflow, list(run.state().tasks)) == (
        "orders.postpone",
        ["orders.postpone"],
    )
    assert (add(2, 3), add.start(2).result(60), add.__name__) == (5, 3, "add")


@pytest.mark.parametrize(
    ("args", "kwargs", "cause"),
    [
        ((), {}, "it needs a"),
        (("x",), {}, '"a" is "x"'),
        ((1, 2, 3), {}, "takes 2 by position"),
        ((1,), {"a": 2}, "given twice"),
        ((1,), {"lable": ""}, 'Did you mean "label"'),
        ((object(),), {}, "cannot be stored"),
    ],
)
def test_wrong_arguments_are_refused_at_the_call(client, args, kwargs, cause):
    with pytest.raises(InputError, match=cause):
        add.start(*args, **kwargs)
    assert client.runs() == []


def test_a_start_by_name_is_checked_against_the_parameters(client):
    add.start(1)
    with pytest.raises(InputError, match="'a' is a required property"):
        client.start("add", {"b": 1})


def test_a_job_that_no_start_could_call_is_refused_at_load():
    def with_args(*values): ...

    def with_late_context(n, ctx): ...

    def with_field(n: int = Field(5, gt=0)): ...

    causes = {with_args: r"\*args", with_late_context: "first parameter", with_field: "Annotated"}
    for function, cause in causes.items():
        with pytest.raises(DefinitionError, match=cause):
            wakeline.job(function).start(1)
    with pytest.raises(DefinitionError, match='Did you mean "retry"'):
        wakeline.job(retries=3)(with_args)


def test_two_jobs_of_one_name_are_refused(client):
    with pytest.raises(DefinitionError, match='two different workflows are named "add"'):
        client.work(add, wakeline.job(name="add")(lambda: None))


def test_a_failed_run_raises_its_error_and_its_retry_is_typed_too(work):
    calls = []

    @wakeline.job
    def flaky() -> date:
        if not calls.append(1) and len(calls) == 1:
            raise KeyError("no such day")
        return date(2030, 1, 1)

    work(flaky)
    run = flaky.start()
    with pytest.raises(RunFailedError) as raised:
        run.result(60)
    assert (raised.value.error.code, raised.value.run_id) == ("KeyError", run.id)
    assert run.retry().result(60) == date(2030, 1, 1)


def test_timeout_bounds_an_attempt_and_run_timeout_the_run(client):
    run = wakeline.job(name="slow", timeout=5, run_timeout=50)(lambda: None).start()
    digest = run.history()[0].data["definition"]
    with open("run.jsonl", "w") as file:
        run.export(file)
    [line] = [one for one in read_json_lines(Path("run.jsonl")) if one.get("definition") == digest]
    workflow = line["content"]["workflow"]
    task = workflow["tasks"]["slow"]
    assert (workflow["timeout"], task["timeout"], task["interruptions"]) == (50, 5, 3)


def test_options_add_up_and_leave_the_job_as_it_was():
    keyed = add.options(key="k", tags={"shop": "eu"}).options(priority=5, delay="1h")
    state = keyed.start(1).state()
    assert (state.key, state.tags, state.priority) == ("k", {"shop": "eu"}, 5)
    assert (state.not_before - state.created_at).total_seconds() == pytest.approx(3600, abs=30)
    assert keyed.start(a=1).id == state.id != add.start(1).id


def test_many_starts_give_their_runs_in_order_and_a_bad_one_stops_all(client, work):
    with pytest.raises(InputError, match="input 1: "):
        add.start_many([{"a": 1}, {"a": "x"}])
    with pytest.raises(InputError, match="a key names one run"):
        add.options(key="k").start_many([{"a": 1}])
    assert client.runs() == []
    runs = add.start_many({"a": n} for n in range(600))
    work(add)
    assert [run.result(60) for run in runs] == list(range(1, 601))


def test_one_client_serves_threads_and_event_loops(work):
    async def in_a_loop(n):
        [run] = await add.start_many_async([{"a": n}])
        other = await add.start_async(n, b=2)
        types = [event.type async for event in other.follow()]
        return await run.result(60), await other.result(60), types[-1]

    work(add)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: asyncio.run(in_a_loop(n)), range(8)))
    assert results == [(n + 1, n + 2, "run.completed") for n in range(8)]


def test_a_forked_process_starts_jobs_beside_its_parent(client):
    add.start(1)
    if (child := os.fork()) == 0:
        os._exit(0 if add.start(2).state().input == {"a": 2} else 1)
    assert os.waitpid(child, 0)[1] == 0
    add.start(3)
    assert client.count() == 3


def test_configure_chooses_the_store_of_jobs_and_of_connect(client):
    add.start(1)
    wakeline.configure(namespace=secrets.token_hex(4), actor="shop")
    run = add.start(2)
    with wakeline.connect() as configured:
        assert [row.id for row in configured.runs()] == [run.id]
    assert (client.count(), run.history()[0].actor) == (1, "shop")


def test_a_job_that_a_body_starts_goes_to_its_workers_store(client):
    flow = Workflow("flow", output="spawn")
    flow.add("spawn", lambda: add.start(1).id)
    with wakeline.connect(namespace=secrets.token_hex(4)) as other:
        assert other.get(other.run(flow).result()).state().workflow == "add"
    assert client.runs() == []


def test_a_job_brings_its_options_to_a_workflow(client):
    @wakeline.job(retry={"attempts": 2, "delay": 0})
    def second_time(ctx: Context, a: int) -> dict[str, int]:
        assert ctx.attempt == 2
        return {"a": a * 10}

    flow = Workflow("flow", output="child")
    flow.add("first", second_time)
    flow.add("child", workflow=add, needs=second_time)
    assert client.run(flow, {"a": 1}).result() == 11


def test_a_job_can_run_in_a_process_of_its_own(client):
    local = wakeline.job(name="local", isolate="process")(lambda: os.getpid())
    assert os.getpid() not in (client.run(own_process).result(), client.run(local).result())


def test_a_secret_argument_is_sealed(monkeypatch, work):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", base64.urlsafe_b64encode(bytes(32)).decode())

    @wakeline.job
    def log_in(password: SecretStr) -> int:
        return len(password.get_secret_value())

    work(log_in)
    for password in (SecretStr("hunter2"), "hunter2"):
        run = log_in.start(password)
        assert run.result(60) == 7
        assert "hunter2" not in str([event.to_json() for event in run.history()])


def test_an_argument_that_would_arrive_changed_is_refused():
    class Rush(Order):
        fee: int

    @wakeline.job
    def plan(order: Order, when: str | date = "") -> None: ...

    order = Order(id=1, due=date(2030, 1, 2))
    for arguments in ((Rush(fee=1, **order.model_dump()),), (order, order.due)):
        with pytest.raises(InputError, match="would arrive as"):
            plan.start(*arguments)
    assert plan.start(order.model_dump()).state().status == "pending"
