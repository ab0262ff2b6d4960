"""The history database as operators meet it: on a laptop, in a disaster, and in an upgrade."""

import re
import resource
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import wakeline
from tests.harness import release
from tests.harness.cases import with_later_fields
from tests.harness.command_line import lines_of, write
from tests.harness.databases import Postgres, SQLiteDatabase
from tests.harness.keys import key
from tests.harness.retention import echo, is_in_redis, retention
from tests.harness.servers import Cluster, Server
from tests.harness.service import serve
from tests.harness.waiting import until

ORDER = """
    name: order
    tasks:
      reserve: {run: echo $WAKELINE_RUN_ID >> reserved}
      approve: {wait_for: go, needs: reserve}
      ship: {run: echo $WAKELINE_RUN_ID >> shipped, needs: approve}
"""


@pytest.fixture(autouse=True)
def _project(_own_place):
    write("order.yaml", ORDER)
    write("flow.yaml", "{name: flow, tasks: {t: {run: echo hi}}}")
    retention(hot="0s")


def finding(cli, check, status=0):
    findings = cli.json("doctor", status=status)["checks"]
    return next(one for one in findings if one["check"] == check)


def lag_of(api):
    metrics = api.get(f"{api.root}/metrics").text
    return float(re.search(r"^wakeline_history_lag_seconds (\S+)", metrics, re.MULTILINE)[1])


def test_a_laptop_has_a_history_database_with_no_set_up(cli, monkeypatch):
    monkeypatch.delenv("WAKELINE_URL")
    database = SQLiteDatabase(Path(".wakeline/history.db"))
    runs = []

    def is_next_run_copied():
        """Try once. On a busy machine, `run` may leave its share to the next process."""
        runs.append(cli.json("run", "flow.yaml")["id"])
        return "wakeline_1_events" in database.tables() and database.events(runs[-1])

    until(is_next_run_copied)
    rows = database.query("SELECT id, status FROM wakeline_runs ORDER BY created_at")
    assert rows == [(run, "completed") for run in runs]
    assert cli.json("show", "last")["id"] == runs[-1]
    assert finding(cli, "history")["level"] == "ok"


def test_erase_asks_first(sqlite_history, cli, client):
    run = client.run(echo(), {"text": "private"}).id
    assert "--yes" in cli("erase", run, "--reason", "asked", input="", status=2).stderr
    assert "private" in sqlite_history.text()
    cli("erase", run, "--reason", "asked", "--yes")
    assert "private" not in sqlite_history.text()
    assert "erased" in cli("verify", run).stdout


@pytest.mark.slow
def test_the_api_serves_a_moved_run_as_it_served_it_before(history, server, cli):
    with wakeline.connect(history_url="off") as plain:
        run = plain.run(echo()).id
    paths = [f"/runs/{run}{part}" for part in ("", "?at=2", "/events", "/tasks/repeat/why")]
    paths += ["/runs", "/runs?status=completed", f"/runs/{run[:8]}"]
    with closing(serve(cli, "--no-worker", "--history-url", "off")) as api:
        before = [api.get(path).raise_for_status().json() for path in paths]
    with closing(serve(cli, "--no-worker")) as api:
        until(lambda: not is_in_redis(server, run))
        assert [api.get(path).json() for path in paths] == before
        assert api.post(f"/runs/{run}/fork", json={"at": 1}).is_success
        cli("erase", run, "--reason", "asked", "--yes")
        assert "erased" in api.get(f"/runs/{run}").text


@pytest.mark.slow
def test_a_drill_destroys_redis_restores_it_and_finishes_the_unfinished_runs(
    history, own, cli, tmp_path, monkeypatch
):
    cli("retain", "--once")
    worker = cli.start("worker", "order.yaml")
    with wakeline.connect() as client:
        runs = [client.start(wakeline.load("order.yaml"), key=f"{n}") for n in range(20)]
        for run in runs[:10]:
            run.signal("go")
    at_the_end = "type = 'run.completed' OR task = 'approve' AND type = 'task.started'"
    until(lambda: history.value(f"SELECT count(*) FROM wakeline_events WHERE {at_the_end}") == 30)
    attestation = cli("attest").stdout.strip()
    worker.kill()
    own.kill()

    with Server(tmp_path / "new") as new:
        monkeypatch.setenv("WAKELINE_URL", new.url)
        assert "restore --from-history" in cli("retain", "--once", status=3).stderr
        assert "--resume" in cli("restore", "--from-history").stdout
        assert len(cli.lines("runs", "--status", "paused")) == 10
        cli("restore", "--resume")
        with wakeline.connect() as client:
            for number, run in enumerate(runs):
                again = client.start("order", key=f"{number}")
                assert again.id == run.id
                if number >= 10:
                    again.signal("go")
        cli("worker", "order.yaml", "--until-idle")
        assert len(cli.lines("runs", "--status", "completed")) == 20
        cli("verify", "--all", "--attestation", attestation)
    for log in ("reserved", "shipped"):
        assert sorted(lines_of(log)) == sorted(run.id for run in runs)


def assert_runs_go_on_until(recover, database, server, cli, api):
    """Hold an outage of the database, which has begun, to the promises."""
    with wakeline.connect() as client:
        runs = [client.start("flow") for _ in range(5)]
        assert {run.wait(60).status for run in runs} == {"completed"}
        assert {row.id for row in client.runs()} >= {run.id for run in runs}
    until(lambda: lag_of(api) > 2)
    until(lambda: "the history is not being copied" in api.process.log())
    assert all(is_in_redis(server, run.id) for run in runs)
    assert "behind" in cli("doctor", "--history-url", "off").stdout

    recover()
    until(lambda: not any(is_in_redis(server, run.id) for run in runs))
    assert database.value("SELECT count(*) FROM wakeline_runs WHERE status = 'completed'") == 6
    assert lag_of(api) == 0


def run_until_moved(cli, server):
    run = cli("start", "flow.yaml").stdout.strip()
    until(lambda: not is_in_redis(server, run))
    return run


@pytest.mark.slow
@pytest.mark.usefixtures("postgres")
def test_while_postgres_is_down_runs_go_on_and_nothing_is_dropped(server, cli, monkeypatch):
    with Postgres() as postgres:
        database = postgres.new_database()
        monkeypatch.setenv("WAKELINE_HISTORY_URL", database.url)
        with closing(serve(cli, "flow.yaml")) as api:
            moved = run_until_moved(cli, server)
            postgres.kill()
            assert "history database" in cli("show", moved, status=3).stderr
            assert api.get(f"/runs/{moved}").status_code == 503
            assert finding(cli, "history", status=1)["level"] == "problem"
            assert_runs_go_on_until(postgres.start, database, server, cli, api)


@pytest.mark.slow
def test_while_sqlite_cannot_grow_runs_go_on_and_nothing_is_dropped(sqlite_history, server, cli):
    with closing(serve(cli, "flow.yaml")) as api:

        def limit_files(size):
            resource.prlimit(api.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        run_until_moved(cli, server)
        limit_files(20_000)  # The log still has room.
        assert_runs_go_on_until(
            lambda: limit_files(resource.RLIM_INFINITY), sqlite_history, server, cli, api
        )


@pytest.mark.slow
def test_a_locked_database_holds_up_neither_a_run_nor_a_worker_that_stops(sqlite_history, cli):
    cli("run", "flow.yaml")
    with closing(sqlite3.connect(sqlite_history.path)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        worker = cli.start("worker", "flow.yaml")
        cli("wait", cli("start", "flow.yaml").stdout.strip())
        cli("run", "flow.yaml")
        worker.send_signal(signal.SIGTERM)
        assert worker.wait(20) == 0
    assert cli.json("retain", "--once")["moved"] == 2


@pytest.mark.slow
def test_every_partition_of_a_cluster_is_copied_moved_and_restored(history, tmp_path, monkeypatch):
    with Cluster(tmp_path / "servers") as cluster:
        monkeypatch.setenv("WAKELINE_URL", cluster.url)
        with wakeline.connect() as client:
            runs = [client.start(echo(), key=f"{number}").id for number in range(64)]
            client.work(echo(), until_idle=True)
            unfinished = client.start(echo()).id
            client.retain()
            assert sum(len(one.client.keys("*:run:*")) for one in cluster.servers) == 1
            rows = client.runs()
            assert {row.id for row in rows} == {*runs, unfinished}
            seen = {event.run for event in client.subscribe("new", until_idle=True)}
            assert seen == {*runs, unfinished}
            client.backup("backup")

        for source in ({"from_history": True}, {"path": "backup"}):
            for server in cluster.servers:
                server.client.flushall()
            url = "sqlite:///new.db" if "path" in source else None
            with wakeline.connect(history_url=url) as client:
                client.restore(**source, resume=True)
                assert client.runs() == rows
                assert client.start("echo", key="7").id == runs[7]
                assert all(verdict.ok for verdict in client.verify())


@pytest.mark.slow
@pytest.mark.release
def test_a_namespace_of_7793d2e_is_taken_over_while_its_workers_still_run(
    history, server, cli, client, tmp_path
):
    old = {"env": release.environment(tmp_path / "old"), "cwd": tmp_path / "old"}
    flows = [tmp_path / "flow.yaml", tmp_path / "order.yaml"]
    old_worker = cli.start("worker", *flows, **old)
    runs = [cli("start", flows[0], "--key", n, **old).stdout.strip() for n in range(3)]
    waiting = cli("start", flows[1], **old).stdout.strip()
    states = [cli.json("wait", run, **old) for run in runs]

    cli.start("worker", *flows)
    until(lambda: history.tables() and len(history.events(runs[-1])) == states[-1]["position"])
    assert "format 1" in cli.json("retain", "--once")["held_back"]
    assert finding(cli, "retention")["level"] == "warning"
    assert [cli.json("show", run, **old) for run in runs] == states
    assert server.client.hget(key("settings"), "format") == "1"

    old_worker.terminate()
    assert old_worker.wait(60) == 0
    until(lambda: not any(is_in_redis(server, run) for run in runs))
    assert "pgrade" in cli("show", runs[0], status=3, **old).stderr
    for run, state in zip(runs, states, strict=True):
        assert with_later_fields(state).items() <= cli.json("show", run).items()
    assert client.start("flow", key="0").id == runs[0]
    client.get(waiting).signal("go")
    assert client.get(waiting).wait(60).status == "completed"
    assert all(verdict.ok for verdict in client.verify())


@pytest.mark.slow
@pytest.mark.release
def test_the_archive_of_7793d2e_removes_no_run_that_has_yet_to_be_copied(
    sqlite_history, server, cli, tmp_path
):
    old = {"env": release.environment(tmp_path / "old"), "cwd": tmp_path / "old"}
    cli("retain", "--once")
    run = cli.json("run", tmp_path / "flow.yaml", **old)["id"]
    cli("archive", "--older-than", "0s", "--to", "archive", **old)
    assert is_in_redis(server, run)
