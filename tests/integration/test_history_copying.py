"""Every event reaches the history database exactly once, whatever becomes of the feed."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import wakeline
from tests.harness import namespace_dump
from tests.harness.databases import SQLiteDatabase
from tests.harness.keys import key
from tests.harness.proxy import Proxy
from tests.harness.retention import echo, is_in_redis, retention, waiting
from tests.harness.servers import HOST, Server
from tests.harness.waiting import until
from wakeline import Workflow


@pytest.fixture
def plain():
    """A client that copies nothing."""
    with wakeline.connect(history_url="off") as connected:
        yield connected


@pytest.fixture
def client(history):
    with wakeline.connect() as connected:
        yield connected


@pytest.fixture
def rewind(server):
    """Return a function that notes Redis's state, and gives another that goes back to that."""
    namespace = os.environ["WAKELINE_NAMESPACE"]

    def note():
        server.client.delete(key("copier"))
        dump = namespace_dump.dump(server.client, namespace)

        def go_back():
            namespace_dump.delete(server.client, namespace)
            namespace_dump.restore(server.client, dump)

        return go_back

    return note


def stored(run):
    return [(event.position, event.type, event.hash) for event in run.history()]


def findings(cli, **options):
    return {one["check"]: one for one in cli.json("doctor", **options)["checks"]}


def test_a_worker_copies_every_stream_by_itself(history, work, plain):
    work(echo())
    run = plain.start(echo())
    plain.create_item(title="one")
    run.wait(30)
    until(
        lambda: "wakeline_namespaces" in history.tables() and history.events(run.id) == stored(run)
    )
    until(lambda: [type for _, type, _ in history.events("items")][-1:] == ["item.created"])


def test_a_run_does_its_own_share_before_it_returns(client, history):
    run = client.run(echo())
    assert history.events(run.id) == stored(run)


def test_switching_it_on_copies_what_is_there_even_if_the_feed_is_lost(
    plain, client, history, server
):
    lost = plain.run(echo())
    server.client.delete(key("feed"))
    fed = plain.run(echo())
    assert client.retain().copied == 14
    assert [history.events(run.id) for run in (lost, fed)] == [stored(lost), stored(fed)]
    assert len(list(client.subscribe("new", until_idle=True))) == 14


def test_copiers_that_race_store_each_event_once(plain, history):
    def copy_while_starting(number):
        with wakeline.connect() as client:
            copied = 0
            for _ in range(8):
                client.start(echo(), {"n": number}).cancel()
                copied += client.retain().copied
            return copied

    with ThreadPoolExecutor(4) as pool:
        copied = sum(pool.map(copy_while_starting, range(4)))
    events = sum(len(plain.get(row.id).history()) for row in plain.runs())
    assert copied == events == history.value("SELECT count(*) FROM wakeline_events")
    assert history.value("SELECT count(*) FROM wakeline_runs WHERE status = 'cancelled'") == 32


def test_large_events_and_long_runs_are_copied_and_read_in_pages(history, plain):
    retention(hot="0s")
    flow = Workflow("large")
    flow.add("big", lambda: {"text": "x" * 700_000, "items": [*range(300)]})
    flow.add("bigger", lambda text: text * 2, needs="big")
    flow.add("each", lambda item: item, for_each="items", needs="bigger")
    run = plain.run(flow)
    before = run.history()
    with wakeline.connect() as client:
        assert client.retain().moved == 1
        assert client.get(run.id).history() == before
        assert client.get(run.id).verify().ok


def test_a_damaged_stream_stops_neither_the_copy_nor_retention(history, plain, server):
    retention(hot="0s")
    broken, foreign, sound = (plain.run(echo()) for _ in range(3))
    server.client.set(key(f"run:{broken.id}"), "junk")
    server.client.xadd(key(f"run:{foreign.id}"), {"not": "\0ours"}, id="8-0")
    with wakeline.connect() as client:
        client.retain()
        assert not is_in_redis(server, sound.id)
        assert [verdict.run for verdict in client.verify() if verdict.ok] == [sound.id]


def test_what_a_fail_over_took_back_is_set_aside_and_redis_wins(
    client, history, plain, rewind, cli
):
    conflicting, extended = plain.start(waiting()), plain.start(waiting())
    client.retain()
    go_back = rewind()
    conflicting.cancel()
    extended.pause()
    lost, lost_but_ended = plain.start(waiting()), plain.run(echo())
    ended_events = stored(lost_but_ended)
    client.retain()

    go_back()
    conflicting.signal("go")
    client.retain()
    assert history.events(conflicting.id) == stored(conflicting)
    assert history.events(extended.id) == stored(extended)
    assert history.events(lost.id) == []
    assert history.events(lost_but_ended.id) == ended_events
    statuses = dict(history.query("SELECT id, status FROM wakeline_runs"))
    assert statuses == {
        conflicting.id: "pending",
        extended.id: "pending",
        lost_but_ended.id: "completed",
    }
    assert history.value("SELECT count(DISTINCT originator_id) FROM wakeline_1_set_aside") == 3
    assert "3 streams" in findings(cli)["set aside"]["detail"]

    with wakeline.open_history() as log:
        retracted = {
            event.data["run"]: event.data["position"] for event in log.events.get("history")
        }
    assert retracted == {conflicting.id: 2, extended.id: 2, lost.id: 1}


def test_a_commit_below_the_cursor_is_copied_when_an_entry_id_is_used_again(
    client, history, plain, rewind, server
):
    plain.start(echo())
    client.retain()
    go_back = rewind()
    plain.start(echo())
    client.retain()
    [(cursor, _)] = server.client.xrevrange(key("feed"), count=1)

    go_back()
    late = plain.start(echo())
    [(entry_id, fields)] = server.client.xrevrange(key("feed"), count=1)
    first = server.client.xrange(key("feed"), count=1)[0]
    server.client.delete(key("feed"))
    server.client.xadd(key("feed"), first[1], id=first[0])
    server.client.xadd(key("feed"), fields, id=cursor)
    assert entry_id != cursor
    client.retain()
    assert history.events(late.id) == stored(late)
    assert history.value("SELECT count(*) FROM wakeline_runs") == 2


def test_a_primary_that_has_been_replaced_is_never_copied_again(sqlite_history, tmp_path):
    with (
        Server(tmp_path / "old") as old,
        Server(tmp_path / "new", f"replicaof {HOST} {old.port}") as new,
        wakeline.connect(old.url) as stale,
        wakeline.connect(new.url) as current,
    ):
        run = stale.start(echo())
        stale.retain()
        until(lambda: new.client.hgetall(key("cursors")) == old.client.hgetall(key("cursors")))
        new.raw("REPLICAOF", "NO", "ONE")
        current.get(run.id).cancel()
        current.retain()
        with pytest.raises(wakeline.StoreUnavailableError, match="replaced"):
            stale.retain()
        assert sqlite_history.events(run.id) == stored(current.get(run.id))


def test_against_an_emptied_redis_the_copier_stops_and_names_restore(client, history, server, cli):
    run = client.start(waiting())
    client.retain()
    namespace_dump.delete(server.client, os.environ["WAKELINE_NAMESPACE"])
    with wakeline.connect() as later:
        later.run(echo())
        for call in (later.retain, lambda: later.get(run.id)):
            with pytest.raises(wakeline.StoreError, match="restore --from-history"):
                call()
    assert "restore" in findings(cli, status=1)["history"]["cure"]
    assert history.query("SELECT id FROM wakeline_runs") == [(run.id,)]


def test_a_fail_over_that_loses_only_the_record_of_the_database_is_no_emptied_redis(
    client, history, plain, rewind
):
    run = plain.start(echo())
    go_back = rewind()
    client.retain()
    go_back()
    run.cancel()
    client.retain()
    assert history.events(run.id) == stored(run)


def test_a_database_that_is_put_back_to_an_earlier_state_is_filled_again(sqlite_history, plain):
    with wakeline.connect() as client:
        client.run(echo())
    shutil.copy("history.db", "earlier.db")
    with wakeline.connect() as client:
        run = client.run(echo())
    shutil.copy("earlier.db", "history.db")
    with wakeline.connect() as client:
        assert client.retain().copied == 7
    assert sqlite_history.events(run.id) == stored(plain.get(run.id))


def test_no_run_leaves_redis_for_a_file_that_has_been_deleted_until_another_is_adopted(
    sqlite_history, server, cli
):
    retention(hot="0s")
    with wakeline.connect() as client:
        client.run(echo())
        for path in Path().glob("history.db*"):
            path.unlink()
        run = client.run(echo())
        with pytest.raises(wakeline.StoreError, match="--adopt"):
            client.retain()
        assert is_in_redis(server, run.id)
        assert cli.json("retain", "--once", "--adopt")["moved"] == 1
        assert [row.id for row in client.runs()] == [run.id]

    cli("retain", "--once", "--adopt", "--history-url", "off")
    with wakeline.connect(history_url="off") as plain:
        plain.run(echo())
        assert plain.archive(older_than=0, to="archive").runs == 1


def test_namespaces_share_one_database_and_its_views(history):
    runs = {}
    for namespace in (os.environ["WAKELINE_NAMESPACE"] + suffix for suffix in ("", "-é.2")):
        with wakeline.connect(namespace=namespace) as client:
            client.create_item(title=namespace)
            runs[namespace] = client.run(echo(), key="same").id
    assert dict(history.query("SELECT namespace, id FROM wakeline_runs")) == runs
    assert history.value("SELECT count(*) FROM wakeline_events WHERE type = 'item.created'") == 2


def test_the_views_give_data_as_json_even_beside_a_nul(client, history):
    run = client.run(echo(version=3), {"text": "fail", "odd": "a\0b\\u0000"}, key="k")
    input_text = (
        "json_extract(input, '$.text')"
        if isinstance(history, SQLiteDatabase)
        else "input ->> 'text'"
    )
    [row] = history.query(
        f"SELECT id, workflow, version, status, key, {input_text}, error_task, position, "
        "ended_at > created_at FROM wakeline_runs"
    )
    assert row == (run.id, "echo", "3", "failed", "k", "fail", "repeat", 7, True)
    code = (
        "json_extract(data, '$.error.code')"
        if isinstance(history, SQLiteDatabase)
        else "data -> 'error' ->> 'code'"
    )
    failures = history.query(f"SELECT task, {code} FROM wakeline_events WHERE type = 'task.failed'")
    assert failures == [("repeat", "ValueError")]


def test_a_start_whose_reply_was_lost_is_not_made_again_once_its_run_has_moved(
    sqlite_history, server, plain
):
    retention(hot="0s")
    with (
        Proxy(server.port) as proxy,
        wakeline.connect(proxy.url) as starter,
        wakeline.connect() as client,
        ThreadPoolExecutor() as pool,
    ):
        starter.start(echo()).cancel()
        proxy.hold_replies_with = b"stored"
        starting = pool.submit(starter.start, echo())
        assert proxy.holding.wait(30)
        plain.get("last").cancel()
        assert client.retain().moved == 2
        proxy.hold_replies_with = None
        proxy.cut()
        run = starting.result()
        assert not is_in_redis(server, run.id)
        assert run.state().status == "cancelled"
