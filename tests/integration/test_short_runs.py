"""What a short run costs the store, and that the savings change nothing else."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

import wakeline
from tests.harness.keys import key
from tests.harness.proxy import Proxy
from tests.harness.waiting import until

JOBS = 300


@wakeline.job
async def double(n: int) -> int:
    return 2 * n


def calls_of(server, command):
    return server.client.info("commandstats").get(f"cmdstat_{command}", {"calls": 0})["calls"]


def stream_bytes(server, run):
    return server.client.memory_usage(key(f"run:{run.id}"), samples=0)


def test_an_ended_job_gives_back_its_spare_memory_and_is_still_a_plain_stream(server, client):
    run = double.start(2)
    assert stream_bytes(server, run) > 4096
    client.work(double, until_idle=True)
    assert stream_bytes(server, run) < 2048
    stored = [fields["hash"] for _, fields in server.client.xrange(key(f"run:{run.id}"))]
    assert stored == [event.hash for event in run.history()]
    assert (len(stored), run.verify().ok, run.result()) == (7, True, 4)
    assert not server.client.exists(key("scratch"))


@pytest.mark.parametrize("command", ["copy", "rename"])
def test_a_job_ends_even_if_the_user_may_not_compact_its_stream(own, client, command):
    own.raw("ACL", "SETUSER", "default", f"-{command}")
    run = double.start(2)
    client.work(double, until_idle=True)
    assert (run.result(), own.client.exists(key("scratch"))) == (4, 0)
    assert stream_bytes(own, run) > 4096


def test_a_backlog_of_jobs_takes_two_commits_each_and_shares_its_other_commands(own, client, work):
    runs = double.start_many({"n": n} for n in range(JOBS))
    own.client.config_resetstat()
    work(double, concurrency=128)
    until(lambda: own.client.zcard(key("list:completed")) == JOBS)
    # Each commit reads its stream's head once.
    assert 2 * JOBS <= calls_of(own, "xrevrange") < 2.2 * JOBS
    assert max(calls_of(own, command) for command in ("zadd", "zrem", "xack", "hset")) < JOBS
    assert [run.result() for run in runs] == [2 * n for n in range(JOBS)]


def test_runs_that_are_cancelled_while_a_worker_reads_them_ahead_do_not_start(server, client):
    cancelled, kept = double.start(1), double.start(2)
    with Proxy(server.port) as proxy, wakeline.connect(proxy.url) as slow:
        proxy.hold_replies_with = b"run.created"
        with ThreadPoolExecutor() as pool:
            working = pool.submit(slow.work, double, until_idle=True)
            assert proxy.holding.wait(60)
            cancelled.cancel()
            proxy.released.set()
            working.result()
    assert "run.started" not in [event.type for event in cancelled.history()]
    assert (cancelled.state().status, kept.result()) == ("cancelled", 4)
    assert [row.id for row in client.runs(status="completed")] == [kept.id]
    assert not client.runs(status="pending") + client.runs(status="running")


@pytest.mark.parametrize("notice", ["1 0 a", "7 0 a", "7 6 a", "0 1 a", "junk"])
def test_a_false_notice_of_its_end_does_not_end_the_wait_for_a_run(server, client, notice):
    run = double.start(2)
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(run.result, 60), pool.submit(lambda: run.wait(60).output)]
        until(lambda: server.raw("SPUBLISH", key(f"news:end:{run.id}"), notice))
        client.work(double, until_idle=True)
        assert [wait.result() for wait in waits] == [4, 4]


def test_one_who_awaits_only_the_result_is_not_sent_the_rest_of_the_history(own, client):
    flow = wakeline.Workflow("bulky", output="last")
    flow.add("first", lambda: {"text": "x" * 50_000})
    flow.add("last", lambda text: len(text), needs="first")
    with Proxy(own.port) as proxy, wakeline.connect(proxy.url) as waiting:
        run = waiting.start(flow)
        proxy.hold_replies_with = b"run.created"  # That is its first look, before any work.
        with ThreadPoolExecutor() as pool:
            result = pool.submit(run.result, 60)
            assert proxy.holding.wait(60)
            until(lambda: own.raw("PUBSUB", "SHARDCHANNELS", key(f"news:end:{run.id}")))
            client.work(flow, until_idle=True)
            own.client.config_resetstat()
            proxy.released.set()
            assert result.result() == 50_000
    assert own.client.info("stats")["total_net_output_bytes"] < 50_000


def test_an_import_does_not_say_where_the_output_is_since_a_migration_may_have_moved_it(
    server, client
):
    run = client.run(double, {"n": 2})
    with open("run.jsonl", "w") as file:
        run.export(file)
    server.client.delete(key(f"run:{run.id}"))
    with server.client.pubsub() as listener:
        listener.ssubscribe(key(f"news:end:{run.id}"))
        assert listener.get_message(timeout=60)["type"] == "ssubscribe"
        client.import_("run.jsonl")
        assert listener.get_message(timeout=60)["data"] == ""


def test_a_start_that_is_cancelled_on_its_way_leaves_the_client_working(server, monkeypatch):
    async def cancel_one_and_start_another(proxy):
        await double.start_async(0)
        proxy.hold_replies_with = b"stored"
        starting = asyncio.create_task(double.start_async(1))
        await asyncio.to_thread(proxy.holding.wait)
        starting.cancel()
        with pytest.raises(asyncio.CancelledError):
            await starting
        proxy.released.set()
        return await (await double.start_async(2)).state()

    with Proxy(server.port) as proxy:
        monkeypatch.setenv("WAKELINE_URL", proxy.url)
        assert asyncio.run(cancel_one_and_start_another(proxy)).input == {"n": 2}
