"""Sleeps, signals, run timeouts and input schemas."""

from datetime import datetime, timedelta

import pydantic
import pytest

from tests.harness.command_line import write
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline import DefinitionError, InputError, RefusedError, WaitTimeoutError, Workflow, load


def flow(tasks, **keys):
    return load({"name": "flow", "tasks": tasks, **keys})


def signals(run):
    return [event.data for event in run.history() if event.type == "run.signalled"]


def test_a_sleep_holds_no_worker_and_outlives_every_process(client, work):
    sleeper = flow({"nap": {"sleep": "2s"}}, defaults={"timeout": "1ms"})
    worker, run = work(sleeper, concurrency=1), client.start(sleeper)
    [started] = until(lambda: [event for event in run.history() if event.type == "task.started"])
    assert "is sleeping until" in run.why("nap", at=started.position).reason
    worker.close()
    client.rebuild()
    work(sleeper)
    state = run.wait()
    due = datetime.fromisoformat(started.data["due"])
    assert (state.status, due - started.time) == ("completed", timedelta(seconds=2))
    assert state.ended_at >= due
    assert run.replay().ok


def test_each_signal_completes_one_task_and_a_key_counts_once(wakeline_harness):
    tasks = {"nap": {"sleep": "1h"}, "votes": {"wait_for": "vote", "for_each": "n", "needs": "nap"}}
    run = wakeline_harness.start(flow(tasks, output="votes"), {"n": [0, 0, 0]})
    for payload, key in (("early", "a"), ("again", "a"), (None, None)):
        run.signal("vote", payload, key=key)
    with pytest.raises(WaitTimeoutError, match=r'votes\[2\] is waiting for the signal "vote"'):
        wakeline_harness.finish(run)
    assert "no live worker" not in str(run.why())
    run.signal("vote", "last", key="b")
    assert run.state().output == ["early", None, "last"]
    run.signal("vote", key="b")
    with pytest.raises(RefusedError, match=r"it is completed\. Its signals are vote"):
        run.signal("vote")


def test_a_fork_after_a_signal_holds_it_once(wakeline_harness):
    tasks = {
        "a": {"sleep": 60},
        "b": {"wait_for": "go", "needs": "a"},
        "c": {"sleep": 9, "needs": "b"},
    }
    run = wakeline_harness.start(flow(tasks))
    run.signal("go", 1, key="K")
    forks = [run.fork()]
    wakeline_harness.skip(61)
    forks.append(run.fork())
    for fork in forks:
        fork.signal("go", 2, key="K")
        assert (wakeline_harness.finish(fork).tasks["b"].result, signals(fork)) == (1, [])
    anew = run.fork(from_task="b")
    anew.signal("go", 3, key="K")
    assert wakeline_harness.finish(anew).tasks["b"].result == 3


def test_a_signal_comes_over_http_once_for_its_key(cli, client):
    api = serve(cli, write("a.yaml", "{name: a, tasks: {a: {wait_for: go}, b: {wait_for: go}}}"))
    run = client.start("a")
    for _ in range(2):
        reply = api.post("/runs/last/signals/go", json=[1], headers={"Idempotency-Key": "k"})
        assert reply.status_code == 200
    assert "Its signals are go" in api.post("/runs/last/signals/stop").json()["detail"]
    assert signals(run) == [{"name": "go", "payload": [1], "key": "k"}]


@pytest.mark.parametrize("paused", [False, True])
def test_a_run_fails_when_its_timeout_passes(wakeline_harness, paused):
    slow = Workflow("slow", timeout="1d", success={"optional": ["wait"]})
    slow.add("done", lambda: 1, compensate=lambda result: result + 1)
    slow.add("wait", wait_for="never", needs="done")
    run = wakeline_harness.start(slow)
    if paused:
        run.pause()
    state = wakeline_harness.finish(run)
    assert str(state.error) == "timeout: the run took longer than its timeout of 1d"
    assert state.tasks["done:compensate"].result == 2
    assert "the run timed out" in run.why("wait").reason
    assert run.replay().ok


def test_a_runs_timeout_interrupts_its_bodies(client):
    state = client.run(flow({"a": {"run": "sleep 600"}}, timeout="200ms")).state()
    assert (state.error.code, state.tasks["a"].status) == ("timeout", "skipped")


class Order(pydantic.BaseModel):
    sku: str
    quantity: int = pydantic.Field(1, gt=0)


def test_an_input_that_does_not_fit_is_refused_without_the_code(client):
    typed = flow({"a": None}, input=f"{__name__}:Order")
    client.work(typed, until_idle=True)
    with pytest.raises(InputError, match=r"quantity: 0 is less .* 'sku' is a required property"):
        client.start("flow", {"quantity": 0})
    assert client.runs() == []
    parent = Workflow("parent")
    parent.add("child", workflow=typed)
    assert "does not fit" in client.run(parent).state().error.message
    assert client.run(parent, Order(sku="A")).state().status == "completed"


@pytest.mark.parametrize(
    ("task", "keys", "cause"),
    [
        ({"sleep": "1s", "wait_for": "a"}, {}, "can do only one"),
        ({"sleep": "1s", "timeout": 1}, {}, '"sleep" and "timeout"'),
        ({"wait_for": "a", "queue": "q"}, {}, "which no worker runs"),
        ({"max_parallel": 2}, {}, 'no "for_each"'),
        ({"limit": {"name": "a"}}, {}, 'needs a "concurrency"'),
        ({"limit": {"name": "a", "rate": 10}}, {}, "is not a rate"),
        ({"limit": {"name": "a", "concurency": 1}}, {}, 'Did you mean "concurrency"'),
        ({"http": "http://{{host}}/a"}, {}, "after the slash"),
        ({"http": "${BASE}{{path}}"}, {}, "after the slash"),
        ({"http": {"url": "http://a/", "jsn": 1}}, {}, 'Did you mean "json"'),
        ({"compensate": "os:absent"}, {}, 'no function "absent"'),
        ({}, {"input": {"type": "objekt"}}, "not a valid JSON Schema"),
        ({}, {"input": {"$ref": "http://127.0.0.1/a"}}, "outside itself"),
        ({}, {"input": "os:sep"}, "a JSON Schema or a pydantic model"),
    ],
)
def test_a_bad_key_is_refused_with_its_cause(task, keys, cause):
    with pytest.raises(DefinitionError, match=cause):
        flow({"a": task}, **keys)


def test_replacing_a_task_that_is_not_there_is_an_error(wakeline_harness):
    wakeline_harness.replace("chrage")
    with pytest.raises(InputError, match='Did you mean "charge"'):
        wakeline_harness.start(flow({"charge": None}))


def timed(timeout="5h", sleep="1h", patience="2h"):
    flow = Workflow("timed", timeout=timeout)
    flow.add("nap", sleep=sleep)
    flow.add("ask", wait_for="go", timeout=patience, needs="nap")
    return flow


def test_a_what_if_tries_other_timeouts_and_sleeps_against_the_recorded_times(wakeline_harness):
    def under(run, **changes):
        found = run.replay(timed(**changes))
        return found.status["now"], {name: one["now"] for name, one in found.changed.items()}

    answered = wakeline_harness.start(timed())
    wakeline_harness.skip("2h")
    answered.signal("go")
    assert under(answered, timeout="3h", sleep="90m", patience="90m") == ("completed", {})
    assert under(answered, timeout="90m") == ("failed", {"ask": "skipped"})
    assert under(answered, sleep="9h") == ("unknown", {})
    assert under(answered, patience="1m") == ("unknown", {"ask": "would_run"})

    ignored, expired = wakeline_harness.start(timed()), wakeline_harness.start(timed("10m"))
    wakeline_harness.finish(ignored)
    assert under(ignored, patience="1h") == under(expired, timeout="5m") == ("failed", {})
    assert under(ignored, patience="3h") == ("unknown", {"ask": "would_run"})
    assert under(expired) == ("unknown", {"nap": "would_run", "ask": "unknown"})
    assert under(expired, timeout="10m", sleep="1m")[0] == "unknown"


@pytest.mark.parametrize(
    ("kind", "fits"),
    [("date-time", "2030-01-01T10:00"), ("time", "10:00"), ("duration", "P1D"), ("uri", "a://b")],
)
def test_the_format_of_an_input_is_checked(client, kind, fits):
    flow = Workflow("flow", input={"properties": {"value": {"format": kind}}})
    flow.add("task")
    assert client.start(flow, {"value": fits}).state().status == "pending"
    with pytest.raises(InputError, match=f"is not a '{kind}'"):
        client.start(flow, {"value": "nonsense"})
