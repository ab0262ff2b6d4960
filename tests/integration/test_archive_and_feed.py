import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from itertools import islice
from pathlib import Path

import pytest

from tests.harness.command_line import ROOT
from tests.harness.waiting import until
from wakeline import ArchivedError, InputError, NotFoundError, RefusedError, Workflow

child = Workflow("child")
child.add("t", lambda: {"done": True})
flow = Workflow("flow")
flow.add("call", workflow=child)


def places(events):
    return [(event.run, event.position) for event in events]


def test_an_archived_run_is_read_from_its_file_and_its_key_stays_taken(client, stored_keys):
    run = client.run(flow, {"n": 1}, key="k")
    state, fork = run.state(), run.fork(at=2)
    assert client.archive(older_than="1h", to="archive").runs == 0
    report = client.archive(older_than=0, to="archive")
    assert (report.runs, [row.id for row in client.runs()]) == (2, [fork.id])
    assert client.get(report.files[0]).state() == state
    assert client.start(flow, {"n": 1.0}, key="k").id == run.id
    with pytest.raises(RefusedError, match="another input"):
        client.start(flow, {"n": 2}, key="k")
    with pytest.raises(ArchivedError, match=report.files[0]):
        run.state()
    client.work(flow, until_idle=True)
    assert (fork.state().status, fork.verify().ok) == ("completed", True)
    assert client.import_(report.files[0]).imported == 2
    assert run.state() == state


def test_archiving_everything_empties_the_store_and_its_feed(client, server, stored_keys):
    for _ in range(3):
        client.run(flow)
    client.archive(older_than=0, to="archive")
    left = {key.partition("}:")[2]: key for key in stored_keys()}
    assert left.keys() == {
        "settings",
        "definitions",
        "workflows",
        "feed",
        "queue:flow",
        "queue:child",
    }
    assert server.client.xlen(left["feed"]) == 0


def test_what_a_subscriber_or_an_unfinished_parent_needs_is_left_and_reported(client):
    assert list(client.subscribe("slow", until_idle=True)) == []
    ended = client.run(flow)
    assert 'the subscriber "slow"' in client.archive(older_than=0, to="archive").left[ended.id]
    assert len(list(client.subscribe("slow", until_idle=True))) == 14
    pausing = Workflow("pausing", on_error="pause")
    pausing.add("call", workflow=child)
    pausing.add("after", lambda: 1 / 0, needs="call")
    parent = client.run(pausing)
    report = client.archive(older_than=0, to="archive")
    assert (report.runs, [*report.left.values()]) == (2, [f"its parent {parent.id} has not ended"])
    parent.cancel()
    client.unsubscribe("slow")
    assert client.archive(older_than=0, to="archive").runs == 2
    with pytest.raises(NotFoundError):
        client.unsubscribe("slow")


KILLED_ARCHIVE = """
import os, sys, wakeline
from wakeline.adapters.redis import maintenance, namespace
from wakeline.application.commands import archive

archive._MAX_EVENTS_PER_FILE, maintenance._MAX_RUNS_PER_SCRIPT, steps = 25, 1, [int(sys.argv[1])]

def dying(function):
    def counted(*arguments, **options):
        steps[0] -= 1
        return function(*arguments, **options) if steps[0] else os._exit(9)
    return counted

os.fsync = dying(os.fsync)
namespace.RedisNamespace.apply = dying(namespace.RedisNamespace.apply)
wakeline.connect().archive(older_than=0, to="archive")
"""


@pytest.mark.parametrize("step", [1, 2, 4, 5, 9])
def test_an_archive_that_is_killed_midway_loses_nothing(client, step):
    for _ in range(5):
        client.run(flow)
    heads = {one.run: one.head for one in client.verify()}

    def on_disk():
        return {
            one.run: one.head
            for file in Path("archive").glob("*.gz")
            for one in client.verify(file)
        }

    assert subprocess.run([sys.executable, "-c", KILLED_ARCHIVE, str(step)]).returncode == 9
    assert on_disk() | {one.run: one.head for one in client.verify()} == heads
    client.archive(older_than=0, to="archive")
    assert (on_disk(), client.runs()) == (heads, [])


def test_a_subscriber_misses_nothing_wherever_it_stops(client):
    for _ in range(3):
        client.run(flow)
    every = places(event for row in client.runs() for event in client.get(row.id).history())
    seen = []
    while True:
        with closing(client.subscribe("report", until_idle=True)) as events:
            if not (some := places(islice(events, 9))):
                break
        seen += some
    first_seen = list(dict.fromkeys(seen))
    assert sorted(first_seen, key=lambda place: place[0]) == sorted(every)
    client.rebuild()
    assert sorted(places(client.subscribe("report", until_idle=True))) == sorted(every)


def test_a_subscriber_waits_for_new_events_of_its_types(client):
    events = client.subscribe("live", ["run.c*"])
    run = client.start(flow)
    assert next(events).type == "run.created"
    run.cancel()
    assert next(events).type == "run.cancelled"
    with pytest.raises(InputError, match=r'Did you mean "task\.failed"'):
        client.subscribe("live", "task.faild")


def test_tail_prints_recent_events_and_then_new_ones(client, cli):
    run = client.start(flow)
    tail = cli.start("tail", "--json")
    assert json.loads(tail.stdout.readline()) == run.history()[0].to_json()
    run.cancel()
    assert json.loads(tail.stdout.readline())["type"] == "task.skipped"
    assert len(cli.lines("tail", "--all", "--until-idle", "--type", "run.*")) == 2


def test_the_example_projection_survives_a_restart(client):
    failing = Workflow("failing")
    failing.add("t", lambda: 1 / 0, retry={"attempts": 2, "delay": 0})
    service = [sys.executable, ROOT / "examples/sqlite_projection.py", "runs.db"]

    def rows():
        with closing(sqlite3.connect("runs.db")) as db:
            query = "SELECT workflow, last_event, failed_attempts FROM runs"
            return (
                db.execute(query).fetchall()
                if db.execute("SELECT * FROM sqlite_master").fetchall()
                else []
            )

    runs = [client.start(failing) for _ in range(100)]
    client.work(failing, until_idle=True)
    with subprocess.Popen(service) as first:
        until(rows)
        first.kill()
    runs.append(client.run(failing))
    subprocess.run([*service, "--until-idle"], check=True)
    assert rows() == [("failing", "run.failed", 2)] * len(runs)
