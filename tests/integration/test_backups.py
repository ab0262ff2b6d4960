"""Backups, and restoring a namespace from one or from its history database."""

import gzip
import json
import os
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

import wakeline
from tests.harness import namespace_dump
from tests.harness.cases import FIXTURES, read_json_lines, with_later_fields
from tests.harness.keys import key
from tests.harness.retention import echo, is_in_redis, parent_of, retention, waiting
from tests.harness.waiting import until
from wakeline.application.backups.restore import RestoreCommands
from wakeline.domain import snapshots

SECRET = "the webhook's secret"
SOURCES = {
    "hook": {"workflow": "echo", "trigger": {"type": "webhook", "secret": SECRET}},
    "off": {"workflow": "echo", "trigger": {"type": "manual"}, "enabled": False},
}
WORKFLOWS = (echo(), parent_of(waiting()))


@pytest.fixture(autouse=True)
def _project(_own_place, monkeypatch):
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 5)
    Path("workflow.yaml").write_text(f"sources: {json.dumps(SOURCES)}\n")
    retention(hot="0s")


def fill(client):
    """Give a namespace something of everything, and return its runs by what they are."""
    client.work(*WORKFLOWS, until_idle=True)
    runs = {name: client.run(echo(), {"text": name}, key=name) for name in ("archived", "erased")}
    client.erase(runs["erased"].id, reason="asked")
    client.archive(older_than=0, to="archive")
    runs["ended"] = client.run(echo(), key="ended")
    for number in range(12):
        client.create_item(title=f"item {number}")
    list(client.subscribe("reader", until_idle=True))
    runs["unread"] = client.run(echo())
    runs["pending"] = client.start(echo())
    runs["paused"] = client.start(waiting())
    runs["paused"].pause()
    runs["parent"] = client.start(WORKFLOWS[1])
    runs["parent"].pause()
    runs["parent"].resume()
    runs["child"] = client.get(until(lambda: runs["parent"].state().tasks["call"].child))
    client.retain()
    return {name: run.id for name, run in runs.items()}


def lose_redis(server):
    namespace_dump.delete(server.client, os.environ["WAKELINE_NAMESPACE"])


def contents(client):
    histories = {row.id: client.get(row.id).history() for row in client.runs()}
    return client.runs(), histories, client.exec("select").rows, client.exec("select", at=3).rows


def enabled_sources(cli):
    return [source["name"] for source in cli.lines("sources") if source["enabled"]]


def assert_goes_on(client, runs):
    for name in ("ended", "erased", "archived"):
        assert (
            client.start("echo", {"text": name} if name != "ended" else {}, key=name).id
            == runs[name]
        )
    with pytest.raises(wakeline.ErasedError):
        client.get(runs["erased"]).state()
    with pytest.raises(wakeline.ArchivedError, match="archive"):
        client.get(runs["archived"]).state()
    unread = {event.run for event in client.subscribe("reader", until_idle=True)}
    assert (runs["unread"] in unread, runs["ended"] in unread) == (True, False)

    client.get(runs["child"]).signal("go")
    client.work(*WORKFLOWS, until_idle=True)
    statuses = {row.id: row.status for row in client.runs()}
    assert statuses.pop(runs["paused"]) == "paused"
    assert list(statuses.values()) == ["completed"] * 5
    client.retain()
    assert all(verdict.ok for verdict in client.verify())


def test_after_redis_is_lost_the_history_restores_it_and_nothing_goes_on_until_asked(
    history, server, cli
):
    with wakeline.connect() as client:
        runs = fill(client)
        attestation = client.attest()
    lose_redis(server)

    with wakeline.connect() as client:
        report = client.restore(from_history=True)
        assert (report.runs, report.unfinished, report.sources) == (6, 4, ["hook"])
        assert set(report.active_runs) == {runs["pending"], runs["parent"], runs["child"]}
        assert len(client.runs(status="paused")) == 4
        assert (enabled_sources(cli), is_in_redis(server, runs["ended"])) == ([], False)
        with pytest.raises(wakeline.RefusedError, match="not empty"):
            client.restore(from_history=True)

        assert client.restore(resume=True).sources == enabled_sources(cli) == ["hook"]
        assert_goes_on(client, runs)
        assert all(verdict.ok for verdict in client.verify(attestation=attestation))
    assert history.value("SELECT count(*) FROM wakeline_1_set_aside") == 0


@pytest.mark.parametrize("origin", ["sqlite:///old.db", "off"])
def test_a_backup_restores_into_any_database(origin, history, server):
    with wakeline.connect(history_url=origin) as client:
        runs = fill(client)
        before = contents(client)
        attestation = None if origin == "off" else client.attest()
        assert client.backup("backup").runs == 6
    lose_redis(server)

    with wakeline.connect() as client:
        assert client.restore("backup", resume=True).runs == 6
        assert contents(client) == before
        assert_goes_on(client, runs)
        assert all(verdict.ok for verdict in client.verify(attestation=attestation))
    assert history.value("SELECT count(*) FROM wakeline_runs WHERE erased_at IS NULL") == 6


def test_a_backup_of_both_stores_restores_into_redis_alone_under_another_name(sqlite_history):
    with wakeline.connect() as client:
        runs = fill(client)
        before = contents(client)
        client.backup("backup")
    namespace = os.environ["WAKELINE_NAMESPACE"] + "-copy"
    with wakeline.connect(history_url="off", namespace=namespace) as client:
        client.restore("backup", resume=True)
        assert contents(client) == before
        assert_goes_on(client, runs)


def test_secrets_stay_out_of_a_backup_and_the_database_unless_asked_for(sqlite_history, server):
    with wakeline.connect() as client:
        client.work(echo(), until_idle=True)
        client.backup("without")
        client.backup("with", secrets=True)
    assert SECRET not in gzip.decompress(Path("without").read_bytes()).decode()
    assert SECRET not in sqlite_history.text()
    assert Path("with").stat().st_mode & 0o077 == 0
    lose_redis(server)
    with wakeline.connect(history_url="off") as client:
        client.restore("with")
    assert server.client.hvals(key("secrets")) == [SECRET]


def test_a_running_tasks_checkpoint_and_place_in_a_limit_come_back(server, work, gate):
    def body(ctx):
        if ctx.attempt == 1:
            ctx.checkpoint("half")
            gate.wait()
        return ctx.last_checkpoint

    flow = wakeline.Workflow("flow", output="long")
    flow.add("long", body, interruptions=1, limit={"name": "one", "concurrency": 1})
    Path("workflow.yaml").unlink()
    run = work(flow).start(flow)
    until(lambda: server.client.exists(key(f"checkpoints:{run.id}")))
    with wakeline.connect() as client:
        client.backup("backup")
    with wakeline.connect(namespace=os.environ["WAKELINE_NAMESPACE"] + "-copy") as client:
        client.restore("backup", resume=True)
        client.work(flow, until_idle=True, lease="1s")
        assert client.get(run.id).state().output == "half"


def test_a_backup_that_is_taken_under_load_has_every_run_that_was_started_before_it(
    sqlite_history, work
):
    client = work(parent_of(echo()))
    started, stop = [], threading.Event()

    def start_runs():
        while not stop.is_set():
            started.append(client.start(parent_of(echo())).id)

    starter = threading.Thread(target=start_runs)
    starter.start()
    try:
        until(lambda: len(started) > 100)
        earlier = list(started)
        client.backup("backup")
    finally:
        stop.set()
        starter.join()
        client.close()

    with wakeline.connect(namespace=os.environ["WAKELINE_NAMESPACE"] + "-copy") as copy:
        copy.restore("backup", resume=True)
        copy.work(parent_of(echo()), until_idle=True, lease="1s")
        rows = copy.runs()
        assert {row.id for row in rows} >= set(earlier)
        assert all(row.ended_at for row in rows)
        assert all(verdict.ok for verdict in copy.verify())


@pytest.mark.parametrize("source", [{"path": "backup"}, {"from_history": True}], ids=str)
def test_a_restore_that_was_interrupted_can_be_run_again(
    sqlite_history, server, monkeypatch, source
):
    with wakeline.connect() as client:
        runs = fill(client)
        client.backup("backup")
    lose_redis(server)
    if "path" in source:
        monkeypatch.setenv("WAKELINE_HISTORY_URL", "sqlite:///new.db")

    async def die(*_):
        raise ConnectionAbortedError

    with monkeypatch.context() as patch, wakeline.connect() as client:
        patch.setattr(RestoreCommands, "_finish", die)
        with pytest.raises(ConnectionAbortedError):
            client.restore(**source)
        with pytest.raises(wakeline.StoreError, match="has not finished"):
            client.retain()
    with wakeline.connect() as client:
        client.restore(**source)
        client.restore(resume=True)
        assert_goes_on(client, runs)


@pytest.mark.parametrize("source", ["backup", "history.sql"])
def test_the_stored_backup_and_database_of_format_2_restore_whole(source, own, sqlite_history):
    stored = FIXTURES / "format-2-history"
    with wakeline.connect(namespace="default") as client:
        if source == "backup":
            client.restore(stored / source, resume=True)
        else:
            with closing(sqlite3.connect(sqlite_history.path)) as connection:
                connection.executescript((stored / source).read_text())
            client.restore(from_history=True, resume=True)
        rows = read_json_lines(stored / "runs.jsonl")
        assert [row.to_json() for row in client.runs()] == list(map(with_later_fields, rows))
        failed = [row["id"] for row in rows if row["status"] == "failed"]
        assert [row.id for row in client.runs(status="failed", unresolved=True)] == failed
        assert len(client.exec("select").rows) == 4
        verdicts = list(client.verify(attestation=(stored / "attestation").read_text()))
        assert all(verdict.ok for verdict in verdicts)
        assert {one.head for one in client.verify(stored / "export.jsonl")} <= {
            verdict.head for verdict in verdicts
        }


def test_a_restore_changes_nothing_that_is_in_use(sqlite_history, server, monkeypatch):
    with wakeline.connect() as client:
        client.run(echo())
        client.backup("backup")
        with pytest.raises(wakeline.RefusedError, match="not empty"):
            client.restore("backup")
    lose_redis(server)
    with wakeline.connect() as client, pytest.raises(wakeline.RefusedError, match="--from-history"):
        client.restore("backup")
    monkeypatch.setenv("WAKELINE_AUDIT_KEY", "another")
    with wakeline.connect() as client, pytest.raises(wakeline.StoreError, match="audit key"):
        client.restore(from_history=True)
    assert not server.client.keys(key("*"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-20], "cut short"),
        (lambda data: gzip.decompress(data).replace(b"hello", b"hallo"), "damaged"),
        (lambda data: gzip.decompress(data).rpartition(b'{"sha')[0], "cut short"),
        (lambda data: gzip.decompress(data).replace(b'"version":1', b'"version":2'), "Upgrade"),
        (lambda data: b'{"wakeline":"export"}\n', "wakeline import"),
        (lambda data: b"", "not a backup"),
    ],
)
def test_a_file_that_is_no_whole_backup_is_refused_before_anything_is_stored(
    server, spoil, message
):
    with wakeline.connect() as client:
        client.run(echo())
        client.backup("backup")
    lose_redis(server)
    Path("backup").write_bytes(spoil(Path("backup").read_bytes()))
    with wakeline.connect() as client, pytest.raises(wakeline.WakelineError, match=message):
        client.restore("backup")
    assert not server.client.keys(key("*"))


def test_a_backup_replaces_only_a_backup_and_is_no_export(client):
    for _ in range(2):
        client.backup("backup")
    with pytest.raises(wakeline.InputError, match="is not a backup"):
        client.backup("workflow.yaml")
    with pytest.raises(wakeline.InputError, match="wakeline restore"):
        client.import_("backup")


def test_a_backup_that_cannot_be_written_says_why_and_leaves_no_file(client):
    with pytest.raises(wakeline.InputError, match="No such file"):
        client.backup("missing/backup")
    with pytest.raises(wakeline.InputError, match="not a file"):
        client.backup(".")
    assert [path.name for path in Path().iterdir()] == ["workflow.yaml"]
