"""Erasing runs, and proving later that no run was changed or removed."""

import io
import json
import os
from pathlib import Path

import pytest

import wakeline
from tests.harness import namespace_dump
from tests.harness.keys import key
from tests.harness.retention import echo, parent_of, retention, text_in_redis, waiting
from tests.harness.waiting import until
from wakeline.domain import snapshots

MARKER = "ada@example.com"


def connect(hot="0s"):
    retention(hot=hot)
    return wakeline.connect()


def assert_gone(server, history):
    assert MARKER not in text_in_redis(server)
    assert MARKER not in history.text()
    for path in Path().glob("history.db*"):
        assert MARKER.encode() not in path.read_bytes()


@pytest.mark.parametrize("hot", ["0s", "1h"])
def test_after_erase_the_data_is_in_no_key_and_no_row_and_the_facts_remain(history, server, hot):
    with connect(hot) as client:
        run = client.run(parent_of(echo()), {"text": MARKER}, key=MARKER)
        other = client.run(echo())
        child, head, state = run.state().tasks["call"].child, run.verify().head, run.state()
        with open("export.jsonl", "w") as file:
            run.export(file)
        assert MARKER in history.text()

        assert client.erase(run.id, reason="request 7").runs == [run.id, child]
        assert_gone(server, history)
        for erased in (run, client.get(child)):
            with pytest.raises(wakeline.ErasedError, match="request 7"):
                erased.state()
        verdict = run.verify(head)
        assert (verdict.ok, verdict.removed, verdict.position) == (True, "erased", state.position)
        assert {one.run: one.removed for one in client.verify()} == {
            run.id: "erased",
            child: "erased",
            other.id: None,
        }
        columns = "workflow, head, erased_reason, ended_at IS NOT NULL, erased_by IS NOT NULL"
        remains = history.query(f"SELECT {columns} FROM wakeline_runs WHERE id = '{run.id}'")
        assert remains == [("parent", head, "request 7", True, True)]

        assert client.start(parent_of(echo()), {"text": MARKER}, key=MARKER).id == run.id
        assert sorted(client.import_("export.jsonl").conflicts) == sorted([run.id, child])
        assert client.erase(run.id, reason="again").runs == []
        client.retain()
        assert [row.id for row in client.runs()] == [other.id]
        assert_gone(server, history)


@pytest.fixture(params=["sqlite:///history.db", "off"])
def client(request, monkeypatch):
    monkeypatch.setenv("WAKELINE_HISTORY_URL", request.param)
    with connect() as connected:
        yield connected


def test_erase_lists_the_forks_and_parents_that_still_hold_the_data(client, server):
    parent = client.run(parent_of(echo()), {"text": MARKER})
    child = client.get(parent.state().tasks["call"].child)
    fork = child.fork(at=1)
    second_fork = fork.fork(at=1)
    report = client.erase(child.id, reason="asked")
    assert (report.forks, report.parents) == ([fork.id, second_fork.id], [parent.id])
    assert [one.run for one in client.verify() if one.removed] == [child.id]

    exported = io.StringIO()
    parent.export(exported)
    assert json.loads(exported.getvalue().splitlines()[-1])["runs"] == 1
    with pytest.raises(wakeline.ErasedError):
        child.export(io.StringIO())


def test_erase_lists_the_children_of_a_fork(client):
    flow = parent_of(echo())
    run = client.run(flow, {"text": MARKER})
    fork = run.fork(at=1)
    client.work(flow, until_idle=True)
    assert client.erase(run.id, reason="asked").forks == [fork.id, fork.state().tasks["call"].child]


def test_an_emptied_redis_is_noticed_after_an_erase_too(sqlite_history, server, cli):
    with connect() as client:
        client.erase(client.run(echo()).id, reason="asked")
        client.run(echo())
    namespace_dump.delete(server.client, os.environ["WAKELINE_NAMESPACE"])
    for command in ("runs", "show last", "retain --once"):
        assert "restore --from-history" in cli(*command.split(), status=3).stderr


def test_a_run_that_was_cut_short_fails_its_attestation_and_a_backup_says_so(sqlite_history):
    with connect() as client:
        run = client.run(echo())
        attestation = client.attest()
        sqlite_history.query("DELETE FROM wakeline_1_events WHERE originator_version > 4")
        verdicts = [(one.run, one.ok) for one in client.verify(attestation=attestation)]
        assert verdicts == [(run.id, False), (None, False)]
        assert run.id in client.backup("backup").damaged[0]


def test_erase_refuses_what_has_not_ended_or_is_still_needed(client, work):
    parent = client.start(parent_of(echo(), waits=True))
    with pytest.raises(wakeline.RefusedError, match="has not ended"):
        client.erase(parent.id, reason="asked")
    work(parent_of(echo(), waits=True))
    until(lambda: parent.state().tasks["call"].status == "completed")
    child = client.get(parent.state().tasks["call"].child)
    with pytest.raises(wakeline.RefusedError, match=f"{parent.id} has not ended"):
        client.erase(child.id, reason="asked")
    with pytest.raises(wakeline.InputError, match="reason"):
        client.erase(child.id, reason=" ")
    assert child.state().status == "completed"


def fire(cli, body):
    return cli.json("sources", "fire", "inbox", "--body", body)["id"]


def define_source():
    source = {"workflow": "echo", "trigger": {"type": "manual"}, "max_active": 1}
    Path("workflow.yaml").write_text(f"sources: {json.dumps({'inbox': source})}\n")


def test_a_sources_copy_goes_too_even_from_its_snapshots(history, server, cli, monkeypatch):
    define_source()
    with connect() as client:
        client.work(echo(), until_idle=True)
        runs = [fire(cli, body) for body in ("before", MARKER, "after")]
        monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 1)
        client.get(runs[0]).cancel()
        client.work(echo("other"), until_idle=True)  # It takes a snapshot while work is waiting.
        client.work(echo(), until_idle=True)
        heads = history.events("sources")
        assert MARKER in history.text()

        client.erase(runs[1], reason="asked")
        assert_gone(server, history)
        assert history.events("sources")[: len(heads)] == heads
        [sources] = [one for one in client.verify() if one.run == "sources"]
        assert (sources.ok, sources.removed) == (True, "erased")
        with open("all.jsonl", "w") as file:
            client.export(file)
        assert all(one.ok for one in client.verify("all.jsonl"))
        queued = list(client.subscribe("new", "source.queued", until_idle=True))
        assert [one.data["input"].get("body") for one in queued] == ["before", None, "after"]
    fire(cli, "it goes on")


def test_with_no_database_a_sources_copy_is_cut_off(server, cli):
    define_source()
    with connect() as client:
        client.work(echo(), until_idle=True)
        run = fire(cli, MARKER)
        client.work(echo(), until_idle=True)
        client.erase(run, reason="asked")
        assert MARKER not in text_in_redis(server)
        assert all(one.ok for one in client.verify())
    assert "erased by" in cli("verify", run).stdout
    fire(cli, "it goes on")


@pytest.fixture
def attested(history):
    """A client, three runs that have moved and the last of which has not, and their attestation."""
    with connect() as client:
        runs = [client.run(echo(), {"text": text}) for text in ("one", "two")]
        runs.append(client.start(waiting()))
        runs[-1].cancel()
        yield client, runs, client.attest()


def failures(client, attestation):
    return [one.run for one in client.verify(attestation=attestation) if not one.ok]


def test_an_attestation_holds_through_later_runs_and_lists_what_was_rightly_removed(attested):
    client, runs, attestation = attested
    assert attestation.startswith("3:")
    client.erase(runs[1].id, reason="asked")
    client.archive(older_than=0, to="archive")
    client.run(echo())
    verdicts = list(client.verify(attestation=attestation))
    assert all(one.ok for one in verdicts)
    removed = {one.run: one.removed for one in verdicts if one.removed}
    assert removed == {runs[0].id: "archived", runs[1].id: "erased", runs[2].id: "archived"}
    assert client.attest().startswith("4:")


@pytest.mark.parametrize("which", [0, 2], ids=["moved", "in both stores"])
@pytest.mark.parametrize(
    "forgery",
    [
        "UPDATE wakeline_1_events SET topic = 'run.paused' WHERE {run} AND originator_version = 2",
        "DELETE FROM wakeline_1_events WHERE {run} AND originator_version > 1",
        "DELETE FROM wakeline_1_events WHERE {run}",
    ],
    ids=["changed", "cut off", "removed"],
)
def test_an_attestation_names_a_run_that_was_changed_in_the_database(
    attested, history, forgery, which
):
    client, runs, attestation = attested
    history.query(forgery.format(run=f"originator_id = '{runs[which].id}'"))
    assert failures(client, attestation) == [runs[which].id, None]


def test_an_attestation_fails_once_a_run_is_removed_without_a_trace(attested, history):
    client, runs, attestation = attested
    client.run(echo())
    history.query(f"DELETE FROM wakeline_1_events WHERE originator_id = '{runs[0].id}'")
    history.query(f"DELETE FROM wakeline_1_runs WHERE id = '{runs[0].id}'")
    assert all(one.ok for one in client.verify())
    assert failures(client, attestation) == [None]
    assert failures(client, "9" + attestation) == [None]


def test_an_attestation_names_a_run_whose_end_was_cut_off_in_redis(attested, server):
    client, runs, attestation = attested
    server.client.xdel(key(f"run:{runs[2].id}"), runs[2].state().position)
    assert failures(client, attestation) == [runs[2].id, None]


def test_an_expired_run_counts_by_its_id_and_head(sqlite_history):
    with connect() as client:
        run = client.run(echo(retention={"history": "0s"}))
        client.retain()
        [verdict, whole] = client.verify(attestation=client.attest())
    assert (verdict.run, verdict.removed, whole.ok) == (run.id, "expired", True)


def test_attest_needs_a_database():
    with wakeline.connect() as client, pytest.raises(wakeline.StoreError, match="HISTORY_URL"):
        client.attest()
