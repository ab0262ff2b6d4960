"""Reactors: their accumulators, their firings and their snapshots."""

import pytest

from tests.unit.drivers import START, after, types_of
from wakeline.domain.aggregate import IllegalTransitionError
from wakeline.domain.errors import HistoryError, RefusedError
from wakeline.domain.reactors import keys
from wakeline.domain.reactors.definition import ReactorDefinition
from wakeline.domain.reactors.state import FoldedReactor, starts_owed_by
from wakeline.projections.audit.verification import StreamVerifier
from wakeline.projections.reactor_state import reactor_state_of
from wakeline.projections.stream_updates import all_updates

WINDOW = {"kind": "state", "size": 2}
START_OF_ALERT = {"b" * 24: {"workflow": "alert", "input": {"n": 1}, "key": "k"}}


def defined(accumulators, **options):
    state = FoldedReactor("reactor.r")
    state.begin(START, "tester")
    state.reactor.define(ReactorDefinition(accumulators=accumulators, **options))
    return state


def emit(state, name, *values):
    for value in values:
        state.reactor.receive(name, value)


def fire(state, starts=None):
    """Carry out the firings that are due, as a worker would. Return what each one saw."""
    reactor = state.reactor
    if not reactor.backlog:
        return []
    reactor.claim("worker")
    firings = list(reactor.due_firings())
    for firing in firings:
        reactor.record_firing({}, {}, starts or {}, firing.is_manual)
    return [firing.inputs for firing in firings]


@pytest.mark.parametrize(
    ("when", "inputs", "expected"),
    [
        ("any", "latest", [{"a": 4, "b": 3}]),
        ("all", "latest", [{"a": 4, "b": 3}]),
        ("any", "sequential", [{"a": 1}, {"a": 2}, {"a": 2, "b": 3}, {"a": 4, "b": 3}]),
        ("all", "sequential", [{"a": 1, "b": 3}]),
    ],
)
def test_a_reactor_fires_as_its_criteria_say(when, inputs, expected):
    state = defined({"a": {}, "b": {}}, when=when, inputs=inputs)
    emit(state, "a", 1, 2)
    emit(state, "b", 3)
    emit(state, "a", 4)
    assert fire(state) == expected
    emit(state, "a", 5)
    assert fire(state) == ([{"a": 5, "b": 3}] if when == "any" else [])


def test_values_that_arrive_during_a_firing_share_the_next():
    state = defined({"a": {}})
    emit(state, "a", 1)
    state.reactor.claim("worker")
    emit(state, "a", 2, 3)
    state.reactor.record_firing({"graph": 9}, {}, {}, False)
    assert reactor_state_of(state).last["inputs"] == {"a": 1}
    assert fire(state) == [{"a": 3}]


def test_a_window_keeps_the_newest_values():
    state = defined({"w": WINDOW}, inputs="sequential")
    emit(state, "w", 1, 2, 3)
    assert fire(state) == [{"w": [1]}, {"w": [1, 2]}, {"w": [2, 3]}]


def test_a_batch_is_passed_on_when_it_is_full_or_its_interval_is_over():
    state = defined({"b": {"kind": "batch", "size": 2, "interval": 5}}, inputs="sequential")
    emit(state, "b", 1, 2, 3)
    state.begin(after(4), "tester")
    state.reactor.flush_due_batches()
    assert fire(state) == [{"b": [1, 2]}]
    assert reactor_state_of(state).batches == {"b": [3]}
    state.begin(after(5), "tester")
    state.reactor.flush_due_batches()
    assert fire(state) == [{"b": [3]}]


def test_a_batch_with_no_interval_has_no_timer():
    state = defined({"b": {"kind": "batch", "size": 2}})
    emit(state, "b", 1)
    assert state.reactor.flush_times() == {}


def test_polling_goes_on_when_the_clock_is_set_back():
    def cursor_at(duration):
        return [round(after(duration).timestamp() * 1000)]

    state = defined({"p": {"kind": "polling", "interval": 10}})
    state.reactor.receive("p", 1, cursor_at("1d"))
    assert state.reactor.has_passed("p", cursor_at("23h"), clock=after("1d"))
    assert not state.reactor.has_passed("p", cursor_at("10s"), clock=after("10s"))


def test_a_cursor_moves_past_stored_and_skipped_entries_alike():
    state = defined({"s": {"kind": "stream", "key": "trades"}})
    assert state.reactor.cursor_of("s") == []
    state.reactor.receive("s", 1, [5, 0])
    state.reactor.skip_entry("s", [6, 0], "too large")
    assert state.reactor.cursor_of("s") == [6, 0]
    assert fire(state) == [{"s": 1}]


@pytest.mark.parametrize("inputs", ["latest", "sequential"])
def test_a_manual_firing_sees_the_values_that_the_reactor_has(inputs):
    state = defined({"a": {}}, inputs=inputs)
    emit(state, "a", 1)
    fire(state)
    state.reactor.request_firing()
    assert fire(state) == [{"a": 1}]
    assert state.reactor.backlog == 0


def test_a_firing_that_nobody_claimed_is_illegal():
    state = defined({"a": {}})
    emit(state, "a", 1)
    with pytest.raises(IllegalTransitionError):
        state.reactor.record_firing({}, {}, {}, False)


def test_a_paused_reactor_takes_values_but_does_not_fire_even_if_it_is_redefined():
    state = defined({"a": {}})
    reactor = state.reactor
    reactor.pause()
    reactor.define(ReactorDefinition(accumulators={"a": {}, "b": {}}))
    assert reactor.accepts("a")
    assert not reactor.may_fire
    with pytest.raises(RefusedError, match="it is paused"):
        reactor.request_firing()
    reactor.resume()
    assert reactor.may_fire


def test_a_removed_reactor_takes_no_value_but_fires_those_that_it_has():
    state = defined({"a": {}})
    emit(state, "a", 1)
    assert all_updates(state).listing.accumulators == ["a"]
    state.reactor.remove()
    assert not state.reactor.accepts("a")
    assert all_updates(state).listing.accumulators == []
    assert fire(state) == [{"a": 1}]


def test_a_command_that_is_already_satisfied_records_nothing():
    state = defined({"a": {}})
    reactor = state.reactor
    reactor.define(ReactorDefinition(accumulators={"a": {}}))
    for command in (reactor.pause, reactor.resume, reactor.remove):
        command()
        command()
    verbs = [event.type.removeprefix("reactor.") for event in state.confirm()]
    assert verbs == ["defined", "paused", "resumed", "removed"]


def test_a_changed_definition_keeps_the_unchanged_accumulators_and_the_backlog():
    state = defined({"w": WINDOW, "gone": {}})
    emit(state, "gone", 0)
    emit(state, "w", 1)
    state.reactor.define(ReactorDefinition(accumulators={"w": WINDOW}, inputs="sequential"))
    emit(state, "w", 2)
    assert fire(state) == [{"w": [1]}, {"w": [1, 2]}]


def test_a_start_is_owed_until_it_is_acknowledged_once():
    state = defined({"a": {}})
    emit(state, "a", 1)
    fire(state, START_OF_ALERT)
    state.confirm()
    [start] = starts_owed_by(state.reactor)
    assert (start.workflow, start.input, start.cause) == ("alert", {"n": 1}, {"reactor": "r"})
    start.acknowledge(state, None)
    start.acknowledge(state, None)
    assert types_of(state.confirm()) == ["reactor.started"]
    assert starts_owed_by(state.reactor) == []


def test_an_abandoned_reactor_owes_nothing_and_is_paused():
    state = defined({"a": {}})
    emit(state, "a", 1)
    fire(state, START_OF_ALERT)
    state.confirm()
    state.abandon_work("imported")
    state.abandon_work("imported")
    assert types_of(state.confirm()) == ["reactor.started", "reactor.paused"]


def test_undo_restores_the_windows_the_queues_and_the_owed_starts():
    state = defined({"w": WINDOW}, inputs="sequential")
    emit(state, "w", 1)
    state.confirm()
    before = reactor_state_of(state)
    state.begin(START, "tester")
    emit(state, "w", 2)
    fire(state, START_OF_ALERT)
    state.undo()
    assert reactor_state_of(state) == before
    assert starts_owed_by(state.reactor) == []


@pytest.fixture
def snapshotted():
    """A reactor with something of everything in it, whose latest event is a snapshot."""
    state = defined({"w": WINDOW, "b": {"kind": "batch", "size": 5}}, inputs="sequential")
    emit(state, "w", 1)
    fire(state, START_OF_ALERT)
    emit(state, "w", 2, 3)
    emit(state, "b", 4)
    state.take_snapshot()
    return state


def test_a_fold_from_a_snapshot_goes_on_as_the_whole_fold_does(snapshotted):
    snapshot = snapshotted.pending[-1]
    restored = FoldedReactor("reactor.r")
    restored.apply([snapshot])
    restored.begin(START, "tester")
    assert fire(restored) == fire(snapshotted) == [{"w": [1, 2]}, {"w": [2, 3]}]
    assert reactor_state_of(restored) == reactor_state_of(snapshotted)
    assert restored.head == snapshotted.head
    assert len(starts_owed_by(restored.reactor)) == 1
    assert all_updates(restored).listing.snapshot == snapshot.position


def test_a_check_can_begin_at_a_snapshot_but_at_no_other_event(snapshotted):
    *_, arrival, snapshot = snapshotted.pending
    verifier = StreamVerifier("reactor.r", None)
    with pytest.raises(HistoryError, match="missing"):
        verifier.check_link(arrival)
    verifier.check_link(snapshot)
    verifier.accept(snapshot)
    assert verifier.result(snapshotted.head).ok


def test_a_snapshot_that_disagrees_with_the_events_before_it_is_damage(snapshotted):
    *earlier, snapshot = snapshotted.pending
    forged = snapshot._replace(data=snapshot.data.replace('"firings":1', '"firings":2'))
    with pytest.raises(HistoryError, match="snapshot"):
        FoldedReactor("reactor.r").apply([*earlier, forged])


@pytest.mark.parametrize(("inputs", "snapshots"), [("latest", [1001]), ("sequential", [])])
def test_a_snapshot_is_due_after_a_thousand_events_unless_the_state_is_large(inputs, snapshots):
    state = defined({"a": {}}, inputs=inputs)
    for value in range(1010):
        emit(state, "a", value)
        state.snapshot_if_due()
    assert [one.position for one in state.pending if one.type == "reactor.snapshot"] == snapshots


def is_taken(state, key):
    position = state.position
    state.reactor.receive("a", 1, key=key)
    return state.position > position


def test_a_key_counts_once_until_newer_keys_push_it_out_and_a_snapshot_keeps_the_order(monkeypatch):
    monkeypatch.setattr(keys, "MAX_KEYS", 2)
    state = defined({"a": {}})
    assert [is_taken(state, key) for key in "xyxzy"] == [True, True, False, True, False]
    state.take_snapshot()
    FoldedReactor("reactor.r").apply(state.pending)
    restored = FoldedReactor("reactor.r")
    restored.apply(state.pending[-1:])
    assert restored.required_format() == 2
    restored.begin(START, "tester")
    assert [is_taken(restored, key) for key in "yxzy"] == [False, True, False, True]


def test_a_key_asks_for_format_2_and_is_forgotten_if_its_commit_is_undone():
    state = defined({"a": {}})
    assert is_taken(state, None)
    state.confirm()
    assert state.required_format() == 1
    state.begin(START, "tester")
    assert is_taken(state, "k")
    state.undo()
    assert is_taken(state, "k")
    assert state.required_format() == 2
