"""Operating many runs, through the command line and the API."""

import asyncio
import json
import os
import pty
import re

import pytest

import wakeline
from tests.harness.command_line import write
from tests.harness.servers import Cluster
from tests.harness.service import serve
from tests.harness.shop import settled, shop
from tests.harness.waiting import until
from wakeline import Context, Workflow

JPY = {"currency": "JPY"}
EVENTS = {"Accept": "text/event-stream"}
ALERT = """
    sources:
      alert:
        workflow: alert
        trigger: {type: dispatch_result, source_workflow_id: orders, status: failed}
      yearly: {workflow: alert, trigger: {type: cron, expression: "0 0 1 1 *"}}
"""


def start_many(workflow, count):
    async def start_all():
        async with wakeline.connect_async() as client:
            for _ in range(count // 100):
                await asyncio.gather(*(client.start(workflow) for _ in range(100)))

    asyncio.run(start_all())


def test_a_bulk_action_asks_at_a_terminal_and_needs_yes_elsewhere(cli, client):
    run = client.start(shop())
    assert "add --yes" in cli("cancel", "--all", status=2).stderr
    assert "--all" in cli("cancel", run.id, "--workflow", "orders", status=2).stderr
    assert "one value" in cli("cancel", "--all", "--key", "a", "--key", "b", status=2).stderr
    keyboard, terminal = pty.openpty()
    for answer, exit_status, status in [(b"n\n", 1, "pending"), (b"y\n", 0, "cancelled")]:
        os.write(keyboard, answer)
        assert run.id in cli("cancel", "--all", stdin=terminal, status=exit_status).stderr
        assert run.state().status == status
    os.close(keyboard)
    os.close(terminal)


def test_the_filters_choose_what_is_exported_replayed_and_migrated(cli, client):
    flow = write("flow.yaml", "{name: flow, tasks: {a: }}")
    newer = write("newer.yaml", "{name: flow, tasks: {a: , b: {needs: a}}}")
    tagged = cli.json("run", flow, "--tag", "shop=eu")["id"]
    client.run(wakeline.load(flow))
    pending = client.start(wakeline.load(flow), tags={"shop": "eu"})
    ended = ("--where", "shop=eu", "--status", "completed")
    exported = map(json.loads, cli("export", "--all", *ended).stdout.splitlines())
    assert {line["run"] for line in exported if "hash" in line} == {tagged}
    assert cli.json("replay", "--with", newer, *ended)["runs"] == 1

    migrate = ("migrate", "--all", "--where", "shop=eu", "--to", newer)
    assert (cli.json(*migrate, "--dry-run")["done"], list(pending.state().tasks)) == (1, ["a"])
    assert (cli.json(*migrate, "--yes")["done"], list(pending.state().tasks)) == (1, ["a", "b"])


def test_text_that_would_turn_a_line_round_is_escaped_in_the_terminal(cli, client):
    flow = Workflow("flow")
    flow.add("task", lambda ctx, title: ctx.log.info(title))
    client.run(flow, {"title": "a\u202eb\x1b[2J"})
    for words in (["logs", "last"], ["show", "last"], ["runs", "--group-by", "title"]):
        printed = cli(*words).stdout
        assert r"a\u202eb" in printed
        assert not {"\u202e", "\x1b"} & set(printed)


def test_an_alert_has_the_error_and_a_schedule_is_backfilled(cli, client):
    write("workflow.yaml", ALERT)
    api = serve(cli, write("alert.yaml", "{name: alert, tasks: {a: }}"))
    until(lambda: len(api.get("sources").json()["items"]) == 2)
    client.run(shop(), JPY)
    [alert] = until(lambda: client.runs(workflow="alert"))
    values = client.get(alert.id).state().input
    assert (values["error"]["code"], values["failed_task"]) == ("http_402", "charge")

    report = cli.json("sources", "backfill", "yearly", "--from", "2010-01-01", "--to", "2011-01-01")
    reply = api.post("sources/yearly/backfill", json={"from": "2011-01-01", "to": "2012-01-01"})
    assert (len(report["runs"]), len(reply.json()["runs"])) == (2, 1)
    until(lambda: client.count(key="yearly:*", status="completed") == 3)


def test_the_api_finds_names_and_retries_runs(cli, client):
    api = serve(cli)
    failed = client.run(shop(), JPY, key="order/17", tags={"shop": "eu"})
    client.run(shop())
    mistake = api.get("runs?staus=failed")
    assert (mistake.status_code, '"status"' in mistake.json()["detail"]) == (422, True)
    assert [row["id"] for row in api.get("runs?where=shop=eu").json()["items"]] == [failed.id]
    assert api.get("runs?error=a&error=b").status_code == 422
    assert api.get("runs?error=no+JPY&count=true").json()["count"] == 1
    groups = api.get("runs?group_by=error&status=failed").json()["items"]
    assert groups == [{"group": "http_402", "count": 1}]
    assert api.get("why?status=failed").json() == client.why(status="failed").to_json()

    named = {"workflow": "orders", "key": "order/17"}
    first, second = (api.post(f"runs/{failed.id}/retry") for _ in range(2))
    assert (first.status_code, second.status_code) == (201, 200)
    assert first.json()["id"] == second.json()["id"] == api.get("runs/-", params=named).json()["id"]
    assert api.get("runs/-?workflow=orders&key=other").status_code == 404

    assert api.post("bulk/cancel", json={"dry_run": True}).json()["runs"] == 1
    bulk = api.post("bulk/cancel?where=shop=eu")
    assert (bulk.status_code, client.get(bulk.json()["id"]).wait(60).output["done"]) == (202, 1)


def test_the_api_streams_a_tasks_values_and_its_log_and_resumes(cli, client, work, gate):
    def answer(ctx: Context):
        ctx.stream(f"attempt {ctx.attempt}")
        ctx.log.info("streamed")
        if ctx.attempt == 1:
            gate.wait()
            raise wakeline.Requeue
        ctx.stream({"last": True})

    def fields(lines, name):
        return [line.removeprefix(f"{name}: ") for line in lines if line.startswith(name)]

    flow = Workflow("flow")
    flow.add("answer", answer)
    api = serve(cli)
    work(flow)
    run = client.start(flow)
    path = f"runs/{run.id}/tasks/answer/stream"
    with api.stream("GET", path) as reply:
        lines = reply.iter_lines()
        assert 'data: "attempt 1"' in lines
        gate.set()
        rest = list(lines)
    assert fields(rest, "event") == ["attempt", "end"]
    assert fields(rest, "id") == ["1-1", "2-0", "2-1", "2-2"]
    resumed = api.get(path, headers={"Last-Event-ID": "2-1"}).text.splitlines()
    assert fields(resumed, "data") == ['{"last": true}', "{}"]
    followed = api.get(f"runs/{run.id}/logs", headers=EVENTS).text.splitlines()
    assert [json.loads(line).get("attempt") for line in fields(followed, "data")] == [1, 2, None]


@pytest.mark.slow
def test_a_bulk_retry_of_ten_thousand_that_is_killed_retries_each_once(cli, client):
    start_many(shop(), 10_000)
    client.bulk("cancel")

    # With `--again`, only the action itself keeps a batch that is begun twice from acting twice.
    command = cli.start("retry", "--all", "--unresolved", "--again", "--yes")
    bulk_id = until(lambda: re.search(r"This is run (\w+)", command.log()))[1]
    until(lambda: len(client.runs(status="pending", limit=250)) == 250)
    command.kill()
    command.wait()
    assert client.count(status="pending") < 10_000

    report = cli.json("resume", bulk_id)
    assert (report["runs"], report["done"], report["refused"]) == (10_000, 10_000, 0)
    # There are as many retries as runs, and no run is without one.
    assert client.count(status="pending") == 10_000
    assert client.count(status="cancelled", unresolved=True) == 0


@pytest.mark.slow
def test_runs_are_found_retried_and_signalled_on_a_cluster(
    sqlite_history, tmp_path, monkeypatch, work
):
    with Cluster(tmp_path / "servers") as cluster:
        monkeypatch.setenv("WAKELINE_URL", cluster.url)
        with work(shop()) as client:
            values = JPY | {"review": True}
            runs = [client.start(shop(), values, key=f"k{number}") for number in range(40)]
            until(lambda: all(map(settled, runs)))
            assert [line.text for line in runs[0].logs()] == ["declined currency='JPY'"]
            client.pause_workflow("orders")
            client.bulk("retry", error="http_402", set={"currency": "EUR"})
            assert client.count(workflow="orders", status="pending") == 40
            client.resume_workflow("orders")
            until(lambda: len(client.waiting()) == 40)
            client.bulk("signal", signal="approval", waiting_for="approval")
            assert {client.get(f"orders/k{n}").wait().status for n in range(40)} == {"completed"}
            assert client.why(status="failed", unresolved=True).runs == 0
