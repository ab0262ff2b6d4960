"""A run that has moved to the history database is read and used as one in Redis is."""

import io
import json
from datetime import UTC, datetime

import pytest
from structlog.testing import capture_logs

import wakeline
from tests.harness.keys import key
from tests.harness.retention import echo, is_in_redis, parent_of, retention, waiting
from tests.harness.waiting import until


@pytest.fixture
def client(history):
    retention(hot="0s")
    with wakeline.connect() as connected:
        yield connected


def without_database(**options):
    return wakeline.connect(history_url="off", **options)


def all_about(client, run_id, workflow):
    run = client.get(run_id[:8])
    exported = io.StringIO()
    run.export(exported)
    return {
        "states": [run.state(at=at) for at in range(1, run.state().position + 1)],
        "history": run.history(),
        "followed": list(run.follow()),
        "waited": run.wait(10),
        "task": run.task("repeat"),
        "why": (run.why(), run.why("repeat")),
        "diff": run.diff(run),
        "replay": (run.replay(), run.replay(workflow), client.replay(workflow, last=5)),
        "debug": run.debug("repeat", workflow),
        "verify": (run.verify(), list(client.verify())),
        "export": exported.getvalue().splitlines()[1:],
        "runs": client.runs(),
        "last": client.get("last").id,
        "selected": client.exec("select runs").rows,
    }


def test_everything_about_a_run_reads_the_same_once_it_has_moved(history, server):
    retention(hot="0s")
    workflow = echo()
    with without_database() as plain:
        run = plain.run(workflow, {"text": 'é "1e-7" \0 \\u0000 \n', "n": 1e-7}, key="k")
        before = all_about(plain, run.id, workflow)
    with wakeline.connect() as client:
        assert client.retain() == wakeline.Retained(copied=7, moved=1, expired=0, freed_keys=0)
        assert not is_in_redis(server, run.id)
        assert all_about(client, run.id, workflow) == before


def test_a_moved_run_can_be_forked_and_retried(client, server):
    workflow = echo()
    run = client.run(workflow, {"text": "fail"})
    client.retain()
    assert not is_in_redis(server, run.id)
    retried = run.retry(set={"text": "again"})
    forked = run.fork(at=1, set={"text": "other"})
    client.work(workflow, until_idle=True)
    assert [one.wait(10).output["said"] for one in (retried, forked)] == ["again", "other"]


def test_a_command_to_a_moved_run_has_the_answer_that_it_had_before(history, server):
    retention(hot="0s")

    def answers(client):
        found = []
        for run in client.runs():
            handle = client.get(run.id)
            signal = lambda one=handle: one.signal("go", key="first")  # noqa: E731
            for command in (handle.cancel, handle.pause, handle.resume, signal):
                try:
                    found.append(command())
                except wakeline.WakelineError as error:
                    found.append((type(error), str(error)))
        return found

    with without_database() as plain:
        plain.start(waiting()).cancel()
        plain.start(waiting()).signal("go", key="first")
        plain.work(waiting(), until_idle=True)
        before = answers(plain)
    with wakeline.connect() as client:
        assert client.retain().moved == 2
        assert answers(client) == before
    assert None in before
    assert len(set(before)) > 2


def test_lists_and_counts_span_both_stores_in_one_order(client, cli):
    workflows = [echo("a"), echo("b")]
    runs = []
    for number in range(70):
        runs.append(client.start(workflows[number % 2]))
        if number % 3:
            runs[-1].cancel()
        if number == 50:
            assert client.retain().moved == 34
    newest_first = [run.id for run in reversed(runs)]
    assert [row.id for row in client.runs()] == newest_first
    assert [row.id for row in client.runs(limit=40)] == newest_first[:40]
    assert [row.id for row in client.runs(workflow="b", status="cancelled")] == [
        run.id for number, run in reversed([*enumerate(runs)]) if number % 2 and number % 3
    ]
    assert client.runs(status="failed") == []


def test_a_prefix_that_both_stores_match_is_ambiguous(client):
    runs = [client.start(echo(), key=f"k{number}") for number in range(17)]
    first, second = next(
        (one, other)
        for one in runs
        for other in runs
        if one is not other and one.id[0] == other.id[0]
    )
    first.cancel()
    client.retain()
    with pytest.raises(wakeline.InputError, match="several ids"):
        client.get(second.id[0])


def test_an_export_of_all_has_each_run_once_and_importing_it_changes_nothing(client, tmp_path):
    moved = client.run(parent_of(echo()))
    client.retain()
    between = datetime.now(UTC)
    live = client.start(echo())
    with open("all.jsonl", "w") as file:
        client.export(file)
    assert len([verdict for verdict in client.verify("all.jsonl") if verdict.ok]) == 3
    report = client.import_("all.jsonl")
    assert (report.imported, report.unchanged) == (0, 3)

    recent = io.StringIO()
    client.export(recent, since=between)
    assert (live.id in recent.getvalue(), moved.id in recent.getvalue()) == (True, False)


def test_an_import_does_not_put_another_history_in_the_place_of_a_moved_run(client):
    with (
        without_database(namespace="elsewhere" + key("")[10:18]) as other,
        open("other.jsonl", "w") as file,
    ):
        other.run(echo(), {"text": "other"}, key="k").export(file)
    run = client.run(echo(), key="k")
    client.retain()
    assert client.import_("other.jsonl").conflicts == [run.id]
    assert run.state().output["said"] == "hello"


def test_archive_takes_runs_out_of_both_stores_and_their_keys_stay_taken(client, history, server):
    moved = client.run(parent_of(echo()), key="k")
    client.retain()
    fresh = client.start(echo())
    fresh.cancel()
    report = client.archive(older_than=0, to="archive")
    assert (report.runs, report.left, client.runs()) == (3, {}, [])
    assert history.value("SELECT count(*) FROM wakeline_events") == 0
    assert not is_in_redis(server, fresh.id)
    assert client.start(parent_of(echo()), key="k").id == moved.id
    with pytest.raises(wakeline.ArchivedError, match="archive"):
        client.get(moved.id).state()

    assert client.import_(report.files[0]).imported == 3
    assert client.retain().moved == 3
    assert moved.state().status == "completed"


def test_a_rebuild_keeps_moved_runs_and_copies_nothing_twice(client, history, server):
    moved = client.run(echo())
    live = client.start(waiting())
    assert len(list(client.subscribe("reader", until_idle=True))) == 8
    client.retain()
    server.client.delete(key("moved"))
    client.rebuild()
    live.signal("go")
    client.work(waiting(), until_idle=True)
    client.retain()
    assert [row.id for row in client.runs()] == [live.id, moved.id]
    assert server.client.hgetall(key("moved")) == {"completed:echo": "1", "completed:waiting": "1"}
    assert history.value("SELECT count(*) FROM wakeline_events") == 7 + live.state().position
    again = {(event.run, event.position) for event in client.subscribe("reader", until_idle=True)}
    assert again == {(live.id, event.position) for event in live.history()}


def test_a_new_subscriber_begins_at_the_very_start_and_a_slow_one_misses_nothing(client, server):
    def read(name):
        return [(event.run, event.position) for event in client.subscribe(name, until_idle=True)]

    def events_of(*runs):
        return [(run.id, position) for run in runs for position in range(1, 8)]

    first = client.run(echo())
    assert read("slow") == events_of(first)
    second = client.run(echo())
    client.retain()
    assert not is_in_redis(server, second.id)
    third = client.start(echo())
    assert read("slow") == [*events_of(second), (third.id, 1)]
    assert read("new") == [*events_of(first, second), (third.id, 1)]


def test_a_subscriber_with_no_database_holds_runs_in_redis_until_it_has_read_them(client, server):
    with without_database() as plain:
        list(plain.subscribe("plain", until_idle=True))
        run = client.run(echo())
        assert client.retain().moved == 0
        assert len(list(plain.subscribe("plain", until_idle=True))) == 7
        assert client.retain().moved == 1
        assert list(plain.subscribe("plain", until_idle=True)) == []

        with pytest.raises(wakeline.StoreError, match="WAKELINE_HISTORY_URL"):
            list(plain.subscribe("latecomer", until_idle=True))
        plain.unsubscribe("plain")
    run = client.run(echo())
    client.retain()
    assert not is_in_redis(server, run.id)


def test_tail_shows_recent_commits_that_have_moved(client, cli):
    client.run(echo())
    client.retain()
    assert len(cli.lines("tail", "--until-idle")) == 7
    assert cli.lines("tail", "--until-idle", "--history-url", "off") == []


@pytest.mark.parametrize("other_url", ["off", "sqlite:///other.db"])
def test_a_process_with_another_database_or_none_works_and_names_the_setting(
    client, server, other_url
):
    moved = client.run(echo(), key="k")
    client.retain()
    with wakeline.connect(history_url=other_url) as stranger:
        for reference in (moved.id, moved.id[:6], "last"):
            with pytest.raises(wakeline.StoreError, match="WAKELINE_HISTORY_URL"):
                stranger.get(reference).state()
        with pytest.raises(wakeline.StoreError, match="WAKELINE_HISTORY_URL"):
            stranger.retain()
        assert stranger.start(echo(), key="k").id == moved.id

        own = stranger.run(echo())
        assert stranger.get("last").state().status == "completed"
        assert is_in_redis(server, own.id)
    with wakeline.connect(history_url=other_url) as stranger, capture_logs() as logs:
        assert [row.id for row in stranger.runs()] == [own.id]
    assert "WAKELINE_HISTORY_URL" in logs[0]["cause"]


def test_triggers_and_sources_react_to_runs_that_moved_before_a_worker_came(history, work):
    with open("workflow.yaml", "w") as file:
        json.dump(
            {
                "retention": {"hot": "0s"},
                "triggers": [
                    'after update run where new.workflow = "echo" and new.status = "cancelled" '
                    "create title=new.key"
                ],
                "sources": {
                    "next": {
                        "workflow": "follow_up",
                        "trigger": {"type": "dispatch_result", "source_workflow_id": "echo"},
                    }
                },
            },
            file,
        )
    workflows = (echo(), echo("follow_up"))
    with wakeline.connect() as client:
        client.work(*workflows, until_idle=True)
        client.start(echo(), key="k").cancel()
        assert client.retain().moved == 1
        work(*workflows)
        until(lambda: client.runs(workflow="follow_up"))
        assert until(lambda: client.exec("select title").rows)[0]["title"] == "k"
