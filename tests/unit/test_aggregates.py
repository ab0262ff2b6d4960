"""Runs and tasks as `eventsourcing` aggregates, and the stream that they share."""

import gc
import weakref

import attrs
import pytest
from eventsourcing.domain import BaseAggregate, CanMutateAggregate, OriginatorVersionError

from tests.unit.drivers import RUN_ID, START, after, create, start, workflow
from wakeline.domain.aggregate import EVENT_TYPES, IllegalTransitionError
from wakeline.domain.errors import HistoryError
from wakeline.domain.events import NO_HASH, StoredEvent, chain_hash, hashed_text
from wakeline.domain.runs import commands
from wakeline.domain.runs.decision import decide
from wakeline.domain.runs.state import FoldedRun, pinned_digest
from wakeline.domain.runs.task import Task
from wakeline.domain.stream_kinds import empty_state
from wakeline.projections.history import History
from wakeline.projections.run_state import state_of

CHAIN = {"a": {}, "b": {"needs": "a"}}


def test_runs_and_tasks_are_aggregates_of_the_library():
    run = start(CHAIN)
    assert isinstance(run.state.run, BaseAggregate)
    assert isinstance(run["a"], BaseAggregate)


def test_every_event_class_is_frozen_and_has_a_public_type():
    for topic, event_class in EVENT_TYPES.items():
        assert issubclass(event_class, CanMutateAggregate)
        assert topic == event_class.TOPIC == topic.lower()
        fields = dict.fromkeys(field.name for field in attrs.fields(event_class))
        event = event_class(**fields)
        for name in fields:
            with pytest.raises(attrs.exceptions.FrozenInstanceError):
                setattr(event, name, 1)


def test_each_aggregate_counts_its_own_versions_while_positions_count_the_stream():
    run = start(CHAIN)
    assert (run.state.run.version, run["a"].version, run["b"].version) == (2, 2, 0)
    run.finish()
    assert (run.state.run.version, run["a"].version, run["b"].version) == (3, 4, 4)
    assert [event.position for event in run.events] == list(range(1, 12))


def test_an_event_that_skips_a_version_is_refused():
    task = start(CHAIN)["b"]
    with pytest.raises(OriginatorVersionError):
        Task.Ready("b", 2, START, 9).mutate(task)
    assert task.status == "pending"


@pytest.mark.parametrize(
    ("transition", "says"),
    [
        (lambda run: run["b"].start(), 'task.started cannot happen to "b" while it is pending'),
        (lambda run: run["b"].complete(1), "task.completed cannot happen"),
        (lambda run: run["b"].requeue(), "task.requeued cannot happen"),
        (lambda run: run["a"].make_ready(), "while it is completed"),
        (lambda run: run["a"].skip("cancelled"), "while it is completed"),
        (lambda run: run["a"].reopen(), "cannot be reopened"),
        (
            lambda run: run["b"].keep({"status": "running", "attempts": 1, "generation": 0}),
            "cannot be kept as running",
        ),
        (lambda run: run.state.run.start(None), "run.started cannot happen"),
        (lambda run: run.state.run.complete(None), "while it is paused"),
    ],
)
def test_an_illegal_transition_raises_and_records_nothing(transition, says):
    run = start(CHAIN)
    run.take("a")
    run.pause()
    run.complete("a")
    before = run.view
    with pytest.raises(IllegalTransitionError, match=says):
        transition(run)
    assert run.state.pending == []
    assert run.view == before


def test_each_hash_covers_its_event_and_the_hash_before_it():
    run = start(CHAIN)
    run.finish()
    previous = NO_HASH
    for event in run.events:
        assert event.hash == chain_hash(previous, hashed_text(RUN_ID, *event[:-1]), None)
        previous = event.hash
    assert run.state.head == previous


def test_the_same_commands_at_the_same_times_give_the_same_bytes():
    first = start(CHAIN)
    second = start(CHAIN)
    first.finish()
    second.finish()
    assert first.events == second.events


def test_time_never_runs_backwards_within_a_stream():
    run = start(CHAIN)
    run.wait("1h")
    run.take("a")
    run.now = START
    run.complete("a")
    assert run.state.time == after("1h")


def test_undo_restores_the_state_the_head_and_the_readiness():
    run = start(CHAIN)
    run.take("a")
    state = run.state
    before = (run.view, state.head, state.time, run["a"].version, state.queues_with_work())
    outcome = commands.CompleteTask(task="a", started_position=5, holder="worker", result={"n": 1})

    decide(state, outcome, after("1h"), "tester")
    assert run.context("b") == {"n": 1}
    assert state.expected == (5, run.events[-1].hash)
    state.undo()

    assert (run.view, state.head, state.time, run["a"].version, state.queues_with_work()) == before
    assert state.pending == []
    run.complete("a", {"n": 2})
    assert run.context("b") == {"n": 2}


def test_an_undone_creation_leaves_no_input_behind():
    state = FoldedRun(RUN_ID)
    decide(state, commands.CreateRun(plan=workflow(CHAIN), input={"n": 1}), START, "tester")
    assert state_of(state).context == {"n": 1}
    state.undo()
    assert state.expected == (0, NO_HASH)
    decide(state, commands.CreateRun(plan=workflow(CHAIN), input={"n": 2}), START, "tester")
    assert state_of(state).context == {"n": 2}


def test_a_dry_run_undoes_its_own_events_and_keeps_the_earlier_pending_ones():
    state = create(CHAIN).state
    decide(state, commands.StartRun(), START, "tester")
    pending = list(state.pending)
    with state.dry_run():
        decide(state, commands.CancelRun(), START, "tester")
        assert state.run.status == "cancelled"
    assert state.run.status == "running"
    assert state.pending == pending
    state.undo()
    assert (state.run.status, state.position) == ("pending", 1)


def test_an_ended_run_is_freed_without_the_garbage_collector():
    run = start(CHAIN)
    run.finish()
    state = weakref.ref(run.state)
    gc.disable()
    try:
        del run
        assert state() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("position", "damage", "says"),
    [
        (3, {"position": 4}, "it is missing"),
        (3, {"type": "task.teleported"}, "A newer wakeline may have written it"),
        (3, {"type": "run.paused"}, "does not belong there"),
        (3, {"task": "stranger"}, 'no task "stranger"'),
        (3, {"data": '{"colour":1}'}, "does not fit task.ready"),
        (3, {"data": "{"}, "does not fit task.ready"),
        (5, {"data": '{"attempt":2}'}, "cannot follow attempt 0"),
        (6, {"data": '{"started":4}'}, "answers position 4"),
    ],
)
def test_a_damaged_event_is_reported_with_its_position_and_cause(position, damage, says):
    run = start(CHAIN)
    run.finish()
    events = list(run.events)
    events[position - 1] = events[position - 1]._replace(**damage)
    with pytest.raises(HistoryError, match=says) as error:
        _ = History(RUN_ID, run.state.plan, events).state
    assert error.value.position == position


@pytest.mark.parametrize(
    ("stream", "name"), [("items", ""), ("sources", ""), ("packages", "a"), ("reactor.r", "a")]
)
def test_a_stream_takes_no_event_of_another_kind_of_stream(stream, name):
    event = StoredEvent(1, "2030-01-01T00:00:00.000000Z", "run.started", name, "x", "{}", NO_HASH)
    with pytest.raises(HistoryError, match=f"the stream of {stream} is damaged at position 1"):
        empty_state(stream).apply([event])


def test_the_first_event_pins_the_definition():
    run = create(CHAIN)
    [first] = run.events
    assert pinned_digest(first) == run.state.plan.digest
    for damage in ({"data": "{}"}, {"data": "["}, {"type": "run.started"}):
        with pytest.raises(HistoryError, match=r"run\.created"):
            pinned_digest(first._replace(**damage))
