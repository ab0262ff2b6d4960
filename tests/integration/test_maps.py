"""`for_each`, and compensation."""

import asyncio

import pytest

from wakeline import Context, Retry, TaskError, Workflow


def mapping(body=None, on_error="fail", **keys):
    flow = Workflow("map", output="collect", on_error=on_error)
    flow.add("each", body, for_each="items", **keys)
    flow.add("collect", lambda each: each, needs="each")
    return flow


@pytest.mark.parametrize("size", [0, 1, 3, 1200])
def test_the_collector_gets_the_results_in_the_order_of_the_items(client, size):
    async def double(item):
        await asyncio.sleep((size - item) / 100 if size < 9 else 0)
        return 2 * item

    run = client.run(mapping(double), {"items": list(range(size))})
    assert run.state().output == list(range(0, 2 * size, 2))


def test_every_kind_of_task_can_be_mapped(client):
    child = Workflow("child", output="a")
    child.add("a", lambda ctx: dict(ctx))
    for keys, expected in [
        ({"workflow": child}, [{"item": 1}, {"item": 2}]),
        ({"run": "echo $CTX_item"}, [1, 2]),
        ({"sleep": "10ms"}, [None, None]),
        ({}, [None, None]),
    ]:
        assert client.run(mapping(**keys), {"items": [1, 2]}).state().output == expected


def test_max_parallel_bounds_the_elements_and_each_has_its_own_attempts(client):
    def flaky(item, ctx: Context):
        if item == 3 and ctx.attempt == 1:
            raise TaskError("flaky")
        return ctx.idempotency_key

    run = client.run(
        mapping(flaky, max_parallel=2, retry=Retry(2, delay=0)), {"items": [*range(6)]}
    )
    states = (run.state(at) for at in range(1, run.state().position))
    begun = ([t for n, t in state.tasks.items() if "[" in n and not t.ended_at] for state in states)
    assert max(map(len, begun)) == 2
    assert len(set(run.state().output)) == 6
    assert [len(run.task(f"each[{n}]").attempts) for n in (2, 3)] == [1, 2]
    assert run.debug("each[4]", mapping(lambda item: -item)) == -4


@pytest.fixture
def fragile():
    def body(item):
        body.calls.append(item)
        if item in body.broken:
            raise TaskError("broken", f"{item} is")
        return item

    body.calls, body.broken = [], {1, 3}
    return body


def test_a_retry_runs_only_the_elements_that_had_not_completed(client, fragile):
    flow = mapping(fragile)
    run = client.run(flow, {"items": [0, 1, 2, 3]})
    assert str(run.state().error) == "broken: 2 of 4 elements failed. The first is each[1]: 1 is"
    assert run.why("each").next.endswith("'each[1]'")
    fragile.broken = set()
    for start, calls, output in [
        (run.retry, [1, 3], [0, 1, 2, 3]),
        (lambda: run.retry(set={"items": [0, 1, 9]}), [1, 9], [0, 1, 9]),
        (lambda: run.fork(from_task="each[2]"), [1, 2, 3], [0, 1, 2, 3]),
        (lambda: run.fork(from_task="each"), [0, 1, 2, 3], [0, 1, 2, 3]),
    ]:
        fragile.calls, again = [], start()
        client.work(flow, until_idle=True)
        assert (sorted(fragile.calls), again.state().output) == (calls, output)
        assert (again.replay().ok, again.verify().ok) == (True, True)


def test_a_resume_with_retry_runs_only_the_failed_elements(client, fragile):
    flow = mapping(fragile, on_error="pause")
    run = client.run(flow, {"items": [0, 1, 2]})
    fragile.calls, fragile.broken = [], set()
    run.resume(retry=True)
    client.work(flow, until_idle=True)
    assert (fragile.calls, run.state().output) == ([1], [0, 1, 2])


def test_a_map_that_failed_before_any_element_runs_them_all_on_a_retry(client):
    flow = mapping(lambda item: item)
    run = client.run(flow, {"items": {"a": 1}})
    assert run.state().error.message == 'for_each needs a list, but "items" is {"a": 1}.'
    again = run.retry(set={"items": [1, 2]})
    client.work(flow, until_idle=True)
    assert again.state().output == [1, 2]
    assert "100,001" in client.run(flow, {"items": [0] * 100_001}).state().error.message


def test_compensations_run_in_reverse_and_a_retry_renews_the_keys_of_what_they_undid(client):
    log, keys, saga = [], {}, Workflow("saga")

    def do(ctx: Context):
        keys.setdefault(ctx.task, []).append(ctx.idempotency_key)
        if ctx.task == "each[1]" and len(keys[ctx.task]) == 1:
            raise TaskError("declined", "no")
        return ctx.task

    def undo(result, ctx: Context):
        log.append(result)
        if result == "b" or (result == "a" and ctx.attempt == 1):
            raise TaskError("stuck")

    saga.add("plain", do)
    saga.add("a", do, needs="plain", compensate={"call": undo, "retry": Retry(2, delay=0)})
    saga.add("b", do, needs="a", compensate=undo)
    saga.add("each", do, needs="b", for_each="items", compensate=undo)
    run = client.run(saga, {"items": [0, 1, 2]})
    assert log == ["each[2]", "each[0]", "b", "a", "a"]
    assert run.state().error.message.endswith("no (the compensation of b failed too)")
    assert "4 compensations ran" in run.why().reason
    again = run.retry()
    client.work(saga, until_idle=True)
    assert again.state().status == "completed"
    distinct = {task: (len(given), len(set(given))) for task, given in keys.items()}
    assert distinct == {"plain": (1, 1), "b": (2, 1), "each[1]": (2, 1)} | dict.fromkeys(
        ("a", "each[0]", "each[2]"), (2, 2)
    )
