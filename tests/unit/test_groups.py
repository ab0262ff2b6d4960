"""A group decides which of a workflow's runs have a place."""

import random

import pytest

from tests.harness.simulation import seeds
from tests.unit.drivers import START, after
from wakeline.domain.definitions.start_policies import Concurrency
from wakeline.domain.groups.group import FoldedGroup
from wakeline.projections.stream_updates import pending_updates

STREAM = "group." + "0" * 24


def group():
    state = FoldedGroup(STREAM)
    state.begin(START, "tester")
    return state


def holders(state):
    return "".join(member.id for member in state.holders())


def joined(runs, **policy):
    state = group()
    for run in runs:
        state.join(run, Concurrency(**policy))
    return state


def test_runs_get_their_places_in_the_order_of_their_starts():
    state = joined("abcdb", limit=2)
    assert (holders(state), state.size) == ("ab", 4)
    state.leave("c")
    state.leave("a")
    assert holders(state) == "bd"


def test_a_run_whose_request_was_long_on_its_way_keeps_its_turn():
    state = joined("ab", limit=1)
    state.begin(after(60), "tester")
    state.join("c", Concurrency(limit=1))
    state.join("d", Concurrency(limit=1), asked_at=after(5))
    state.leave("a")
    state.leave("b")
    assert holders(state) == "d"


def test_a_full_group_that_rejects_records_nothing():
    state = joined("a", limit=1, when_full="reject")
    position = state.position
    assert not state.join("b", Concurrency(limit=1, when_full="reject"))
    assert state.position == position


def test_the_newest_run_begins_only_once_the_cancelled_one_has_left():
    state = joined("abc", limit=1, when_full="cancel_oldest")
    assert [state.member(run).status for run in "abc"] == ["evicted", "evicted", "waiting"]
    state.leave("b")
    assert holders(state) == "a"
    state.leave("a")
    assert holders(state) == "c"


def test_a_raised_limit_admits_those_that_wait():
    state = joined("abc", limit=1)
    state.join("d", Concurrency(limit=3))
    assert holders(state) == "abc"


def test_a_place_that_was_lost_track_of_counts_even_over_the_limit():
    state = joined("ab", limit=1)
    state.restore_place("c", 1, START)
    state.leave("a")
    assert holders(state) == "c"


def test_an_admitted_run_is_told_and_an_empty_group_is_deleted():
    state = joined("ab", limit=1)
    assert [message.run for message in pending_updates(state).outbox] == ["a"]
    state.confirm()
    state.begin(START, "tester")
    state.leave("a")
    state.leave("b")
    updates = pending_updates(state)
    assert updates.drops_stream
    assert set(updates.timers.values()) == {None}


@pytest.mark.parametrize("seed", seeds(10))
def test_no_order_of_joins_and_leaves_passes_the_limit_or_wastes_a_place(seed):
    rng = random.Random(seed)
    policy = Concurrency(limit=3, when_full=rng.choice(["wait", "cancel_oldest", "reject"]))
    state, copy = group(), FoldedGroup(STREAM)
    for _ in range(200):
        run = rng.choice("abcdefghij")
        if rng.random() < 0.6:
            state.join(run, policy)
        else:
            state.leave(run)
        if rng.random() < 0.05 and state.take_snapshot():
            copy = FoldedGroup(STREAM)
            copy.apply(state.confirm()[-1:])
        copy.apply(state.confirm())
        state.begin(START, "tester")
        waits = any(one and one.status == "waiting" for one in map(state.member, "abcdefghij"))
        assert len(state.holders()) == 3 if waits else len(state.holders()) <= 3
        assert (holders(copy), copy.size) == (holders(state), state.size)
