"""Logs, progress and streams."""

import logging
import sys

import pytest
from pydantic import SecretStr

import wakeline
from tests.harness.command_line import write
from tests.harness.keys import key
from tests.harness.retention import retention, text_in_redis
from tests.harness.shop import shop
from tests.harness.waiting import until
from wakeline import Context, NewAttempt, Progress, Workflow

ISOLATED = """
    import os
    from wakeline import Context, Workflow

    flow = Workflow("flow")

    @flow.task(isolate="process", logs="all")
    def crash(ctx: Context):
        ctx.stream("token")
        print("the last words")
        os._exit(1)
"""


def flow_of(body=None, **options):
    flow = Workflow("flow")
    flow.add("task", body, **options)
    return flow


def said(run, task=None):
    return [(line.level, line.text) for line in run.logs(task)]


def chatter(ctx: Context):
    ctx.log.bind(order=17).info("charging %s", "Ada", total=5)
    print("one", end="")
    print(" line\nand another", file=sys.stdout)
    logging.getLogger("shop").warning("low on %s", "stock")
    sys.stderr.write("no line end")


@pytest.mark.parametrize(
    ("logs", "count"), [("all", 5), ("default", 1), ("none", 0)], ids=lambda value: value
)
def test_the_setting_says_what_is_kept_and_all_still_reaches_the_worker(
    client, capsys, logs, count
):
    expected = [
        ("info", "charging Ada order=17 total=5"),
        ("stdout", "one line"),
        ("stdout", "and another"),
        ("warning", "shop: low on stock"),
        ("stderr", "no line end"),
    ]
    assert said(client.run(flow_of(chatter, logs=logs))) == expected[:count]
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("charging Ada")) == ("one line\nand another\n", 1)


def test_each_attempt_and_element_keeps_its_own_lines(client):
    async def body(ctx: Context, item):
        print(item)
        try:
            return 1 / (ctx.attempt - 1)
        except ZeroDivisionError:
            await ctx.log.aexception("oops")
            raise

    retry = {"attempts": 2, "delay": 0}
    run = client.run(
        flow_of(body, for_each="items", retry=retry, logs="all"), {"items": ["a", "b"]}
    )
    printed = {
        (one.task, one.attempt, one.text) for one in run.logs("task") if one.level == "stdout"
    }
    assert printed == {(f"task[{at}]", n, item) for at, item in enumerate("ab") for n in (1, 2)}
    assert ("error", "ZeroDivisionError: division by zero") in said(run, "task[1]")
    with pytest.raises(wakeline.NotFoundError, match='Did you mean "task"'):
        said(run, "tsak")


def test_a_body_that_says_nothing_stores_nothing(client, stored_keys):
    client.run(flow_of(lambda: None, logs="all"))
    assert [name for name in stored_keys() if ":output:" in name] == []


def test_opened_secrets_and_named_variables_are_masked(server, monkeypatch):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", "k" * 42 + "A")
    monkeypatch.setenv("API_TOKEN", "tok-12345")

    def body(ctx: Context, password: SecretStr):
        sys.stdout.write("it is hunt")
        sys.stdout.write("er2!\n")
        ctx.progress(1, message=password.get_secret_value())

    flow = flow_of(body, logs="all")
    flow.add("command", run="echo using ${API_TOKEN} >&2", needs="task")
    with wakeline.connect() as client:
        run = client.run(flow, {"password": SecretStr("hunter2")})
        assert said(run) == [("stdout", "it is **********!"), ("stderr", "using ${API_TOKEN}")]
    assert not any(secret in text_in_redis(server) for secret in ("hunter2", "tok-12345"))


@pytest.mark.parametrize("is_async", [False, True])
def test_an_opened_secret_is_masked_in_a_stream_and_in_an_error(server, monkeypatch, is_async):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", "k" * 42 + "A")

    def body(ctx: Context, password: SecretStr):
        ctx.log.info("sent", event="signup")
        ctx.stream({"said": [password.get_secret_value(), 1]})
        raise ValueError(f"no login for {password.get_secret_value()}")

    async def async_body(ctx: Context, password: SecretStr):
        body(ctx, password)

    with wakeline.connect() as client:
        run = client.run(flow_of(async_body if is_async else body), {"password": SecretStr("xy2z")})
        assert run.state().error.message == "no login for **********"
        assert list(run.stream("task")) == [{"said": ["**********", 1]}]
        assert said(run) == [("info", "sent event='signup'")]
    assert "xy2z" not in text_in_redis(server)


def test_a_long_log_says_where_its_middle_is_missing(client, capsys):
    run = client.run(flow_of(run="seq -f %01000g 1 3000 >&2"))
    lines = said(run)
    [gap] = [text for level, text in lines if level == "omitted"]
    assert (int(lines[0][1]), int(lines[-1][1]), "bytes were left out" in gap) == (1, 3000, True)


def test_a_process_that_crashes_loses_none_of_what_it_had_said(client):
    run = client.run(wakeline.load(write("isolated.py", ISOLATED)))
    assert (run.state().error.code, said(run)) == (
        "process_crashed",
        [("stdout", "the last words")],
    )
    assert list(run.stream("crash")) == ["token"]


def test_a_log_and_progress_can_be_followed_while_the_task_runs(client, work, gate):
    def body(ctx: Context):
        ctx.log.info("begun")
        for done in range(100_000):
            ctx.progress(done + 1, 200_000, "rows")
        gate.wait()
        ctx.log.info("done")

    work(flow := flow_of(body))
    run = client.start(flow)
    lines = run.logs(follow=True)
    assert next(lines).text == "begun"
    until(lambda: run.state().tasks["task"].progress == Progress(100_000, 200_000, "rows"))
    position = run.state().position
    gate.set()
    assert [line.text for line in lines] == ["done"]
    assert run.history()[position - 1].type == "task.started"  # None of it is an event.


def test_a_reader_of_a_stream_joins_late_resumes_and_is_told_of_a_new_attempt(client, work, gate):
    def body(ctx: Context):
        ctx.stream({"attempt": ctx.attempt})
        ctx.stream(None)
        gate.wait()
        ctx.stream("end")
        assert ctx.attempt == 2

    work(flow := flow_of(body, retry={"attempts": 2, "delay": 0}))
    run = client.start(flow)
    live = run.stream("task")
    assert [next(live), next(live)] == [{"attempt": 1}, None]
    gate.set()
    second = [{"attempt": 2}, None, "end"]
    assert list(live) == ["end", NewAttempt(2), *second]
    assert list(run.stream("task")) == second
    assert list(run.stream("task", attempt=1, after=2)) == ["end", NewAttempt(2), *second]
    assert list(run.stream("task", attempt=2, after=1)) == second[1:]


@pytest.mark.parametrize(
    ("say", "message"),
    [
        (lambda ctx: ctx.progress("half"), "counted in numbers"),
        (lambda ctx: ctx.stream(object()), "the streamed value cannot be stored"),
        (lambda ctx: [ctx.stream("x" * 2**21) for _ in range(9)], "may stream 16 MiB"),
    ],
)
def test_what_cannot_be_kept_is_a_clear_error_in_the_body(client, say, message):
    def body(ctx: Context):
        say(ctx)

    assert message in client.run(flow_of(body)).state().error.message


def test_output_moves_is_backed_up_and_is_erased_with_its_run(history, server):
    retention(hot="0s")
    declined = [("warning", "declined currency='JPY'")]
    with wakeline.connect() as client:
        run = client.run(shop(), {"currency": "JPY"})
        client.retain()
        assert (server.client.exists(key(f"output:{run.id}")), said(run)) == (0, declined)
        client.backup("all.backup")
        client.erase(run.id, reason="asked")
        assert "declined" not in history.text()
    for namespace, url in (("with", history.url), ("without", "off")):
        with wakeline.connect(namespace=namespace + run.id[:8], history_url=url) as client:
            client.restore("all.backup")
            assert said(client.get(run.id)) == declined


def test_output_expires_with_its_run_where_there_is_no_database(server):
    retention(history="0s")
    with wakeline.connect() as client:
        client.run(shop(), {"currency": "JPY"})
        client.retain()
    assert "declined" not in text_in_redis(server)
