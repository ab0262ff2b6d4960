"""The history database as an `eventsourcing` application, for other programs."""

import subprocess
import sys

import pytest
from eventsourcing.domain import Aggregate

import wakeline
from tests.harness.command_line import ROOT
from tests.harness.retention import echo


@pytest.fixture
def client(history):
    with wakeline.connect() as connected:
        yield connected


def test_it_gives_a_runs_events_and_all_events_in_one_order(client, monkeypatch):
    monkeypatch.setenv("PERSISTENCE_MODULE", "a.module.of.the.users")
    runs = [client.run(echo()) for _ in range(2)]
    with wakeline.open_history() as history:
        events = list(history.events.get(runs[0].id))
        assert [event.to_json() for event in events] == [one.to_json() for one in runs[0].history()]
        assert (events[2].originator_id, events[2].originator_version) == (runs[0].id, 3)
        assert isinstance(events[0], wakeline.Event)
        assert events[0].timestamp == runs[0].state().created_at

        notifications = history.notification_log.select(start=1, limit=100)
        assert [one.id for one in notifications] == [*range(1, 15)]
        assert [one.originator_id for one in notifications] == [runs[0].id] * 7 + [runs[1].id] * 7
        assert notifications[-1].topic == "run.completed"
        assert history.recorder.max_notification_id() == 14


def test_it_is_read_only(client):
    client.run(echo())
    with wakeline.open_history() as history:
        for write in (
            lambda: history.save(Aggregate()),
            lambda: history.recorder.insert_events([]),
        ):
            with pytest.raises(wakeline.RefusedError, match="read-only"):
                write()


def test_a_topic_in_the_database_is_never_imported(client, history):
    run = client.run(echo())
    history.query("UPDATE wakeline_1_events SET topic = 'this:s' WHERE originator_version = 2")
    with wakeline.open_history() as log, pytest.raises(wakeline.HistoryError, match="unknown type"):
        list(log.events.get(run.id))
    assert "this" not in sys.modules


def test_a_notification_id_is_never_used_again_and_an_erase_is_announced(client):
    archived = client.run(echo())
    client.archive(older_than=0, to="archive")
    erased = client.run(echo())
    client.erase(erased.id, reason="asked")
    with wakeline.open_history() as history:
        [notification] = history.notification_log.select(start=1, limit=100)
        event = history.mapper.to_domain_event(notification)
        assert list(history.events.get(archived.id)) == []
    assert (notification.id, event.type) == (15, "history.erased")
    assert event.data == {"run": erased.id, "reason": "asked"}


def test_it_says_what_is_missing(history, monkeypatch):
    with pytest.raises(wakeline.NotFoundError, match="retain --once"):
        wakeline.open_history()
    monkeypatch.delenv("WAKELINE_HISTORY_URL")
    with pytest.raises(wakeline.InputError, match="WAKELINE_HISTORY_URL"):
        wakeline.open_history()


def test_the_example_counts_each_run_once_though_it_dies_half_way(client):
    for text in ("one", "fail", "two"):
        client.run(echo(), {"text": text})
    example = ROOT / "examples/history_projection.py"
    dying = f"""
import os, runpy, sys, wakeline
process = wakeline.Follower.process_event
def process_and_die(follower, event, tracking):
    process(follower, event, tracking)
    if event.type == "run.failed":
        os._exit(9)
wakeline.Follower.process_event = process_and_die
runpy.run_path({str(example)!r}, run_name="__main__")
"""
    assert subprocess.run([sys.executable, "-c", dying, "totals.db"]).returncode == 9
    client.run(echo())
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, example, "totals.db"], text=True)
        assert printed.splitlines()[-1].split()[1:] == ["completed=3", "failed=1"]
