"""Errors, retries, timeouts and callbacks."""

import asyncio
import sys
import time
from datetime import datetime

import pytest

from tests.harness.waiting import until
from wakeline import Context, Retry, TaskError, Workflow


class UnprintableError(Exception):
    def __str__(self):
        raise RuntimeError


RAISED = [
    (ValueError("x\ud800" * 100_000), "ValueError"),
    (TaskError("declined", "no funds"), "declined"),
    (SystemExit(3), "SystemExit"),
    (KeyboardInterrupt(), "KeyboardInterrupt"),
    (asyncio.CancelledError(), "CancelledError"),
    (GeneratorExit(), "GeneratorExit"),
    (UnprintableError(), "UnprintableError"),
    (ExceptionGroup("several", [KeyError(1)]), "ExceptionGroup"),
]


@pytest.mark.parametrize(("error", "code"), RAISED, ids=[code for _, code in RAISED])
def test_whatever_a_body_raises_fails_only_its_task(client, error, code):
    def in_thread():
        raise error

    async def on_loop():
        raise error

    flow = Workflow("flow")
    flow.add("sync", in_thread)
    flow.add("async", on_loop)
    flow.add("other", lambda: 1)
    tasks = client.run(flow).state().tasks
    assert [tasks["sync"].error.code, tasks["async"].error.code] == [code, code]
    assert "in_thread" in tasks["sync"].error.traceback
    assert tasks["other"].result == 1


def test_stop_iteration_in_a_thread_is_an_ordinary_failure(client):
    flow = Workflow("flow")
    flow.add("t", lambda: next(iter(())))
    assert client.run(flow).state().error.code == "StopIteration"


@pytest.mark.parametrize(("on", "attempts"), [(None, 3), ([OSError], 3), (["KeyError"], 1)])
def test_retry_on_a_class_covers_its_subclasses(client, on, attempts):
    def body():
        raise ConnectionResetError

    flow = Workflow("flow")
    flow.add("t", body, retry=Retry(attempts=3, delay=0, on=on))
    assert client.run(flow).state().tasks["t"].attempts == attempts


def test_a_retry_waits_for_its_time_and_holds_no_slot(client):
    flow = Workflow("flow")
    flow.add("flaky", lambda ctx: 1 / (ctx.attempt - 1), retry=Retry(attempts=2, delay="1s"))
    flow.add("other", lambda: 1)
    history = client.run(flow, concurrency=1).history()
    starts = [event for event in history if event.type == "task.started"]
    due = next(event.data["due"] for event in history if event.type == "task.retrying")
    assert [event.task for event in starts] == ["flaky", "other", "flaky"]
    assert starts[-1].time >= datetime.fromisoformat(due)


def test_a_timeout_cancels_an_async_body(client):
    cancelled = []

    async def hang():
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.append(True)

    flow = Workflow("flow")
    flow.add("t", hang, timeout="50ms", retry=Retry(attempts=2, delay=0))
    task = client.run(flow).state().tasks["t"]
    assert (task.error.code, task.attempts, cancelled) == ("timeout", 2, [True, True])


def test_a_body_that_ignores_its_cancellation_still_times_out(client):
    async def stubborn():
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            return "too late"

    flow = Workflow("flow")
    flow.add("t", stubborn, timeout="20ms")
    assert client.run(flow).state().error.code == "timeout"


def test_hung_threads_starve_no_other_task(client, gate):
    flow = Workflow("flow")
    for number in range(60):
        flow.add(f"hang{number}", lambda: gate.wait(), timeout="20ms")
    flow.add("last", lambda: "ran", needs=[f"hang{n}" for n in range(60)], allow_failed_deps=True)
    assert client.run(flow, concurrency=8).state().tasks["last"].result == "ran"


def test_callbacks_follow_each_attempt_and_their_errors_change_nothing(client, capfd):
    calls = []

    def failed(ctx: Context, error):
        calls.append((ctx.attempt, error.code))
        sys.exit("a broken callback")

    async def succeeded(task, attempt, result):
        calls.append((attempt, task, result))

    flow = Workflow("flow")
    flow.add(
        "t",
        lambda ctx: 6 // (ctx.attempt // 3),
        retry=Retry(attempts=3, delay=0),
        on_success=succeeded,
        on_failure=failed,
    )
    assert client.run(flow).state().status == "completed"
    assert sorted(calls) == [(1, "ZeroDivisionError"), (2, "ZeroDivisionError"), (3, "t", 6)]
    assert "a broken callback" in capfd.readouterr().err


def test_a_worker_goes_on_after_a_failed_run(client, work):
    flow = Workflow("flow", output="t")
    flow.add("t", lambda n: 1 / n)
    work(flow)
    assert client.start(flow, {"n": 0}).wait(30).status == "failed"
    assert client.start(flow, {"n": 2}).wait(30).output == 0.5
    until(lambda: len(client.runs(status="failed")) == 1)


def test_an_exit_in_a_bodys_own_sub_task_fails_only_that_body(client):
    async def leave():
        sys.exit(3)

    async def body():
        await asyncio.gather(leave())

    flow = Workflow("flow")
    flow.add("leaves", body)
    flow.add("after", lambda: 1, needs="leaves", allow_failed_deps=True)
    state = client.run(flow).state()
    assert (state.error.code, state.tasks["after"].result) == ("SystemExit", 1)


def test_an_async_body_that_blocks_past_its_timeout_has_its_result_dropped(client):
    async def body():
        time.sleep(0.1)

    flow = Workflow("flow")
    flow.add("t", body, timeout="10ms")
    assert client.run(flow).state().error.code == "timeout"
