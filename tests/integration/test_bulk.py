"""Retries that are asked for twice, and actions on many runs."""

import asyncio
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import wakeline
from tests.harness.retention import parent_of, retention, text_in_redis
from tests.harness.shop import settled, shop
from tests.harness.waiting import until
from wakeline import Workflow
from wakeline.application.bulk import batches
from wakeline.application.bulk.workflow import bulk_plan

JPY = {"currency": "JPY"}
REVIEW = {"review": True}


def waiting_runs(client, work, count, **options):
    runs = [client.start(shop(), REVIEW, **options) for _ in range(count)]
    worker = work(shop())
    until(lambda: all(map(settled, runs)))
    worker.close()
    return runs


def test_many_callers_at_once_get_one_retry(client):
    failed = client.run(shop(), JPY)

    def retry(_):
        with wakeline.connect() as own:
            return own.get(failed.id).retry().id

    with ThreadPoolExecutor(6) as pool:
        [retried] = set(pool.map(retry, range(6)))
    assert (failed.state().retried_as, retried[:4]) == (retried, failed.id[:4])
    assert failed.state(at=failed.state().position).retried_as is None
    assert client.count() == 2


def test_another_retry_needs_other_values_another_definition_a_failure_or_again(client):
    failed = client.run(shop(), JPY)
    first = failed.retry()
    client.work(shop(), until_idle=True)
    second = failed.retry()
    assert (first.state().status, first.retry().id) == ("failed", second.id)

    others = [failed.retry(set={"currency": "EUR"}), failed.retry(workflow=shop(version=2))]
    client.work(shop(declines=()), until_idle=True)
    assert failed.retry(set={"currency": "EUR"}).id == others[0].id
    forced = failed.retry(again=True)
    assert len({run.id for run in (first, second, *others, forced)}) == 5
    assert second.state().output["charged"] == others[0].state().output["charged"]
    assert client.runs(status="failed", unresolved=True) == []


def test_a_key_leads_to_the_latest_retry_and_a_repeated_start_to_the_first_run(sqlite_history):
    retention(hot="0s")
    with wakeline.connect() as client:
        failed = client.run(shop(), JPY, key="order-17")
        retried = client.get("orders/order-17").retry()
        assert client.get("orders/order-17").retry().id == retried.id
        client.work(shop(declines=()), until_idle=True)
        client.retain()
        assert client.get("orders/order-17").id == retried.id == failed.retry().id
        assert client.start(shop(), JPY, key="order-17").id == failed.id
        client.erase(retried.id, reason="asked")
        assert failed.retry().id not in (failed.id, retried.id)


def test_a_bulk_retry_records_who_asked_and_leaves_children_to_their_parents(client):
    client.run(parent_of(shop()), JPY)
    alone = client.run(shop(), JPY)
    client.run(shop())
    with wakeline.connect(actor="ann") as ann:
        bulk = ann.bulk("retry", error="http_402", set={"currency": "EUR"})
        assert (bulk.state().output["done"], bulk.history()[0].actor) == (2, "ann")
    repeated = client.bulk("retry", error="http_402", set={"currency": "EUR"}).state().output
    assert (client.get(bulk.id).state().output["unchanged"], repeated["unchanged"]) == (0, 2)
    assert client.get(alone.state().retried_as).history()[0].actor == "ann"
    assert Counter(row.workflow for row in client.runs(status="pending")) == {
        "parent": 1,
        "orders": 1,
    }


def test_each_action_reaches_the_runs_that_match_and_no_other(client, work):
    runs = waiting_runs(client, work, 3, tags={"shop": "eu"})
    [other] = waiting_runs(client, work, 1)
    position = other.state().position
    newer = shop(version=2)
    newer.add("last", wait_for="last", needs="review")

    def after(action, **options):
        assert client.bulk(action, where={"shop": "eu"}, **options).state().output["done"] == 3
        return {(run.state().status, run.state().tasks["review"].status) for run in runs}

    assert after("pause") == {("paused", "running")}
    assert after("migrate", to=newer) == {("paused", "running")}
    assert after("resume") == {("running", "running")}
    assert after("signal", signal="approval", payload={"ok": 1}) == {("running", "completed")}
    assert client.count(version=2, waiting_for="last") == 3
    assert after("cancel") == {("cancelled", "completed")}
    assert other.state().position == position


def test_a_run_that_refuses_is_reported_and_holds_up_no_other(client, work):
    [waiting] = waiting_runs(client, work, 1)
    pending = client.start(shop())
    other = Workflow("orders")
    other.add("only", sleep=1)
    report = client.bulk("migrate", to=other).state().output
    assert (report["done"], report["refused"], list(pending.state().tasks)) == (1, 1, ["only"])
    assert '"charge" has completed, but' in report["reasons"][waiting.id]


def test_a_bulk_erase_stores_ids_and_never_its_filter(client, server):
    erased = client.run(shop(), JPY | {"customer": "ada@example.test"})
    bulk = client.bulk("erase", where={"customer": "ada@example.test"}, reason="request 7")
    assert erased.id in str(bulk.state().input)
    assert "ada@" not in text_in_redis(server)
    with pytest.raises(wakeline.ErasedError, match="request 7"):
        erased.state()


def test_a_batch_that_is_begun_again_repeats_nothing(client, work, monkeypatch):
    failed = client.run(shop(), JPY)
    [waiting] = waiting_runs(client, work, 1)
    act_on_all = batches.BatchBody._act_on_all  # noqa: SLF001 (the fault is injected here)

    def fail_after_acting(meanwhile):
        async def act_and_fail(body, batch, context):
            await act_on_all(body, batch, context)
            if context.attempt == 1:
                await asyncio.to_thread(meanwhile)
                raise wakeline.StoreError("the reply was lost")

        monkeypatch.setattr(batches.BatchBody, "_act_on_all", act_and_fail)

    with wakeline.connect(actor="ann") as ann:
        fail_after_acting(lambda: client.get(failed.state().retried_as).cancel())
        ann.bulk("retry", again=True, status="failed")
        assert client.count(where=JPY) == 2
        fail_after_acting(waiting.resume)
        assert ann.bulk("pause").state().tasks["act[0]"].attempts == 2
        assert waiting.state().status == "running"


def test_a_paced_action_shows_progress_and_can_be_cancelled_and_taken_up(client):
    runs = [client.start(shop()) for _ in range(3)]
    with wakeline.connect() as own, ThreadPoolExecutor() as pool:
        acting = pool.submit(own.bulk, "cancel", rate="1/hour")
        bulk = client.get(until(lambda: client.runs(workflow="wakeline.bulk"))[0].id)

        def progress():
            task = bulk.state().tasks.get("act[0]")
            return task and task.progress

        until(lambda: progress() == wakeline.Progress(1, 3))
        bulk.cancel()
        assert acting.result().state().status == "cancelled"
    assert [run.state().status for run in runs] == ["cancelled", "pending", "pending"]


def test_a_paced_action_stops_soon_when_it_is_paused(client):
    for _ in range(30):
        client.start(shop())
    with wakeline.connect() as own, ThreadPoolExecutor() as pool:
        acting = pool.submit(own.bulk, "cancel", rate="2/s")
        until(lambda: client.count(status="cancelled"))
        client.get(client.runs(workflow="wakeline.bulk")[0].id).pause()
        assert acting.result().state().status == "paused"
    assert client.count(status="cancelled") < 30


@pytest.mark.parametrize(
    ("action", "options", "message"),
    [
        ("retyr", {}, 'Did you mean "retry"'),
        ("cancel", {"again": True}, 'takes no "again"'),
        ("erase", {}, 'needs "reason"'),
        ("pause", {"rate": "fast"}, "is not a rate"),
        ("cancel", {"workflow": ""}, "takes text"),
        ("cancel", {"workflow": []}, "Leave it out to act on all"),
        ("cancel", {"key": None}, "Leave it out to act on all"),
        ("cancel", {"where": ["total>=9"]}, "only for equality"),
        ("cancel", {"tags": {"shop": "eu"}}, 'Did you mean "where"'),
        ("migrate", {"to": shop(), "workflow": "other"}, "the filter leaves out"),
    ],
)
def test_a_bad_request_starts_nothing(client, action, options, message):
    with pytest.raises(wakeline.InputError, match=message):
        client.bulk(action, **options)
    assert client.runs() == []


def test_the_built_in_workflow_keeps_the_digest_that_stored_actions_pin():
    assert bulk_plan().digest[:16] == "b29387e52621da93"
