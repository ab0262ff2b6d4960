"""Published events: an event's stream, and the runs that wait for one."""

import pytest

from tests.unit.drivers import START, after, start
from wakeline.domain.errors import InputError
from wakeline.domain.published.matching import digests_of, key_digest
from wakeline.domain.published.state import FoldedTopic, topic_stream
from wakeline.domain.runs import commands
from wakeline.domain.runs.waits import earliest_publication, event_wait
from wakeline.domain.times import format_time
from wakeline.projections.replay.replay import replay
from wakeline.projections.stream_updates import all_updates, pending_updates
from wakeline.projections.waiting import waiting_in
from wakeline.projections.why.task import explain_task

PAID = {"wait_for": {"event": "paid", "match": {"order.id": "{{id}}", "kind": "card"}}}


def topic():
    state = FoldedTopic("event.paid")
    state.begin(START, "tester")
    return state


def receive(run, task, publication=1, payload=None):
    command = commands.ReceiveEvent(
        task=task,
        started_position=run[task].started_position,
        publication=publication,
        published_at=format_time(START),
        payload=payload or {},
    )
    return run.decide(command)


def test_a_key_counts_once_for_a_day():
    state = topic()
    assert [state.topic.publish({}, key, []) for key in ("k", "k", None, None)] == [
        True,
        False,
        True,
        True,
    ]
    state.begin(after("25h"), "tester")
    assert state.topic.publish({}, "k", [])


def test_a_publication_is_indexed_by_its_key_and_by_the_fields_that_waits_name():
    state = topic()
    state.topic.index_by(("id",))
    state.topic.index_by(("absent",))
    state.topic.publish({"id": 1}, "k", [])
    updates = pending_updates(state)
    digests = [*digests_of({"id": 1.0}, [("id",)]), key_digest("k")]
    assert [entry.digest for entry in updates.index_entries] == digests
    assert [(message.kind, message.attempt) for message in updates.outbox] == [("publication", 3)]


def test_a_start_is_owed_until_it_is_acknowledged_even_across_a_snapshot():
    state = topic()
    state.topic.publish({"id": 1}, None, ["ship", "bill"])
    ship, bill = state.owed_starts(1)
    ship.acknowledge(state, refusal=None)
    ship.acknowledge(state, refusal=None)
    assert state.take_snapshot()
    copy = FoldedTopic(state.id)
    copy.apply(state.pending[-1:])
    assert [(one.run, one.input) for one in copy.owed_starts(1)] == [(bill.run, {"id": 1})]
    assert len(all_updates(copy).outbox) == 1
    state.abandon_work("it was imported")
    assert (state.owed_starts(1), all_updates(state).outbox) == ([], [])


@pytest.mark.parametrize("name", ["", "a b", 7, "a/b"])
def test_an_event_has_a_name_like_a_workflows(name):
    with pytest.raises(InputError, match="event"):
        topic_stream(name)


def test_a_wait_and_the_payload_that_matches_it_have_one_digest():
    wait = event_wait(start({"a": PAID}, {"id": 17}).state, "a")
    for id, matches in ((17, True), (17.0, True), ("17", False)):
        payload = {"order": {"id": id}, "kind": "card", "more": 1}
        assert (digests_of(payload, [wait.fields]) == [wait.digest]) is matches


def test_a_wait_completes_with_the_payload_and_is_no_approval():
    run = start({"a": PAID}, {"id": 17})
    assert [message.kind for message in run.updates.outbox] == ["listen"]
    assert 'the event "paid" with {"order.id":17' in explain_task(run.state, "a").reason
    assert waiting_in(run.state) == []
    receive(run, "a", payload={"total": 4})
    assert (run.status, run["a"].result) == ("completed", {"total": 4})
    assert replay(run.history).problem is None


def test_a_run_takes_each_publication_once():
    run = start({"a": PAID, "b": PAID}, {"id": 17})
    receive(run, "a")
    assert (receive(run, "a"), receive(run, "b")) == ([], [])
    assert "task.completed b" in receive(run, "b", publication=2)


def test_a_paused_run_takes_its_event_and_listens_again_when_it_is_resumed():
    run = start({"a": PAID, "b": PAID}, {"id": 17})
    run.pause()
    assert "task.completed a" in receive(run, "a")
    run.resume()
    assert [message.task for message in run.updates.outbox] == ["b"]


def test_a_wait_looks_back_to_just_before_its_run_but_at_most_a_day():
    run = start({"first": PAID, "nap": {"sleep": "3d"}, "late": PAID | {"needs": "nap"}}, {"id": 1})
    run.wait("3d")
    assert (START - earliest_publication(run.state, "first")).total_seconds() == 5
    assert earliest_publication(run.state, "late") == after("2d")


def test_a_wait_fails_if_its_time_is_up_or_its_key_is_missing():
    run = start({"a": PAID | {"timeout": "1h"}}, {"id": 1})
    run.wait("1h")
    assert (run.error.code, start({"a": PAID}).error.code) == ("timeout", "bad_arguments")
    assert replay(run.history).problem is None
