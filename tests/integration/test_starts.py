"""Delays, priorities, `concurrency`, `debounce` and schedules, on a real store."""

import asyncio
import os
import secrets
import threading
from datetime import UTC, datetime, timedelta

import pytest

import wakeline
from tests.harness.leftovers import leftovers
from tests.harness.waiting import until
from wakeline import ConcurrencyLimitError, InputError, Workflow
from wakeline.adapters.redis.outbox import RedisOutbox
from wakeline.application.outbox import groups
from wakeline.domain.groups import group


def waiting(name="flow", **keys):
    flow = Workflow(name, **keys)
    flow.add("hold", wait_for="go")
    return flow


def recording(name, calls, **keys):
    flow = Workflow(name, **keys)
    flow.add("note", lambda n=None: calls.append(n))
    return flow


def statuses(runs):
    return [run.state().status for run in runs]


def until_statuses(runs, *expected):
    until(lambda: statuses(runs) == list(expected))


def test_a_delayed_run_begins_at_its_time_and_not_before(client, work):
    work(flow := recording("flow", []))
    at = datetime.now(UTC) + timedelta(milliseconds=300)
    far, near = client.start(flow, delay="1h"), client.start(flow, at=at)
    assert near.wait(60).started_at >= at
    assert far.state().status == "pending"
    with pytest.raises(InputError, match="not both"):
        client.start(flow, delay=1, at=at)


def test_a_free_slot_takes_the_highest_priority_of_any_workflow(client):
    calls = []
    plain, urgent = recording("plain", calls), recording("urgent", calls, priority=7)
    for priority in (-5, 0, 3, 0, -100, 100):
        client.start(plain, {"n": priority}, priority=priority)
    client.start(urgent, {"n": 7})
    client.work(plain, urgent, concurrency=1, until_idle=True)
    assert calls == [100, 7, 3, 0, 0, -5, -100]


def test_a_high_priority_passes_a_backlog_that_is_being_worked_off(client, work, gate):
    calls = []
    flow = Workflow("flow")
    flow.add("note", lambda n: calls.append(n) or gate.wait())
    for n in range(20):
        client.start(flow, {"n": n}, priority=-1)
    work(flow, concurrency=1)
    until(lambda: calls)
    client.start(flow, {"n": "high"}, priority=1)
    gate.set()
    until(lambda: len(calls) == 21)
    assert calls == [0, "high", *range(1, 20)]


def test_a_child_has_its_parents_priority_and_a_rebuild_keeps_priorities(client):
    calls = []
    parent = Workflow("parent")
    parent.add("call", workflow=(child := recording("child", calls)))
    client.start(child, {"n": "other"}, priority=-1)
    run = client.start(parent, {"n": "child"}, priority=9)
    client.rebuild()
    client.work(parent, concurrency=1, until_idle=True)
    assert client.get(run.state().tasks["call"].child).state().priority == 9
    assert sorted(calls) == ["child", "other"]


def test_runs_wait_for_a_place_in_order_for_each_value(client, work, server):
    flow = waiting(concurrency={"limit": 1, "per": "shop"})
    runs = [client.start(flow, {"shop": shop}) for shop in ("eu", "eu", "eu", "us")]
    worker = work(flow)
    until_statuses(runs, "running", "pending", "pending", "running")
    runs[0].signal("go")
    until_statuses(runs, "completed", "running", "pending", "running")
    runs[1].cancel()
    until_statuses(runs, "completed", "cancelled", "running", "running")
    for run in runs[2:]:
        run.signal("go")
    until(lambda: not server.client.keys(f"*{os.environ['WAKELINE_NAMESPACE']}*group.*"))
    worker.close()
    until(lambda: not leftovers(server, os.environ["WAKELINE_NAMESPACE"]))


def test_a_newer_run_cancels_the_oldest(client, work):
    work(flow := waiting(concurrency={"limit": 2, "when_full": "cancel_oldest"}))
    runs = [client.start(flow) for _ in range(4)]
    until_statuses(runs, "cancelled", "cancelled", "running", "running")
    assert runs[0].history()[-1].actor == "concurrency:cancel_oldest"


def test_late_word_of_a_place_for_a_run_that_has_left_cancels_nobody(client, work, monkeypatch):
    read_standing = groups.GroupPlaces._standing  # noqa: SLF001
    held_back, may_go_on = [], threading.Event()

    async def read_and_hold_back(places, message, actor):
        standing = await read_standing(places, message, actor)
        if message.kind == "place" and not held_back:
            held_back.append(asyncio.current_task())
            await asyncio.to_thread(may_go_on.wait, 60)
        return standing

    monkeypatch.setattr(groups.GroupPlaces, "_standing", read_and_hold_back)
    monkeypatch.setattr(group, "_PROMPT_ARRIVAL", timedelta(hours=1))
    work(flow := waiting(concurrency={"limit": 1, "when_full": "cancel_oldest"}))
    older = client.start(flow)
    until(lambda: held_back)
    newer = client.start(flow)
    until_statuses([older, newer], "cancelled", "running")

    may_go_on.set()
    until(held_back[0].done)
    newer.signal("go")

    assert newer.wait(60).status == "completed"


def test_a_rejected_start_stores_nothing_and_a_repeat_needs_no_place(client):
    flow = waiting(concurrency={"limit": 1, "when_full": "reject"})
    first = client.start(flow, key="k")
    with pytest.raises(ConcurrencyLimitError, match="1 at once"):
        client.start(flow)
    assert (client.start(flow, key="k").id, client.count()) == (first.id, 1)
    first.cancel()
    second = client.start(flow)
    with pytest.raises(ConcurrencyLimitError):
        first.retry()
    assert second.state().status == "pending"


def test_retries_and_children_wait_for_a_place_too(client, work):
    flow = waiting(concurrency=1)
    parent = Workflow("parent")
    parent.add("call", workflow=flow)
    work(parent)
    (cancelled := client.start(flow)).cancel()
    holder, retry, caller = client.start(flow), cancelled.retry(), client.start(parent)
    until(lambda: client.count(workflow="flow") == 4)
    child = client.get(caller.state().tasks["call"].child)
    until_statuses([holder, retry, child], "running", "pending", "pending")
    holder.signal("go")
    until_statuses([holder, retry, child], "completed", "running", "pending")


@pytest.mark.parametrize("repair", ["rebuild", "restore"])
def test_places_and_their_order_outlive_the_loss_of_derived_data(client, work, repair, monkeypatch):
    flow = waiting(concurrency=1)
    with work(flow):
        runs = [client.start(flow) for _ in range(3)]
        until_statuses(runs, "running", "pending", "pending")
    if repair == "restore":
        client.backup("backup.gz")
        monkeypatch.setenv("WAKELINE_NAMESPACE", secrets.token_hex(4))
    with wakeline.connect() as repaired:
        repaired.restore("backup.gz", resume=True) if repair == "restore" else repaired.rebuild()
        runs = [repaired.get(run.id) for run in runs]
        work(flow)
        late = repaired.start(flow)
        runs[0].signal("go")
        until(lambda: statuses([*runs, late]).count("running") == 1 and runs[0].state().ended_at)
        assert statuses([*runs, late]).count("pending") == 2


def test_starts_within_the_period_give_one_run_with_the_last_input(client):
    flow = waiting(debounce={"period": "1h", "per": "page"})
    runs = [client.start(flow, {"page": page, "n": n}) for n, page in enumerate("aaba")]
    assert runs[0].id == runs[1].id == runs[3].id != runs[2].id
    assert runs[0].state().input == {"page": "a", "n": 3}
    runs[0].cancel()
    assert client.start(flow, {"page": "a"}).id != runs[0].id
    for options in ({"key": "k"}, {"delay": 5}):
        with pytest.raises(InputError, match='has "debounce"'):
            client.start(flow, **options)


def test_a_start_after_the_period_gives_another_run(client, work):
    calls = []
    work(flow := recording("flow", calls, debounce="50ms", concurrency=1))
    for n in (1, 2):
        assert client.start(flow, {"n": n}).wait(60).status == "completed"
    assert calls == [1, 2]


def test_a_schedule_in_code_fires_and_goes_with_the_release_that_drops_it(client, work):
    ticks = []

    def tick(fire_time: datetime):
        ticks.append(fire_time)

    with work(wakeline.job(schedule="* * * * * *", version=1)(tick)):
        until(lambda: ticks)
        assert [source.name for source in client.sources()] == ["tick"]
    work(wakeline.job(version=2)(tick))
    until(lambda: not client.sources())


def test_a_schedule_whose_ticks_could_start_no_run_is_refused(client):
    job = wakeline.job(name="job", schedule="0 7 * * *")(lambda customer: None)
    with pytest.raises(InputError, match="give the other keys defaults"):
        client.work(job)


def test_a_client_manages_a_source_for_each_customer(client):
    flow = waiting(input={"required": ["customer"]})
    with pytest.raises(InputError, match="'customer' is a required"):
        client.create_source("acme", flow, schedule="0 6 * * *")
    with pytest.raises(InputError, match='either a "schedule" or a "trigger"'):
        client.create_source("acme", flow)
    client.create_source("acme", flow, schedule="0 6 * * *", input={"customer": "acme"})
    assert not client.update_source("acme", enabled=False).enabled
    changed = client.update_source("acme", schedule="0 7 * * *")
    assert (changed.enabled, changed.definition["input"]) == (False, {"customer": "acme"})
    assert client.update_source("acme", enabled=True).next_time.hour == 7
    hook = client.create_source("hook", "flow", trigger={"type": "webhook"})
    client.delete_source("acme")
    assert client.sources() == [hook]


def test_tasks_that_list_two_limits_in_either_order_all_end_within_both(client, work):
    limits = [{"name": "a", "concurrency": 1}, {"name": "b", "concurrency": 2}]
    running, peaks = [], []

    async def body():
        running.append(1)
        await asyncio.sleep(0.005)
        peaks.append(len(running))
        running.pop()

    flow = Workflow("flow")
    flow.add("forth", body, limit=limits)
    flow.add("back", body, limit=limits[::-1])
    work(flow)
    runs = [client.start(flow) for _ in range(10)]
    assert {run.wait(60).status for run in runs} == {"completed"}
    assert peaks == [1] * 20


def test_a_parameter_without_a_value_takes_the_schemas_default(client):
    flow = Workflow(
        "flow", output="both", input={"properties": {"a": {"default": 1}, "b": {"default": 2}}}
    )
    flow.add("both", lambda a, b=3: [a, b])
    assert client.run(flow).result() == [1, 3]


def test_why_names_the_run_that_holds_the_place(client):
    flow = waiting(concurrency=1)
    holder, run = client.start(flow), client.start(flow)
    assert f"behind {holder.id[:8]}" in run.why().reason
    assert run.why().next == f"wakeline why {holder.id[:8]}"


def test_a_child_whose_ancestors_hold_every_place_does_not_wait_for_ever(client, work):
    flow = Workflow("flow", concurrency=2)
    flow.add("again", workflow="flow")
    work(flow)
    assert client.start(flow).wait(60).error.code == "subworkflow_failed"
    [cancelled] = client.runs(status="cancelled")
    assert client.get(cancelled.id).history()[-1].actor == "concurrency:deadlock"


def test_a_search_sees_the_latest_input_of_a_debounced_run(client):
    flow = waiting(debounce="1h")
    for revision in (1, 2):
        client.start(flow, {"revision": revision})
    assert [client.count(where={"revision": revision}) for revision in (1, 2)] == [0, 1]


@pytest.mark.parametrize(("per", "cure"), [("pgae", 'Did you mean "page"'), ("{{page}}", "write")])
def test_a_per_that_would_tell_no_runs_apart_is_refused(per, cure):
    with pytest.raises(InputError, match=cure):
        wakeline.job(name="job", debounce={"period": 1, "per": per})(lambda page: None).start(1)


def test_a_time_without_a_zone_is_refused(client):
    with pytest.raises(InputError, match="no time zone"):
        client.start(waiting(), at=datetime(2030, 1, 1))


def test_a_run_whose_end_a_fail_over_took_back_during_a_delivery_keeps_its_turn(
    wakeline_harness, monkeypatch
):
    flow = waiting(concurrency=1)
    first = wakeline_harness.start(flow)
    answers = [groups._Standing("gone")]  # noqa: SLF001  # What the old primary had.
    read = groups._standing_in  # noqa: SLF001
    monkeypatch.setattr(groups, "_standing_in", lambda *of: answers.pop() if answers else read(*of))
    monkeypatch.setattr(RedisOutbox, "disruptions", property(lambda _: -len(answers)))

    second = wakeline_harness.start(flow)
    first.cancel()
    wakeline_harness.skip(0)

    assert second.state().status == "running"


def test_a_run_that_seemed_gone_across_a_fail_over_still_gets_its_place(client, work, monkeypatch):
    # As when its creation was lost, and is being repeated just while its message is delivered.
    answers = [groups._Standing("gone")] * 2  # noqa: SLF001
    read = groups._standing_in  # noqa: SLF001
    monkeypatch.setattr(groups, "_standing_in", lambda *of: answers.pop() if answers else read(*of))
    monkeypatch.setattr(RedisOutbox, "disruptions", property(lambda _: len(answers) < 2))

    run = client.start(flow := recording("flow", [], concurrency=1))
    assert not answers
    work(flow)

    assert run.wait(20).status == "completed"
