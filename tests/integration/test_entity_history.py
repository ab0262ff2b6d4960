"""Entities in the history database, in exports and backups, and erased."""

import io
import os
import secrets

import pytest

import wakeline
from tests.harness.entities import Counter, count_up, types_of
from tests.harness.waiting import until

KEY = "ada@example.com"


def in_redis(server, counter):
    stream = counter.history()[-1].run
    return server.client.xlen(f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:0}}:run:{stream}")


def test_old_events_leave_redis_and_can_still_be_read_verified_and_repeated(
    history, client, server
):
    client.entity(Counter, KEY).options(key="first").call(Counter.add)
    counter = count_up(client, KEY, 249)
    client.retain()

    assert in_redis(server, counter) == 51
    assert (len(counter.history()), counter.state(at=7).count) == (252, 7)
    assert [verdict.ok for verdict in client.verify()] == [True]
    with wakeline.connect() as other:
        assert other.entity(Counter, KEY).options(key="first").call(Counter.add) == 1
        assert other.entity(Counter, KEY).call(Counter.add) == 251


def test_a_repeat_is_not_answered_from_events_that_no_replica_has(client, monkeypatch):
    count_up(client, KEY, 120).options(key="request").call(Counter.add)
    monkeypatch.setenv("WAKELINE_MIN_REPLICAS", "1")
    with wakeline.connect() as careful, pytest.raises(wakeline.StoreUnavailableError):
        careful.entity(Counter, KEY).options(key="request").call(Counter.add)


def require_erased(client, server, stored_keys):
    counter = count_up(client, KEY, 120)
    counter.options(key="request").call(Counter.add_later, "1h")
    counter.erase(reason="asked")
    counter.erase(reason="asked twice")

    client.export(export := io.StringIO())
    dumps = [server.client.execute_command("DUMP", key, NEVER_DECODE=True) for key in stored_keys()]
    assert KEY not in export.getvalue()
    assert not any(KEY.encode() in dump for dump in dumps if dump)
    assert (client.entities(Counter), counter.state(), types_of(counter)) == (
        [],
        Counter(),
        ["snapshot"],
    )
    with pytest.raises(wakeline.ErasedError, match="asked"):
        counter.state(at=3)
    assert counter.call(Counter.add) == 1
    assert all(verdict.ok for verdict in client.verify())
    with pytest.raises(wakeline.NotFoundError):
        client.entity(Counter, "nobody").erase(reason="asked")


def test_erasing_leaves_nothing_in_redis_and_frees_the_key(client, server, stored_keys):
    require_erased(client, server, stored_keys)


def test_erasing_leaves_nothing_in_the_database_either(history, client, server, stored_keys):
    require_erased(client, server, stored_keys)
    client.retain()
    assert history.value("SELECT count(*) FROM wakeline_events WHERE run LIKE 'entity.%'") == 2


def test_a_subscriber_gets_each_command_with_its_key(client):
    count_up(client, KEY, 2)
    events = client.subscribe("audit", ["entity.commanded"])

    assert [next(events).data["key"] for _ in range(2)] == [KEY, KEY]


def test_an_imported_entity_is_whole_and_its_timer_waits_for_a_resume(
    client, cli, work, monkeypatch
):
    count_up(client, KEY, 120).call(Counter.add_later, "1ms")
    with open("all.jsonl", "w") as file:
        client.export(file)
    monkeypatch.setenv("WAKELINE_NAMESPACE", secrets.token_hex(4))

    assert "1 entity wait" in cli("import", "all.jsonl").stdout
    other = work(Counter)
    [imported] = other.entities(Counter)
    assert (imported.paused, imported.state["count"]) == (True, 120)
    cli("entities", "resume", "Counter")
    until(lambda: other.entity(Counter, KEY).state().count == 121)


@pytest.mark.parametrize("has_database", [False, True])
def test_a_backup_restores_entities_with_their_keys_and_timers(
    request, work, monkeypatch, tmp_path, has_database
):
    if has_database:
        request.getfixturevalue("sqlite_history")
    with wakeline.connect() as client:
        client.entity(Counter, KEY).options(key="first").call(Counter.add)
        count_up(client, KEY, 120).call(Counter.add_later, "1ms")
        client.backup("backup")
    monkeypatch.setenv("WAKELINE_NAMESPACE", secrets.token_hex(4))
    if has_database:
        monkeypatch.setenv("WAKELINE_HISTORY_URL", f"sqlite:///{tmp_path}/other.db")

    with wakeline.connect() as client:
        assert client.restore("backup").entities == 1
        counter = client.entity(Counter, KEY)
        assert counter.options(key="first").call(Counter.add) == 1
        assert (counter.state(at=3).count, client.entities(Counter)[0].paused) == (3, True)
        client.restore(resume=True)
        work(Counter)
        until(lambda: counter.state().count == 122)
