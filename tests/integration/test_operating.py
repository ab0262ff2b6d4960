"""Pausing a workflow, overriding a limit, backfilling a schedule, migrating, and approvals."""

import threading
from datetime import UTC, datetime, timedelta

import pytest
from pydantic import BaseModel, Field, SecretStr

import wakeline
from tests.harness.command_line import write
from tests.harness.retention import retention, text_in_redis
from tests.harness.shop import settled, shop
from tests.harness.waiting import until
from wakeline import Workflow
from wakeline.application.paused_workflows import PausedWorkflows

NIGHTLY = """
    sources:
      nightly: {workflow: orders, max_active: 2, trigger: {type: cron, expression: "0 0 1 1 *"}}
      unused: {workflow: orders, enabled: false, trigger: {type: cron, expression: "@daily"}}
"""


class Approval(BaseModel):
    approved: bool
    pin: SecretStr = Field(min_length=12)


@pytest.mark.parametrize("hears_of_it", [True, False])
def test_no_task_of_a_paused_workflow_begins_until_it_is_resumed(
    client, work, gate, monkeypatch, hears_of_it
):
    flow = Workflow("flow")
    flow.add("first", lambda: gate.wait())
    flow.add("second", lambda: "done", needs="first")
    work(flow, other := shop())
    under_way = client.start(flow)
    until(lambda: under_way.state().tasks["first"].status == "running")

    async def hear_nothing(view):
        return view.names

    with monkeypatch.context() as patch:
        if not hears_of_it:
            patch.setattr(PausedWorkflows, "refresh", hear_nothing)
        client.pause_workflow("flow")
        accepted = client.start(flow)
        gate.set()
        until(lambda: under_way.state().tasks["first"].status == "completed")
        assert client.start(other).wait().status == "completed"
    assert (accepted.state().status, under_way.state().tasks["second"].status) == (
        "pending",
        "enqueued",
    )
    assert 'the workflow "flow" is paused' in accepted.why().reason
    assert under_way.why("second").next == "wakeline workflows resume flow"
    client.work(flow, until_idle=True)

    client.resume_workflow("flow")
    assert [run.wait().status for run in (under_way, accepted)] == ["completed"] * 2
    with pytest.raises(wakeline.NotFoundError, match='Did you mean "flow"'):
        client.pause_workflow("flwo")


@pytest.mark.parametrize("per", [None, "shop"])
def test_a_limit_shows_its_holders_and_waiters_and_obeys_an_override(client, work, per):
    releases = threading.Semaphore(0)
    flow = Workflow("flow")
    limit = {"name": "bank", "concurrency": 1, "per": per}
    flow.add("each", lambda: releases.acquire(), for_each="items", limit=limit)
    work(flow)
    run = client.start(flow, {"items": [0] * 5, "shop": "eu"})

    def use():
        return [
            (one.concurrency, one.overridden, one.holding, one.waiting) for one in client.limits()
        ]

    try:
        until(lambda: use() == [(1, False, 1, 4)])
        [state] = client.limits()
        assert {(one.run, one.task[:4]) for one in state.holders + state.waiters} == {
            (run.id, "each")
        }
        client.set_limit("bank", concurrency=3)
        client.set_limit("bank", rate="1000/s")
        until(lambda: use() == [(3, True, 3, 2)])
        client.reset_limit("bank")
        releases.release()
        until(lambda: use() == [(1, False, 2, 2)])
    finally:
        releases.release(5)
    assert run.wait().status == "completed"
    with pytest.raises(wakeline.NotFoundError, match='Did you mean "bank"'):
        client.set_limit("bnak", concurrency=2)
    with pytest.raises(wakeline.InputError, match="a concurrency, a rate or both"):
        client.set_limit("bank")


def test_a_pause_and_an_override_outlive_a_rebuild_and_a_backup(client):
    flow = Workflow("flow")
    flow.add("task", lambda: None, limit={"name": "bank", "rate": "1/s"})
    run = client.start(flow)
    client.pause_workflow("flow")
    client.set_limit("bank", rate="5/min")
    client.rebuild()
    client.backup("all.backup")
    with wakeline.connect(namespace=run.id) as restored:
        restored.restore("all.backup", resume=True)
        assert [limit.rate for limit in restored.limits()] == ["5/min"]
        assert "is paused" in restored.get(run.id).why().reason


def test_a_backfill_runs_each_past_time_once_under_max_active(sqlite_history, work):
    write("workflow.yaml", NIGHTLY)
    retention(hot="0s", keys="0s")
    with wakeline.connect() as client:
        client.work(shop(), until_idle=True)
        report = client.backfill("nightly", "2010-01-01", "2014-01-01")
        assert (report.ticks, len(report.runs), client.count()) == (5, 5, 2)
        assert client.backfill("nightly", "2013-06-01", "2014-06-01").runs == []

        worker = work(shop())
        until(lambda: client.count(status="completed") == 5)
        worker.close()
        client.retain()
        assert len(client.backfill("nightly", "2009-01-01", "2014-01-01").runs) == 1
        assert client.get("orders/nightly:cron:2012-01-01T00:00:00+00:00").id == report.runs[2]

        tomorrow = datetime.now(UTC) + timedelta(days=1)
        assert client.backfill("nightly", tomorrow, tomorrow + timedelta(days=800)).ticks == 0
        with pytest.raises(wakeline.InputError, match="Swap the times"):
            client.backfill("nightly", "now", "2d")
        with pytest.raises(wakeline.RefusedError, match="is disabled"):
            client.backfill("unused", "2d", "now")


def test_a_run_that_waits_for_a_pinned_version_goes_on_once_it_is_migrated(client, work):
    run = client.start(shop(version=1, pinned=True))
    newer = shop(version=2)
    newer.add("receipt", lambda: "sent", needs="charge")
    work(newer)
    until(lambda: "which is pinned" in run.why().reason)

    assert run.migrate(newer, dry_run=True).added == ["receipt"]
    assert run.state().position == 1
    run.migrate("orders")
    assert run.wait().tasks["receipt"].result == "sent"
    assert "receipt" not in run.state(at=1).tasks
    assert run.verify().ok
    assert run.replay().ok
    assert run.fork(from_task="receipt").wait().tasks["receipt"].result == "sent"
    with open("run.jsonl", "w") as file:
        run.export(file)
    with wakeline.connect(namespace=run.id) as other:
        other.import_("run.jsonl")
        assert other.get(run.id).state() == run.state()


def test_an_approval_is_listed_checked_sealed_and_answered_by_key(server, work, monkeypatch):
    monkeypatch.setenv("WAKELINE_SECRET_KEY", "k" * 42 + "A")
    flow = Workflow("refunds")
    ask = {"signal": "approval", "schema": Approval, "prompt": "Refund {{total}}?"}
    flow.add("review", wait_for=ask, timeout="1d")
    client = work(flow)
    run = client.start(flow, {"total": 40}, key="r-1")
    until(lambda: settled(run))

    [wait] = client.waiting(waiting_for="approval")
    assert (wait.run, wait.key, wait.prompt) == (run.id, "r-1", "Refund 40?")
    assert wait.deadline - wait.since == timedelta(days=1)
    with pytest.raises(wakeline.InputError, match="pin") as refusal:
        run.signal("approval", {"approved": True, "pin": "short"})
    assert "'short'" not in str(refusal.value)
    client.bulk("signal", signal="approval", payload={"approved": True, "pin": "open sesame now"})
    assert (client.get("refunds/r-1").wait().status, client.waiting()) == ("completed", [])
    assert "sesame" not in text_in_redis(server)
