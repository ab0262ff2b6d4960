"""When a run leaves Redis, what it leaves behind, and when it is deleted."""

import json
import os
from datetime import timedelta
from pathlib import Path

import pytest

import wakeline
from tests.harness.keys import key
from tests.harness.retention import (
    echo,
    is_in_redis,
    parent_of,
    retention,
    text_in_redis,
    waiting,
)
from tests.harness.waiting import until
from wakeline.application.history import events
from wakeline.domain import snapshots
from wakeline.domain.items import reactions


def connect(**periods):
    retention(**periods)
    return wakeline.connect()


def findings(cli):
    return {one["check"]: one for one in cli.json("doctor")["checks"]}


def namespace_format(server):
    return int(server.client.hget(key("settings"), "format"))


def retain_until_key_is_free(client, server, run):
    """Wait for the state, not for `freed_keys`: `client.run` may have freed the key already."""
    until(lambda: client.retain() and not is_in_redis(server, run.id))
    until(lambda: client.retain() and not server.client.hexists(key("archived"), run.id))


def test_an_ended_run_stays_for_hot_and_then_leaves_nothing_behind(history, server):
    with connect(hot="1h") as client:
        run, unfinished = client.run(echo()), client.start(echo())
        assert client.retain().moved == 0
        assert namespace_format(server) == 1
    Path("workflow.yaml").unlink()
    with connect(hot="100ms") as client:
        until(lambda: client.retain().moved)
    assert (run.id in text_in_redis(server), is_in_redis(server, unfinished.id)) == (False, True)
    assert namespace_format(server) == 2


def test_a_worker_moves_runs_by_the_policy_of_the_newest_live_process(sqlite_history, server, work):
    retention(hot="0s")
    work(echo())
    with wakeline.connect() as client:
        run = client.start(echo())
        until(lambda: not is_in_redis(server, run.id))
        assert run.state().status == "completed"
    Path("workflow.yaml").write_text("retention: {history: 0s}")
    with wakeline.connect() as stranger:
        assert stranger.retain().expired == 0


def test_a_start_key_stays_taken_by_a_marker_of_at_most_100_bytes(sqlite_history, server):
    with connect(hot="0s") as client:
        runs = [client.start(echo(), {"n": n}, key=f"{n}" * 100) for n in range(200)]
        for run in runs:
            run.cancel()
        assert client.retain().moved == 200
        assert server.raw("MEMORY", "USAGE", key("archived"), "SAMPLES", 0) <= 200 * 100

    # Neither answer needs the database.
    with wakeline.connect(history_url="off") as plain:
        assert plain.start(echo(), {"n": 7.0}, key="7" * 100).id == runs[7].id
        with pytest.raises(wakeline.RefusedError, match="another input"):
            plain.start(echo(), {"n": 8}, key="7" * 100)
    assert not is_in_redis(server, runs[7].id)


def test_running_a_key_again_gives_the_moved_run(sqlite_history):
    with connect(hot="0s") as client:
        first = client.run(echo(), key="k").history()
        assert client.run(echo(), key="k").history() == first


def test_after_keys_a_key_starts_a_new_run_and_the_earlier_one_is_kept(history, server):
    with connect(hot="0s", keys="0s") as client:
        first = client.run(echo(), {"text": "first"}, key="k")
        head = first.verify().head
        attestation = client.attest()
        until(lambda: client.retain() and not server.client.exists(key("archived")))

        second = client.run(echo(), {"text": "second"}, key="k")
        client.retain()
        assert second.id == first.id
        newer, earlier = (client.get(row.id) for row in client.runs())
        assert [run.state().output["said"] for run in (newer, earlier)] == ["second", "first"]
        assert earlier.verify(head).ok
        assert all(verdict.ok for verdict in client.verify(attestation=attestation))
        assert history.value("SELECT count(*) FROM wakeline_1_set_aside") == 0

        assert {verdict.run for verdict in client.verify()} == {newer.id, earlier.id}
        with open("both.jsonl", "w") as file:
            client.export(file)
        with wakeline.connect(namespace=os.environ["WAKELINE_NAMESPACE"] + "-copy") as copy:
            assert copy.import_("both.jsonl").conflicts == [first.id]

        report = client.archive(older_than=0, to="archive")
        assert (report.runs, client.runs()) == (2, [])
        assert head in {verdict.head for file in report.files for verdict in client.verify(file)}


def test_retain_counts_the_keys_that_it_frees(sqlite_history):
    with connect(hot="0s", keys="0s") as client:
        client.start(echo(), key="k").cancel()
        assert until(lambda: client.retain().freed_keys) == 1


@pytest.mark.parametrize("history_url", ["sqlite:///history.db", "off"])
def test_each_run_of_a_freed_key_has_its_own_children_and_idempotency_keys(server, history_url):
    flow = parent_of(echo())
    flow.add("charge", lambda ctx: ctx.idempotency_key)
    retention(hot="0s", keys="0s", history="0s")
    results = []
    with wakeline.connect(history_url=history_url) as client:
        for text in ("first", "second", "third"):
            run = client.start(flow, {"text": text}, key="k")
            state = client.run(flow, {"text": text}, key="k").state()
            assert (state.context["said"], run.replay().ok) == (text, True)
            results += [state.tasks["call"].child, state.tasks["charge"].result]
            retain_until_key_is_free(client, server, run)
    assert len(set(results)) == 6


def test_the_forks_and_children_of_a_freed_keys_earlier_run_stay_its_own(history, server):
    with connect(hot="0s", keys="0s") as client:
        first = client.run(parent_of(echo()), key="k")
        child, fork = first.state().tasks["call"].child, first.fork(at=1).id
        retain_until_key_is_free(client, server, first)
        second = client.run(parent_of(echo()), key="k")
        earlier = history.value(f"SELECT parent FROM wakeline_runs WHERE id = '{child}'")
        assert client.erase(second.id, reason="asked").forks == []
        report = client.erase(earlier, reason="asked")
        assert (report.runs, report.forks[:1]) == ([earlier, child], [fork])


def test_a_workflows_own_retention_overrides_the_namespaces(history, server):
    with connect(hot="0s", history="0s", keys="0s") as client:
        kept = client.run(echo("kept", retention={"history": "forever", "keys": "1h"}), key="k")
        usual = client.run(echo(), key="k")
        until(lambda: client.retain() and server.client.hkeys(key("archived")) == [kept.id])
        assert [row.id for row in client.runs()] == [kept.id]
        with pytest.raises(wakeline.NotFoundError):
            usual.state()
    assert history.query("SELECT DISTINCT run FROM wakeline_events") == [(kept.id,)]
    assert usual.id not in str(history.query("SELECT * FROM wakeline_1_feed"))
    assert history.value("SELECT count(*) FROM wakeline_1_terms") == 0


@pytest.mark.parametrize("url", ["sqlite:///history.db", "off"])
def test_history_deletes_a_run_but_keeps_its_key_and_waits_for_subscribers(
    url, monkeypatch, server
):
    monkeypatch.setenv("WAKELINE_HISTORY_URL", url)
    with connect(hot="0s") as client:
        list(client.subscribe("reader", until_idle=True))
        usual = client.run(echo())
        brief = client.run(echo("brief", retention={"history": "0s"}), key="k")
        assert client.retain().expired == 0
        assert len(list(client.subscribe("reader", until_idle=True))) == 14
        assert client.retain().expired == 1
        assert [row.id for row in client.runs()] == [usual.id]
        assert client.start("brief", key="k").id == brief.id
        with pytest.raises(wakeline.NotFoundError, match="deleted"):
            client.get(brief.id)
        assert brief.id not in str(server.client.xrange(key("feed")))


def test_with_no_database_and_no_history_nothing_is_ever_deleted(server):
    with connect(hot="0s", keys="0s") as client:
        run = client.run(echo(), key="k")
        assert client.retain() == wakeline.Retained(copied=0, moved=0, expired=0, freed_keys=0)
    assert (is_in_redis(server, run.id), namespace_format(server)) == (True, 1)


def test_a_child_stays_in_redis_until_every_run_above_it_has_ended(sqlite_history, server, work):
    middle = wakeline.Workflow("middle")
    middle.add("call", workflow=echo())
    top = parent_of(middle, waits=True)
    with connect(hot="0s") as client:
        work(top)
        run = client.start(top)
        until(lambda: run.state().tasks["ask"].status == "running")
        assert client.retain().moved == 0
        run.signal("go")
        until(lambda: not server.client.zcard(key("ids")))
        assert [row.status for row in client.runs()] == ["completed"] * 3


def test_a_start_that_is_delivered_again_after_its_marker_has_gone_asks_the_database(
    sqlite_history, server, monkeypatch
):
    Path("workflow.yaml").write_text('triggers: [after create start("echo")]\n')
    with connect(hot="0s") as client:
        client.work(echo(), until_idle=True)
        client.create_item(title="one")
    # The acknowledgement is taken back, as if its process had died just before.
    [(last_id, last)] = server.client.xrevrange(key("run:items"), count=1)
    assert last["type"] == "effect.finished"
    kept = server.client.xrange(key("run:items"), max=f"({last_id}")
    with wakeline.connect() as client:
        client.get("last").cancel()
        assert client.retain().moved == 1
    server.client.delete(key("run:items"), key("archived"))
    for entry_id, fields in kept:
        server.client.xadd(key("run:items"), fields, id=entry_id)

    monkeypatch.setattr(events, "LATE_DELIVERY", timedelta(0))
    with wakeline.connect() as client:
        client.work(echo(), until_idle=True)
        assert [row.status for row in client.runs()] == ["cancelled"]
    assert server.client.xrevrange(key("run:items"), count=1)[0][1]["type"] == "effect.finished"


def test_a_full_redis_frees_itself(own, sqlite_history, work):
    retention(hot="1h")
    with wakeline.connect(history_url="off") as plain:
        runs = [plain.start(echo(), {"text": "x" * 200_000}) for _ in range(40)]
        for run in runs:
            run.cancel()
        own.client.config_set("maxmemory", own.client.info("memory")["used_memory"] - 1_000_000)
        with pytest.raises(wakeline.StoreUnavailableError, match="out of memory"):
            plain.start(echo())
        client = work(echo())
        until(lambda: not is_in_redis(own, runs[0].id))
        assert plain.start(echo()).id == client.get("last").id
        assert len(client.runs()) == 41


def test_nothing_leaves_redis_and_no_snapshot_is_taken_while_an_old_worker_is_live(
    sqlite_history, server, cli, monkeypatch
):
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 5)
    with connect(hot="0s") as client:
        client.start(echo()).cancel()
        server.client.hset(key("workers"), "old", '["old",15.0,32,["other"],null,[""]]')
        server.client.zadd(key("leases"), {"old": 9e12})
        for _ in range(10):
            client.create_item(title="one")
        report = client.retain()
        assert (report.copied > 0, report.moved, "format 1" in report.held_back) == (True, 0, True)
        assert (namespace_format(server), server.client.exists(key("snapshots"))) == (1, False)
        assert "format 1" in findings(cli)["retention"]["detail"]

        server.client.zadd(key("leases"), {"old": 0})
        assert client.retain().moved == 1
        client.create_item(title="one")
    assert server.client.hkeys(key("snapshots")) == ["items"]


def change_items(client, rounds):
    for _ in range(100):
        client.create_item(title="one")
    for number in range(rounds):
        client.exec("update where priority > 0 set title=$title", title=f"round {number}")


def test_redis_keeps_only_the_tail_of_the_items_and_their_past_reads_as_before(history, server):
    with wakeline.connect() as client, wakeline.connect() as idle:
        item = idle.create_item(title="first").changed[0]
        change_items(client, 25)

        def past():
            with open("all.jsonl", "w") as file:
                client.export(file)
            moments = [client.exec("select", at=at).rows for at in (2, 900, 1500, 2400)]
            return moments, client.item_history(item), Path("all.jsonl").read_text()

        before = past()
        client.retain()
        assert server.client.xlen(key("run:items")) < 1000
        assert past() == before
        assert [verdict.position for verdict in client.verify() if verdict.ok] > [2600]
        assert len(list(client.subscribe("new", "item.updated", until_idle=True))) == 25 * 101

        idle.update_item(item, title="from a state that has been cut off")
        client.rebuild()
    with wakeline.connect(history_url="off") as plain:
        assert len(plain.exec('select where title = "round 24"').rows) == 100


def test_with_no_database_a_new_process_reads_the_items_from_their_latest_snapshot(client, server):
    change_items(client, 15)
    snapshot = int(server.client.hget(key("snapshots"), "items"))
    assert server.client.xlen(key("run:items")) > 1600
    server.client.xdel(key("run:items"), snapshot - 1)
    with wakeline.connect() as later:
        assert len(later.exec('select where title = "round 14"').rows) == 100


def test_a_worker_gives_a_long_stream_of_an_earlier_release_its_first_snapshot(
    server, work, monkeypatch
):
    with monkeypatch.context() as patch, wakeline.connect() as earlier:
        patch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 10**9)
        change_items(earlier, 10)
    work(echo())
    assert until(lambda: server.client.hget(key("snapshots"), "items")) == "1102"


def test_a_reactors_old_values_are_read_from_the_database(sqlite_history, server, monkeypatch):
    monkeypatch.setattr(snapshots, "MIN_EVENTS_PER_SNAPSHOT", 10)
    reactor = wakeline.Reactor("prices", [wakeline.Accumulator("price")])
    with wakeline.connect() as client:
        client.work(reactor, until_idle=True)
        for price in range(30):
            client.emit("price", price)
        before = [client.reactor("prices", at=at) for at in (3, 15, None)]
        client.retain()
        assert server.client.xlen(key("run:reactor.prices")) <= 10
        assert [client.reactor("prices", at=at) for at in (3, 15, None)] == before

        [file] = client.archive(older_than=0, to="archive").files
        assert all(verdict.ok for verdict in (*client.verify(file), *client.verify()))
        assert len(sqlite_history.events("reactor.prices")) <= 10


def test_triggers_do_not_act_again_on_runs_whose_reactions_the_state_has_forgotten(monkeypatch):
    monkeypatch.setattr(reactions, "MIN_REACTIONS", 1)
    monkeypatch.setattr(reactions, "_MIN_AGE", timedelta(0))
    Path("workflow.yaml").write_text(
        json.dumps({"triggers": ["after create run create title=new.id"]})
    )
    with wakeline.connect() as client:
        for _ in range(3):
            client.start(echo())
            client.work(echo(), until_idle=True)
        client.rebuild()
        client.work(echo(), until_idle=True)
        assert len(client.exec("select").rows) == 3


def test_doctor_says_when_a_redis_with_no_database_will_be_full(own, client, cli):
    assert findings(cli)["history"]["level"] == "ok"
    for _ in range(100):
        client.start(waiting())
    own.client.config_set("maxmemory", "20mb")
    finding = findings(cli)["history"]
    assert (finding["level"], "will be full in about" in finding["detail"]) == ("warning", True)
    assert "WAKELINE_HISTORY_URL" in finding["cure"]


def test_doctor_names_keys_once_markers_take_much_of_the_memory(own, sqlite_history, cli):
    with connect(hot="0s") as client:
        client.run(echo(), key="k")
    assert "start keys" not in findings(cli)
    [marker] = own.client.hvals(key("archived"))
    own.client.hset(key("archived"), mapping={os.urandom(12).hex(): marker for _ in range(25_000)})
    own.client.config_set("maxmemory", "20mb")
    assert "retention.keys" in findings(cli)["start keys"]["cure"]
