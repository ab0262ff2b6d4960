"""The Python API."""

import asyncio
import multiprocessing
import threading
from collections import UserDict
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

import wakeline
from tests.harness.waiting import until
from wakeline import ClosedError, InputError, NotFoundError, RefusedError, Workflow

flow = Workflow("double", output="double")


@flow.task
def double(n: int) -> int:
    return n * 2


def test_a_decorated_function_stays_a_plain_function():
    assert double(2) == 4


def test_a_service_starts_a_workflow_by_name_without_its_code(client, work):
    with pytest.raises(NotFoundError, match="A worker registers"):
        client.start("double")
    work(flow)

    def started():
        with pytest.raises(NotFoundError) as refusal:
            client.start("duoble")
        return 'Did you mean "double"?' in str(refusal.value)

    until(started)
    assert client.start("double", {"n": 4}).wait(30).output == 8


def test_a_key_makes_a_start_idempotent_and_guards_its_input(client):
    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(lambda _: client.start(flow, {"n": 1, "m": 2}, key="k").id, range(40)))
    assert ids == {client.start(flow, {"m": 2.0, "n": 1}, key="k").id}
    with pytest.raises(RefusedError, match="another input"):
        client.start(flow, {"n": True, "m": 2}, key="k")
    assert [row.id for row in client.runs()] == [*ids]
    assert client.get(ids.pop()).state().position == 1


def test_runs_are_listed_newest_first_and_found_by_prefix(client):
    done = client.run(flow, {"n": 1})
    waiting = [client.start(flow, {"n": n}).id for n in range(60)]
    assert [row.id for row in client.runs()] == [*reversed(waiting), done.id]
    assert [row.id for row in client.runs(workflow="double", status="completed")] == [done.id]
    assert (len(client.runs(limit=30)), client.runs(workflow="other")) == (30, [])
    assert (client.get(done.id[:10].upper()).id, client.get("last").id) == (done.id, waiting[-1])
    shared_start = max("0123456789abcdef", key=[run[0] for run in waiting].count)
    with pytest.raises(InputError, match="begins several ids"):
        client.get(shared_start)
    with pytest.raises(InputError, match='Did you mean "failed"'):
        client.runs(status="faild")
    for unknown in ("0" * 24, "*", ""):
        with pytest.raises(NotFoundError):
            client.get(unknown)


def test_a_wait_that_runs_out_leaves_the_run_going(client):
    run = client.start(flow, {"n": 1})
    with pytest.raises(wakeline.WaitTimeoutError, match="still pending"):
        run.wait(timeout="50ms")
    client.work(flow, until_idle=True)
    assert run.wait(0).output == 2


def test_follow_yields_the_whole_history_and_ends_with_the_run(client, work):
    run = client.start(flow, {"n": 1})
    events = run.follow()
    first = next(events)
    work(flow)
    assert [first, *events] == run.history()


def test_the_actor_is_recorded_and_namespaces_are_apart(client):
    with wakeline.connect(actor="billing", namespace=f"other-{id(client)}") as other:
        assert other.start(flow).history()[0].actor == "billing"
    assert client.runs() == []
    with pytest.raises(ClosedError):
        other.runs()


def test_run_takes_only_the_tasks_of_its_own_run(client):
    other = client.start(flow, {"n": 1})
    assert client.run(flow, {"n": 2}).state().output == 4
    assert other.state().status == "pending"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_sync_client_works_after_a_fork(client):
    client.start(flow, key="parent")
    child = multiprocessing.get_context("fork").Process(
        target=lambda: client.start(flow, key="child")
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert [row.key for row in client.runs()] == ["child", "parent"]


def test_the_sync_client_works_where_a_loop_is_running_and_inside_a_body(client):
    outer = Workflow("outer", output="t")

    async def body():
        return client.run(flow, {"n": 5}).state().output

    async def main():
        return client.run(outer).state().output

    outer.add("t", body)
    assert asyncio.run(main()) == 10


@pytest.mark.anyio
async def test_a_worker_in_a_task_group_finishes_its_running_task_when_cancelled():
    began, release = asyncio.Event(), asyncio.Event()
    slow = Workflow("slow")

    @slow.task
    async def first():
        began.set()
        await release.wait()

    async def release_after_the_worker_has_seen_its_cancellation():
        for _ in range(100):  # A cancellation takes turns of the loop to arrive, and not time.
            await asyncio.sleep(0)
        release.set()

    slow.add("second", double, needs=first)
    async with wakeline.connect_async() as client:
        async with anyio.create_task_group() as group:
            group.start_soon(client.work, slow)
            run = await client.start(slow, {"n": 1})
            await began.wait()
            group.cancel_scope.cancel()
            releasing = asyncio.create_task(release_after_the_worker_has_seen_its_cancellation())
        await releasing
        tasks = (await run.state()).tasks
        assert [task.status for task in tasks.values()] == ["completed", "enqueued"]


@pytest.mark.anyio
async def test_no_more_bodies_run_at_once_than_the_concurrency():
    running, most = set(), []
    is_full = asyncio.Event()

    async def body(ctx):
        running.add(name := (ctx.run_id, ctx.task))
        most.append(len(running))
        if len(running) == 5:
            is_full.set()
        await is_full.wait()
        await asyncio.sleep(0.02)  # This gives a sixth body the chance to show.
        running.remove(name)

    wide = Workflow("wide")
    for number in range(20):
        wide.add(f"t{number}", body)
    async with wakeline.connect_async() as client:
        await asyncio.gather(*(client.start(wide) for _ in range(4)))
        await client.work(wide, concurrency=5, until_idle=True)
    assert (max(most), len(most)) == (5, 80)


def test_every_public_error_derives_from_the_root_and_every_public_name_is_described():
    members = {name: getattr(wakeline, name) for name in wakeline.__all__}
    errors = [
        one for one in members.values() if isinstance(one, type) and issubclass(one, Exception)
    ]
    assert all(issubclass(error, wakeline.WakelineError) for error in errors)
    assert [name for name, member in members.items() if not member.__doc__] == []


def test_closing_a_client_stops_a_worker_that_is_just_starting():
    with ThreadPoolExecutor() as pool:
        for turns in range(20):
            client = wakeline.connect()
            working = pool.submit(client.work, flow)
            for _ in range(turns % 4):
                client.runs()
            client.close()
            assert working.result(30) is None


def test_a_worker_in_its_grace_period_still_interrupts_a_cancelled_run(client):
    began = threading.Event()
    endless = Workflow("endless")

    @endless.task
    async def wait():
        began.set()
        await asyncio.Event().wait()

    def is_closed(other):
        try:
            other.runs()
        except ClosedError:
            return True
        return False

    stopping = wakeline.connect()
    with ThreadPoolExecutor() as pool:
        working = pool.submit(stopping.work, endless, grace=120)
        run = client.start(endless)
        until(began.is_set)
        pool.submit(stopping.close)
        until(lambda: is_closed(stopping))
        run.cancel()
        assert working.result(60) is None


def test_an_exit_from_users_code_reaches_the_caller_and_spares_the_sync_client(client):
    class Exiting(UserDict):
        def __iter__(self):
            raise SystemExit(3)

    with pytest.raises(SystemExit, match="3"):
        client.start(flow, {"n": Exiting(a=1)})
    assert client.run(flow, {"n": 1}).state().output == 2
