"""Pause, resume and cancel, and how they reach child runs."""

import asyncio

import pytest

import wakeline
from tests.harness.command_line import write
from tests.harness.waiting import until
from wakeline import Context, RefusedError, Retry, TaskError, Workflow, task_failed


def statuses(run):
    return [task.status for task in run.state().tasks.values()]


def gated(gate, name="flow"):
    flow = Workflow(name)
    flow.add("first", lambda: gate.wait())
    flow.add("second", lambda: {"done": True}, needs="first")
    return flow


def parent_of(child, **options):
    flow = Workflow("parent", output="call")
    flow.add("call", workflow=child, **options)
    return flow


def running_child(client, run):
    until(lambda: client.runs(workflow="child", status="running"))
    child = client.get(run.state().tasks["call"].child)
    until(lambda: statuses(child)[0] == "running")
    return child


def test_in_a_paused_run_a_running_task_is_recorded_and_no_other_starts(client, work, gate):
    work(flow := gated(gate))
    run = client.start(flow)
    until(lambda: statuses(run) == ["running", "pending"])
    run.pause()
    gate.set()
    until(lambda: statuses(run) == ["completed", "pending"])
    run.resume()
    assert run.wait(30).status == "completed"


def test_a_satisfied_command_records_nothing_and_an_impossible_one_is_refused(client, gate):
    run = client.start(gated(gate))
    for command in (run.pause, run.resume, run.cancel):
        command()
        position = run.state().position
        command()
        assert run.state().position == position
    for command in (run.pause, run.resume):
        with pytest.raises(RefusedError, match="it is cancelled"):
            command()


def test_cancel_skips_unfinished_tasks_and_interrupts_their_bodies(client, work, gate):
    async def hang():
        try:
            await asyncio.Event().wait()
        finally:
            gate.set()

    flow = Workflow("flow")
    flow.add("first", hang)
    flow.add("second", needs="first")
    work(flow, lease="1h")
    run = client.start(flow)
    until(lambda: statuses(run)[0] == "running")
    run.cancel()
    assert (run.state().status, statuses(run)) == ("cancelled", ["skipped", "skipped"])
    assert gate.wait(30)
    assert run.history()[-1].type == "run.cancelled"


@pytest.mark.parametrize(
    ("retry", "ending"), [(False, ["failed", "completed"]), (True, ["completed", "skipped"])]
)
def test_on_error_pause_stops_before_any_dependant_is_decided(client, retry, ending):
    flow = Workflow("flow", on_error="pause")
    flow.add("flaky", lambda ctx: 1 / (ctx.attempt // 4), retry=Retry(attempts=2, delay=0))
    flow.add("fallback", lambda: 1, needs="flaky", when=task_failed("flaky"))
    run = client.run(flow, key="k")
    assert (run.state().status, statuses(run)) == ("paused", ["failed", "pending"])
    run.resume(retry=retry)
    client.run(flow, key="k")
    assert statuses(run) == ending
    assert run.state().tasks["flaky"].attempts == (4 if retry else 2)


def test_a_pause_does_not_reset_a_retry_budget(wakeline_harness):
    flow = Workflow("flow")
    flow.add("t", lambda: 1 / 0, retry=Retry(attempts=2, delay="1h", max_delay="1h"))
    run = wakeline_harness.start(flow)
    assert run.state().tasks["t"].attempts == 1
    run.pause()
    run.resume(retry=True)
    assert wakeline_harness.finish(run).tasks["t"].attempts == 2


def test_a_child_gets_the_context_and_its_output_is_the_result(client):
    child = Workflow("child")
    child.add("double", lambda n: {"n": n * 2})
    flow = Workflow("parent")
    flow.add("first", lambda n: {"n": n + 1})
    flow.add("call", workflow=child, needs="first")
    flow.add("again", workflow=child, needs="call")
    run = client.run(flow, {"n": 1}, concurrency=1)
    assert run.state().output == {"n": 8}
    assert client.get(run.state().tasks["call"].child).state().parent == run.id
    assert client.get("last").id == run.id


def test_a_failed_child_is_retried_as_a_new_run_with_the_same_idempotency_keys(client):
    keys = []

    def body(ctx: Context):
        keys.append(ctx.idempotency_key)
        raise TaskError("boom", "no luck")

    child = Workflow("child")
    child.add("t", body)
    state = client.run(parent_of(child, retry=Retry(attempts=2, delay=0))).state()
    assert state.error.code == "subworkflow_failed"
    assert "boom: no luck" in state.error.message
    assert (len(client.runs(workflow="child")), len(set(keys))) == (2, 1)


def test_pause_resume_and_cancel_reach_a_child(client, work, gate):
    work(flow := parent_of(gated(gate, "child")))
    run = client.start(flow)
    child = running_child(client, run)
    for command, status in [
        (run.pause, "paused"),
        (run.resume, "running"),
        (run.cancel, "cancelled"),
    ]:
        command()
        assert child.state().status == status


def test_a_cancelled_child_fails_its_task(client, work, gate):
    work(flow := parent_of(gated(gate, "child")))
    run = client.start(flow)
    running_child(client, run).cancel()
    assert run.wait(30).error.code == "subworkflow_failed"


def test_a_timeout_cancels_the_child(wakeline_harness):
    child = Workflow("child")
    child.add("t", wait_for="never")
    state = wakeline_harness.run(parent_of(child, timeout="1h"))
    assert state.error.code == "timeout"
    wakeline_harness.skip(0)
    assert wakeline_harness.client.get(state.tasks["call"].child).state().status == "cancelled"


def test_a_child_that_is_not_registered_fails_its_task_with_the_cure(client):
    error = client.run(parent_of("nowhere")).state().error
    assert (error.code, "A worker registers" in error.message) == ("subworkflow_failed", True)


def test_a_workflow_that_starts_itself_stops_at_the_nesting_limit(client, work):
    work(flow := parent_of("parent"))
    assert "nest at most 32" in client.start(flow).wait(60).error.message
    assert len(client.runs()) == 33


def test_a_run_keeps_the_child_file_that_it_started_with(client, work):
    file = write("parent.yaml", "{name: parent, output: c, tasks: {c: {workflow: sub/child.yaml}}}")
    write("sub/child.yaml", "{name: child, output: a, tasks: {a: {run: echo a}, b: {run: echo b}}}")
    run = client.start(wakeline.load(file))
    write("sub/child.yaml", "{name: child, output: b, tasks: {a: {run: echo A}, b: {run: echo B}}}")
    work(wakeline.load(file))
    assert run.wait(30).output == "A"  # The old graph and policies, with the worker's own code.


def test_a_context_too_large_to_hand_to_a_child_fails_its_task(client, monkeypatch):
    monkeypatch.setattr("wakeline.domain.runs.children.MAX_COMBINED_BYTES", 100)
    child = Workflow("child")
    child.add("t", lambda: {"big": "x" * 100})
    assert (
        "its input is larger"
        in client.run(parent_of(child), {"a": "x" * 100}).state().error.message
    )
    assert "has an output that is larger" in client.run(parent_of(child)).state().error.message


def test_resume_reaches_a_child_that_paused_by_itself(client, work):
    child = Workflow("child", on_error="pause")
    child.add("t", lambda ctx: 1 / (ctx.attempt - 1))
    work(flow := parent_of(child))
    run = client.start(flow)
    [paused] = until(lambda: client.runs(status="paused"))
    assert run.why().next == f"wakeline why {paused.id[:8]}"
    run.resume(retry=True)
    assert run.wait(60).status == "completed"
