"""Events that are published, waited for, and start runs."""

import asyncio
import os
import threading

import pytest

import wakeline
from tests.harness.keys import key
from tests.harness.leftovers import leftovers
from tests.harness.waiting import until
from wakeline import InputError, Workflow
from wakeline.adapters.redis.publications import RedisWaiters
from wakeline.domain import snapshots

PAID = {"event": "paid", "match": {"order": "{{id}}"}}


def paying(**options):
    flow = Workflow("paying", output="paid")
    flow.add("paid", wait_for=PAID, **options)
    return flow


def until_waiting(*runs):
    until(lambda: all(run.state().tasks["paid"].status == "running" for run in runs))


def test_an_event_completes_every_run_that_matches_and_no_other(client, work, server):
    worker = work(flow := paying())
    runs = [client.start(flow, {"id": id}) for id in (1, 1, 2)]
    until_waiting(*runs)
    client.publish("paid", {"order": 1, "total": 40})
    assert [run.result(60) for run in runs[:2]] == [{"order": 1, "total": 40}] * 2
    assert runs[2].state().status == "running"
    runs[2].cancel()
    worker.close()
    until(lambda: not leftovers(server, os.environ["WAKELINE_NAMESPACE"]))


def test_a_wait_that_a_stalled_process_adds_after_its_end_is_removed(
    client, work, server, monkeypatch
):
    add, stalled, resumed, died = RedisWaiters.add, *(threading.Event() for _ in range(3))

    async def add_late_and_die(*arguments):
        if stalled.is_set():
            return await add(*arguments)
        stalled.set()
        await asyncio.to_thread(resumed.wait)
        await add(*arguments)
        died.set()
        raise asyncio.CancelledError

    monkeypatch.setattr(RedisWaiters, "add", add_late_and_die)
    work(flow := paying())
    run = client.start(flow, {"id": 1})
    assert stalled.wait(60)
    client.publish("paid", {"order": 1})
    run.result(60)
    until(lambda: not server.client.exists(key("agenda"), key("waiters:event.paid")))
    resumed.set()
    assert died.wait(60)
    until(lambda: not server.client.exists(key("agenda"), key("waiters:event.paid")), seconds=20)


def test_waits_that_come_late_take_the_oldest_events_in_turn(client):
    flow = Workflow("flow")
    flow.add("first", wait_for=PAID)
    flow.add("second", wait_for=PAID, needs="first")
    run = client.start(flow, {"id": 1})
    for n in range(3):
        client.publish("paid", {"order": 1, "n": n})
    client.work(flow, until_idle=True)
    assert [task.result["n"] for task in run.state().tasks.values()] == [0, 1]


def test_each_element_of_a_map_waits_for_its_own_event(client, work):
    flow = Workflow("flow", output="each")
    flow.add("each", wait_for={"event": "paid", "match": {"order": "{{item}}"}}, for_each="ids")
    work(flow)
    run = client.start(flow, {"ids": [1, 2, 2]})
    for n, order in enumerate((2, 1, 2)):
        client.publish("paid", {"order": order, "n": n})
    first, *others = [payload["n"] for payload in run.result(60)]
    assert (first, sorted(others)) == (1, [0, 2])


def test_a_publication_reaches_more_runs_than_one_page_holds(client, work):
    work(flow := paying())
    runs = [client.start(flow, {"id": 1}) for _ in range(300)]
    until_waiting(*runs)
    client.publish("paid", {"order": 1})
    until(lambda: client.count(status="completed") == 300)


def test_on_starts_one_run_for_each_event_and_key(client, work):
    seen = []

    @wakeline.job(on=["placed", "replaced"])
    def ship(id: int):
        seen.append(id)

    client.work(ship, until_idle=True)
    client.publish("placed", {"id": 1}, key="k")
    client.publish("placed", {"id": 2}, key="k")
    client.publish("placed", {"id": "not a number"})
    client.publish("replaced", {"id": 3})
    client.publish("other", {"id": 4})
    client.work(ship, until_idle=True)
    assert (sorted(seen), client.count()) == ([1, 3], 2)


def test_a_key_and_an_unread_event_outlive_a_snapshot_and_a_rebuild(client, monkeypatch):
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 5)
    run = client.start(flow := paying(), {"id": 3})
    for _ in range(2):
        for n in range(30):
            client.publish("paid", {"order": n}, key=str(n))
        client.rebuild()
    client.work(flow, until_idle=True)
    assert run.result() == {"order": 3}
    types = [event.type for event in client.subscribe("test", "event.*", until_idle=True)]
    assert (types.count("event.published"), "event.snapshot" in types) == (30, True)


def test_a_wait_goes_on_after_a_rebuild(client, work):
    with work(flow := paying()):
        until_waiting(run := client.start(flow, {"id": 1}))
    client.rebuild()
    work(flow)
    client.publish("paid", {"order": 1})
    assert run.result(60) == {"order": 1}
    assert {verdict.problem for verdict in client.verify()} == {None}


def test_an_event_from_well_before_a_run_is_not_for_it(wakeline_harness):
    wakeline_harness.client.publish("paid", {"order": 1, "n": "old"})
    wakeline_harness.skip("1m")
    run = wakeline_harness.start(paying(timeout="1h"), {"id": 1})
    assert wakeline_harness.finish(run).error.code == "timeout"


@pytest.mark.parametrize(
    ("name", "payload"), [("a b", {}), ("paid", [1]), ("paid", {"a": object()})]
)
def test_a_bad_publication_stores_nothing(client, stored_keys, name, payload):
    with pytest.raises(InputError):
        client.publish(name, payload)
    assert not [key for key in stored_keys() if "event." in key]


def test_a_retry_takes_the_event_that_came_too_late_for_its_original(wakeline_harness):
    run = wakeline_harness.start(paying(timeout="1h"), {"id": 1})
    wakeline_harness.finish(run)
    wakeline_harness.client.publish("paid", {"order": 1})
    wakeline_harness.skip("1h")
    assert run.retry().result() == {"order": 1}


def test_a_run_and_its_retry_do_not_take_the_event_that_started_it(wakeline_harness):
    flow = Workflow("flow", on="tick", output="next")
    flow.add("next", wait_for={"event": "tick"}, timeout="1h")
    wakeline_harness.serve(flow)
    wakeline_harness.client.publish("tick", {"n": 1})
    wakeline_harness.skip("2h")
    retry = wakeline_harness.client.get("last").retry()
    wakeline_harness.skip("1m")
    wakeline_harness.client.publish("tick", {"n": 2})
    assert retry.result() == {"n": 2}
