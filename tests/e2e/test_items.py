"""Items and triggers at work."""

import json
import os
import shutil
import subprocess
import sys
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import anyio
import pytest

import wakeline
from tests.harness.command_line import ROOT, lines_of, write
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline import DeniedError, NotFoundError, StatementError
from wakeline.application.queries.search import RunSearch

LIMIT = 'before update where count(select where status = "ready") > 3 deny "full"'
FLOW = "{name: flow, tasks: {t: {run: 'test -z $CTX_fail'}}}"


def configure(*triggers, name="workflow.yaml"):
    return write(name, json.dumps({"triggers": triggers}))


def make(client, title, **fields):
    return client.create_item(title=title, **fields).changed[0]


def statuses(client):
    return {row["title"]: row["status"] for row in client.exec("select").rows}


@pytest.fixture
def board():
    shutil.copytree(ROOT / "examples/board", ".", dirs_exist_ok=True)
    with wakeline.connect(actor="reporter") as client:
        yield client


def test_the_example_limits_work_in_progress_and_assigns_urgent_items(board):
    for title in "ABC":
        make(board, title, priority=1)
    outcome = board.exec('update where assignee = "reporter" set status="In Progress"')
    assert (len(outcome.changed), outcome.denied) == (2, ["two items in progress are enough"])


def test_the_example_brings_a_recurring_item_back_and_notes_reviews(board):
    item = make(board, "Water $(the) plants", recurrence="daily")
    board.update_item(item, status="review")
    assert lines_of("reviews.log") == ["Water $(the) plants"]
    done = board.update_item(item, status="done").events[0].time
    [again] = board.exec('select due where status = "backlog"').rows
    assert again == {"due": str(done.date() + timedelta(days=1))}


def test_the_example_completes_epics_spreads_cancellations_and_cleans_up(board):
    first, second, doomed = (make(board, title) for title in ("first", "second", "doomed"))
    epic = make(board, "epic", type="epic", dependsOn=[first, second])
    make(board, "next", dependsOn=[make(board, "after", dependsOn=[doomed])])
    assert board.update_item(epic, status="done").denied == ["open dependencies"]
    board.delete_item(second)
    board.update_item(first, status="done")
    board.update_item(doomed, status="cancelled")
    ended = {"epic": "done", "first": "done"} | dict.fromkeys(
        ["doomed", "after", "next"], "cancelled"
    )
    assert statuses(board) == ended
    cause = board.item_history(epic)[-1].data["cause"]
    assert (cause["trigger"], cause["depth"]) == ("an epic completes with its last item", 1)


def test_the_example_deploys_a_release_and_files_a_bug_when_that_fails(board, cli):
    for title in ("v1", "broken"):
        outcome = board.update_item(make(board, title, tags=["release"]), status="done")
        assert "will be tried again" in outcome.warnings[0]  # No worker has registered it yet.
    cli("worker", "--until-idle")
    board.rebuild()
    cli("worker", "--until-idle")
    [failed] = board.exec('select runs where status = "failed" and input.title = "broken"').rows
    assert [board.get(row.id).state().output for row in board.runs(status="completed")] == [
        "deployed v1"
    ]
    assert board.exec('select title where type = "bug"').rows == [
        {"title": f"Run {failed['id']} failed"}
    ]


def test_the_examples_sweep_runs_once_an_interval_however_many_workers_there_are(board, cli):
    quick = Path("workflow.yaml").read_text().replace("1hour", "1sec").replace("7day", "1sec")
    write("workflow.yaml", quick)
    make(board, "stale", status="in progress")
    workers = [cli.start("worker") for _ in range(3)]
    until(lambda: all("worker started" in one.log() for one in workers))
    until(lambda: statuses(board) == {"stale": "backlog"})
    events = board.subscribe("test", "trigger.ticked")
    times = [next(events).time for _ in range(4)]
    assert all(later - earlier >= timedelta(seconds=1) for earlier, later in pairwise(times))


RACER = """
import sys, wakeline
with wakeline.connect() as client:
    print("ready", flush=True), input()
    for _ in range(15):
        if client.exec('update where title = $t set status="ready"', t=sys.argv[1]).changed:
            client.exec('update where title = $t set status="done"', t=sys.argv[1])
    client.exec('update where title = $t set status="ready"', t=sys.argv[1])
"""


@pytest.mark.slow
def test_eight_racing_processes_never_pass_a_limit(client):
    for number in range(8):
        make(client, str(number))
    configure(LIMIT)
    racers = [
        subprocess.Popen([sys.executable, "-c", RACER, str(n)], stdin=-1, stdout=-1)
        for n in range(8)
    ]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.write(b"\n")
        racer.stdin.flush()
    assert [(racer.communicate(), racer.returncode)[1] for racer in racers] == [0] * 8
    ready, most = set(), 0
    for event in client.subscribe("test", "item.updated", until_idle=True):
        (ready.add if event.data["fields"].get("status") == "ready" else ready.discard)(event.task)
        most = max(most, len(ready))
    assert most == 3


KILLED = """
import os, sys, wakeline
from wakeline.adapters.redis.event_store import RedisEventStore
commit, steps = RedisEventStore.commit, [int(sys.argv[1])]

def step():
    steps[0] -= 1
    steps[0] or os._exit(9)

async def dying(log, partition, commits):
    writes = any(one.events for one in commits)
    writes and step()
    receipts = await commit(log, partition, commits)
    writes and step()
    return receipts

RedisEventStore.commit = dying
wakeline.connect().exec('create title="root"')
"""


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_kill_leaves_all_of_a_cascade_or_none_and_its_start_happens_once(client, cli, step):
    configure(
        'after create where points < 5 create title="more" points=new.points + 1',
        'after create where points = 5 start("flow")',
    )
    cli("worker", write("flow.yaml", FLOW), "--until-idle")
    assert subprocess.run([sys.executable, "-c", KILLED, str(step)]).returncode == 9
    cli("worker", "flow.yaml", "--until-idle")
    assert (len(client.exec("select").rows), len(client.runs())) == (
        (0, 0) if step == 1 else (6, 1)
    )


def test_a_client_with_no_triggers_meets_the_recorded_ones_but_runs_no_command(client, cli):
    file = configure(
        'before delete deny "never"', 'after create run("echo ran >> log")', name="team.yaml"
    )
    cli("worker", "--config", file, "--until-idle")
    item = make(client, "A")
    assert (client.delete_item(item).denied, lines_of("log")) == (["never"], [])
    cli("worker", "--config", file, "--until-idle")
    assert lines_of("log") == ["ran"]
    configure()
    assert cli.json("exec", "delete where points = 0") == {"changed": [item], "denied": []}
    created, denied, deleted = client.item_history(item.lower())
    assert denied.type == "item.denied"
    assert created.data["triggers"] == denied.data["triggers"] != deleted.data["triggers"]


def test_triggers_guard_starts_forks_and_steering_but_not_the_engine():
    flow = wakeline.load(write("flow.yaml", FLOW))
    configure(
        'before create run where new.input.amount > 5000 and user() != "finance" deny "too large"',
        'before update run where new.status in ["cancelled", "completed"] deny "let it finish"',
    )
    with wakeline.connect() as client, wakeline.connect(actor="finance") as finance:
        run = client.start(flow, {"amount": 5000})
        for refused in (
            run.cancel,
            lambda: run.fork(1, set={"amount": 6000}),
            lambda: client.start(flow, {"amount": 5000.5}),
            lambda: client.start(flow, {"amount": "9000"}),
        ):
            with pytest.raises(DeniedError):
                refused()
        assert finance.run(flow, {"amount": 9000}).state().status == "completed"
        assert len(list(client.subscribe("test", "trigger.denied", until_idle=True))) == 4


def test_a_chain_through_runs_stops_at_depth_eight(cli, client):
    configure('after update run where new.status = "completed" start("flow")')
    cli("start", write("flow.yaml", FLOW))
    cli("worker", "flow.yaml", "--until-idle")
    assert len(client.runs(status="completed")) == len(client.runs()) == 9


def test_a_worker_is_not_idle_between_two_runs_of_a_chain(monkeypatch):
    count_active = RunSearch.count_active

    async def count_once_none_is_active(search, workflow):
        while await count_active(search, workflow):
            await anyio.sleep(0.001)
        return 0

    monkeypatch.setattr(RunSearch, "count_active", count_once_none_is_active)
    configure('after update run where new.status = "completed" start("flow")')
    flow = wakeline.load(write("flow.yaml", "{name: flow, tasks: {t: {sleep: 100ms}}}"))
    with wakeline.connect() as client:
        client.start(flow)
        client.work(flow, until_idle=True)
        assert len(client.runs(status="completed")) == len(client.runs()) == 9


def test_a_cascade_stops_at_ten_thousand_writes():
    with wakeline.connect(config=configure(*['after create create title="x"'] * 4)) as client:
        outcome = client.exec('create title="root"')
        assert "a cascade stopped at 10,000 writes" in outcome.warnings
        assert sum(event.type == "item.created" for event in outcome.events) == 10_001


def test_a_command_that_outlasts_its_limit_is_killed_and_stops_nothing(monkeypatch):
    monkeypatch.setattr("wakeline.application.commands.effects.COMMAND_TIMEOUT_SECONDS", 0.2)
    with wakeline.connect(
        config=configure('after create run("sleep 600")', 'after create run("touch next")')
    ) as client:
        [warning] = client.create_item(title="A").warnings
    assert ("was killed after" in warning, Path("next").exists()) == (True, True)


def test_one_bad_trigger_stops_start_up_and_is_named(cli):
    write(
        "workflow.yaml",
        'triggers:\n- before delete deny "x"\n'
        '- {description: limit, ruki: before create where pionts > 1 deny "x"}',
    )
    for words in (["validate", "workflow.yaml"], ["worker"], ["serve"], ["exec", "select"]):
        assert 'workflow.yaml:3: trigger "limit", line 1, column 21' in cli(*words, status=2).stderr
    with pytest.raises(StatementError):
        wakeline.connect()


def test_the_command_line_checks_previews_pipes_and_reads_the_past(cli, client):
    write(
        "workflow.yaml",
        "statuses: [Open, toDo]\ntriggers: ['after create update where id = new.id set points=1']",
    )
    assert cli.json("exec", "--check", 'select where status = "to do";') == {"valid": True}
    assert len(cli.json("exec", "--dry-run", 'create title="no"')["events"]) == 3
    [item] = cli.json("exec", "-", "--set", "t=a; b", input="create title=$t")["changed"]
    assert cli.lines("exec", "select status, points", "--at", 2) == [
        {"status": "open", "points": 0}
    ]
    assert 'trigger "#1" at depth 1, after position 2' in cli("history", item).stdout
    assert cli.json("exec", "create points=1", status=1) == {
        "changed": [],
        "denied": ["title is required"],
    }
    cli("exec", 'select title, points | run("echo \\"$2 $1\\" > piped")')
    assert lines_of("piped") == ["1 a; b"]
    assert "\x1b]52;c;YTsgYg==\x07" in cli("exec", "select title | clipboard()").stderr
    with pytest.raises(StatementError, match="only on the command line"):
        client.exec('select title | run("true")')


def test_typed_calls_are_checked_as_statements_are(client):
    item = make(client, " A ", due=date(2031, 1, 2), tags=["b", "a"], type="Feature")
    assert client.exec("select title, due, tags, type").rows == [
        {"title": "A", "due": "2031-01-02", "tags": ["a", "b"], "type": "story"}
    ]
    for fields in (
        {"priority": 9},
        {"colour": "red"},
        {"tags": "one"},
        {"title": 1.5},
        {"id": "x"},
    ):
        with pytest.raises(StatementError):
            client.update_item(item, **fields)
    with pytest.raises(NotFoundError):
        client.delete_item("ITEM-000000")


def test_items_are_exported_verified_and_imported_like_runs(client, cli):
    item = make(client, "A")
    client.update_item(item, points=2)
    write("all.jsonl", cli("export", "--all").stdout)
    assert cli.json("verify", item) == cli.json("verify", "all.jsonl")
    write("forged.jsonl", Path("all.jsonl").read_text().replace('"points":2', '"points":3'))
    assert cli.json("verify", "forged.jsonl", status=1)["position"] == 3
    with wakeline.connect(namespace=f"{os.environ['WAKELINE_NAMESPACE']}-other") as other:
        assert [other.import_("all.jsonl").imported for _ in range(2)] == [1, 0]
        assert other.exec("select").rows == client.exec("select").rows


def test_the_http_routes_meet_the_same_gate(cli):
    configure('before update where points > 5 deny "split it"')
    api = serve(cli)
    [item] = api.post("items", json={"title": "A", "due": "2031-01-02"}).json()["changed"]
    refused = api.patch(f"items/{item}", json={"points": 8})
    assert (refused.status_code, refused.json()["denied"]) == (409, ["split it"])
    body = {"statement": "select title where due = $due", "parameters": {"due": "2031-01-02"}}
    assert api.post("items/exec", json=body).json()["rows"] == [{"title": "A"}]
    assert (
        api.post("items/exec", json={"statement": 'select id | run("touch hit")'}).status_code
        == 422
    )
    assert api.get("items", params={"where": 'points = 0 | run("touch hit")'}).status_code == 422
    assert api.delete(f"items/{item}").status_code == 200
    assert [api.get(f"items/{item}{query}").status_code for query in ("", "?at=2")] == [404, 200]


def test_a_start_whose_input_does_not_fit_is_refused_and_holds_up_no_other(client, cli):
    configure('after create start("strict")', 'after create start("flow")')
    strict = write("strict.yaml", "{name: strict, input: {required: [absent]}, tasks: {t: }}")
    cli("worker", strict, write("flow.yaml", FLOW), "--until-idle")
    with wakeline.connect() as triggering:
        [warning] = triggering.create_item(title="A").warnings
    assert 'the input does not fit "strict"' in warning
    assert [run.workflow for run in client.runs()] == ["flow"]
