"""`ctx.stopping`, `Requeue`, checkpoints, and the failure policies, on a real worker."""

import asyncio
import gc
import threading

import pytest
from structlog.testing import capture_logs

from tests.harness.waiting import until
from wakeline import Context, Graph, InputError, RefusedError, Requeue, Retry, TaskError, Workflow

TWICE = Retry(2, delay=0)


def until_stopping(ctx: Context):
    until(lambda: ctx.stopping)


def types_of(run):
    return [event.type for event in run.history()]


@pytest.mark.parametrize("cause", ["timeout", "cancel", "worker"])
def test_a_thread_sees_that_it_should_stop(client, work, cause):
    began = threading.Event()
    stopped = threading.Event()

    def body(ctx: Context):
        assert not ctx.stopping
        began.set()
        until_stopping(ctx)
        stopped.set()

    flow = Workflow("flow")
    flow.add("t", body, timeout="300ms" if cause == "timeout" else "1h")
    run = client.start(flow)
    worker = work(flow, grace="1h")
    assert began.wait(60)
    if cause == "cancel":
        run.cancel()
    elif cause == "worker":
        worker.close()
    assert stopped.wait(60)
    assert (
        run.wait(60).status
        == {"timeout": "failed", "cancel": "cancelled", "worker": "completed"}[cause]
    )


def test_a_body_that_polls_gives_its_task_back_at_no_cost_in_attempts(wakeline_harness):
    failures = []

    async def poll(ctx: Context):
        async def check():
            if ctx.attempt < 4:
                raise Requeue(after="1h")

        async with asyncio.TaskGroup() as group:
            group.create_task(check())
        return "ready"

    flow = Workflow("flow", output="poll")
    flow.add("poll", poll, on_failure=lambda: failures.append(1))
    run = wakeline_harness.start(flow)
    wakeline_harness.skip("150m")
    assert run.state().tasks["poll"].attempts == 3
    assert (wakeline_harness.finish(run).output, failures) == ("ready", [])
    assert run.replay().ok


def test_a_node_of_a_graph_can_give_its_task_back(client):
    calls = []
    graph = Graph("graph")

    @graph.node
    def poll():
        calls.append(1)
        if len(calls) == 1:
            raise Requeue

    flow = Workflow("flow")
    flow.add("t", invokes=graph)
    assert client.run(flow).state().status == "completed"


def test_the_next_attempt_finds_the_last_of_many_checkpoints_and_only_that_is_history(
    client, stored_keys
):
    def body(ctx: Context):
        if ctx.attempt == 1:
            assert ctx.last_checkpoint is None
            for row in range(100_000):
                ctx.checkpoint({"row": row})
        if ctx.attempt < 3:
            raise TaskError("again")
        return ctx.last_checkpoint

    flow = Workflow("flow", output="t")
    flow.add("t", body, retry=Retry(3, delay=0))
    run = client.run(flow)
    assert run.state().output == {"row": 99_999}
    assert types_of(run).count("task.restored") == 2
    assert len(run.history()) == 15
    assert run.replay().ok
    assert not [key for key in stored_keys() if "checkpoints" in key]


def test_a_checkpoint_that_is_no_json_is_refused_in_the_body(client):
    def body(ctx: Context):
        with pytest.raises(InputError, match='the checkpoint cannot be stored: at "a"'):
            ctx.checkpoint({"a": object()})

    flow = Workflow("flow")
    flow.add("t", body)
    assert client.run(flow).state().status == "completed"


def test_a_thread_that_has_outlived_its_attempt_cannot_overwrite_a_checkpoint(client):
    second_saved = threading.Event()
    first_saved = threading.Event()

    def body(ctx: Context):
        if ctx.attempt == 1:
            second_saved.wait(60)
            ctx.checkpoint("stale")
            first_saved.set()
        elif ctx.attempt == 2:
            ctx.checkpoint("fresh")
            second_saved.set()
            first_saved.wait(60)
            raise Requeue
        return ctx.last_checkpoint

    flow = Workflow("flow", output="t")
    flow.add("t", body, retry=Retry(9, delay=0), timeout="1s")
    assert client.run(flow).state().output == "fresh"


def test_a_program_that_works_is_told_of_too_many_abandoned_threads_and_goes_on(
    client, work, gate, cli
):
    flow = Workflow("flow")
    flow.add("hang", lambda: gate.wait(), timeout="10ms", retry=Retry(6, delay=0))
    with capture_logs() as logs:
        work(flow, concurrency=1, lease="1s")
        assert client.start(flow).wait(60).tasks["hang"].attempts == 6
    errors = [log["event"] for log in logs if log["log_level"] == "error"]
    assert errors == ["too many threads have outlived their attempts"]
    until(lambda: "abandoned threads" in cli("doctor").stdout)


def test_a_workers_memory_does_not_grow_with_attempts_however_they_end(client, work):
    async def end(ctx: Context, item: int):
        ctx.checkpoint(item)
        if item % 5 == 0:
            await asyncio.sleep(60)
        if item % 5 == 1:
            raise ValueError(item)
        if item % 5 == 2 and ctx.attempt == 1:
            raise Requeue

    flow = Workflow("flow")
    flow.add("async", end, for_each="items", timeout="20ms", retry=TWICE)
    flow.add("sync", until_stopping, for_each="items", timeout="5ms")
    flow.add("command", run="sleep 60", for_each="few", timeout="20ms")
    flow.add("cancelled", lambda: asyncio.sleep(60), for_each="few")
    work(flow)

    def attempts():
        gc.collect()
        return {one for one in gc.get_objects() if type(one).__name__ == "Attempt"}

    of_earlier_tests = attempts()

    def objects_after_a_round():
        run = client.start(flow, {"items": list(range(200)), "few": list(range(10))})
        until(
            lambda: all(run.state().tasks[name].ended_at for name in ("async", "sync", "command"))
        )
        run.cancel()
        until(lambda: attempts() <= of_earlier_tests)
        return len(gc.get_objects())

    objects_after_a_round()
    before = objects_after_a_round()
    assert objects_after_a_round() - before < 500


def saga(name, undone, **options):
    flow = Workflow(name, compensate_on=["failure", "cancel"], **options)
    flow.add("book", lambda: "seat", compensate=lambda result: undone.append(result))
    flow.add("ask", wait_for="go", needs="book")
    return flow


def test_a_child_that_its_parents_timeout_stops_compensates_before_the_command_returns(client):
    undone = []
    parent = Workflow("parent")
    parent.add("child", workflow=saga("child", undone), timeout="1s")
    child = client.get(client.run(parent).state().tasks["child"].child)
    assert (child.state().status, undone) == ("cancelled", ["seat"])


@pytest.mark.parametrize(("force", "status"), [(False, "running"), (True, "cancelled")])
def test_only_a_forced_cancel_ends_a_saga_and_its_child_with_no_worker(
    client, cli, work, force, status
):
    undone = []
    parent = saga("parent", undone)
    parent.add("child", workflow=saga("child", undone))
    run = client.start(parent)
    worker = work(parent)
    until(lambda: len(client.runs(status="running")) == 2)
    runs = [client.get(row.id) for row in client.runs()]
    until(lambda: all(one.state().tasks["ask"].status == "running" for one in runs))
    worker.close()
    cli("cancel", run.id, *["--force"] * force)
    assert [one.state().status for one in runs] == [status] * 2
    client.work(parent, until_idle=True)
    assert [one.state().status for one in runs] == ["cancelled"] * 2
    assert undone == ([] if force else ["seat"] * 2)


def test_the_loser_of_a_race_is_interrupted(client):
    began = threading.Event()
    stopped = threading.Event()

    def slow(ctx: Context):
        began.set()
        until_stopping(ctx)
        stopped.set()

    flow = Workflow("flow")
    flow.add("slow", slow)
    flow.add("quick", lambda: began.wait(60))
    flow.add("first", needs=["slow", "quick"], join="any", cancel_losers=True)
    assert client.run(flow).state().status == "completed"
    assert stopped.wait(60)


@pytest.mark.parametrize(("places", "status"), [(2, "failed"), (3, "completed")])
def test_a_child_fails_at_once_if_its_ancestors_hold_every_place_in_its_limit(
    client, places, status
):
    limit = {"name": "it", "concurrency": places}
    flow = Workflow("leaf")
    flow.add("t", lambda: None, limit=limit)
    for name in ("middle", "top"):
        child = flow
        flow = Workflow(name)
        flow.add("t", workflow=child, limit=limit)
    state = client.run(flow).state()
    assert state.status == status
    assert status == "completed" or "limit_deadlock" in state.error.message


def test_a_workflow_that_calls_itself_too_deeply_fails_with_a_short_message(client):
    flow = Workflow("again")
    flow.add("t", workflow="again")
    error = client.run(flow).state().error
    assert "nest at most 32 deep" in error.message
    assert len(str(error)) <= 200


@pytest.mark.parametrize("repeat", ["attempt", "retry"])
def test_work_that_a_stopped_child_has_undone_is_repeated_under_a_new_key(wakeline_harness, repeat):
    calls = []
    child = Workflow("child", compensate_on="cancel")
    child.add(
        "book",
        lambda ctx: calls.append(ctx.idempotency_key),
        compensate=lambda: calls.append("undo"),
    )
    child.add("ask", wait_for="go", needs="book")
    parent = Workflow("parent")
    parent.add("child", workflow=child, timeout="1h", retry=TWICE if repeat == "attempt" else 1)
    run = wakeline_harness.start(parent)
    wakeline_harness.skip("61m")
    if repeat == "retry":
        run.retry()
        wakeline_harness.skip(0)
    first, undo, second = calls
    assert (undo, first != second) == ("undo", True)


def test_a_retry_is_refused_while_a_stopped_child_is_still_compensating(wakeline_harness):
    parent = Workflow("parent")
    parent.add("child", workflow=saga("child", []))
    run = wakeline_harness.start(parent)
    run.cancel()
    with pytest.raises(RefusedError, match="still compensating"):
        run.retry()
