"""Sleeps, signals, limits and a run's timeout."""

import cProfile
import pstats

import pytest

from tests.unit.drivers import create, start
from wakeline.domain.errors import RefusedError
from wakeline.domain.runs import commands

ONE_AT_ONCE = {"name": "api", "concurrency": 1}


def test_a_sleep_needs_no_worker_and_the_default_timeout_does_not_cut_it_short():
    run = start({"nap": {"sleep": "1h"}}, defaults={"timeout": "1s"})
    assert run.state.queues_with_work() == set()
    assert run.wait("59m") == []
    assert run.wait("1m") == ["task.completed nap", "run.completed"]


def test_a_signal_completes_only_the_task_that_has_waited_longest():
    run = start({"first": {"wait_for": "go"}, "second": {"wait_for": "go"}})
    assert run.signal("go", 7) == ["run.signalled", "run.delivered", "task.completed first"]
    assert run["first"].result == 7


def test_a_signal_costs_the_same_however_many_tasks_are_waiting():
    def calls_for_one_signal(waiting):
        run = start({f"t{number}": {"wait_for": "go"} for number in range(waiting)})
        run.signal("go")  # The first also builds the plan's index of signals.
        with cProfile.Profile() as profile:
            run.signal("go")
        return pstats.Stats(profile).total_calls

    assert calls_for_one_signal(500) < 1.2 * calls_for_one_signal(5)


def test_signals_that_come_early_are_kept_in_order():
    run = create({"a": {"wait_for": "go"}, "b": {"wait_for": "go", "needs": "a"}})
    run.signal("go", 1)
    run.signal("go", 2)
    run.start()
    assert (run["a"].result, run["b"].result) == (1, 2)


def test_a_signals_key_counts_once_even_after_the_run_has_ended():
    run = start({"a": {"wait_for": "go"}})
    run.signal("go", 1, key="k")
    assert run.signal("go", 2, key="k") == []
    with pytest.raises(RefusedError, match="it is completed"):
        run.signal("go", 3, key="other")


@pytest.mark.parametrize(
    ("task", "says"), [({"wait_for": "approve"}, 'Did you mean "approve"'), ({}, '"wait_for"')]
)
def test_a_signal_that_no_task_waits_for_is_refused(task, says):
    with pytest.raises(RefusedError, match=says):
        start({"a": task}).signal("aprove")


def test_a_wait_fails_when_its_timeout_passes():
    run = start({"a": {"wait_for": "go", "timeout": "2h"}})
    run.wait("2h")
    assert str(run.error) == 'timeout: the signal "go" did not come within 2h'


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_run_fails_when_its_timeout_passes_even_if_all_that_is_left_may_fail(is_paused):
    run = start({"a": {}}, timeout="1d", success={"optional": ["a"]})
    if is_paused:
        run.pause()
    assert run.decide(commands.WakeRun()) == []
    assert run.wait("1d") == ["run.expired", "task.skipped a", "run.failed"]
    assert str(run.error) == "timeout: the run took longer than its timeout of 1d"


def test_a_limited_task_is_enqueued_only_when_its_own_claim_is_granted():
    run = start({"a": {"limit": ONE_AT_ONCE}})
    assert run["a"].status == "ready"
    assert run.decide(commands.AdmitTask(task="a", blocked_position=1)) == []
    assert run.admit("a") == ["task.enqueued a"]
    assert run.admit("a") == []


def test_each_attempt_asks_for_a_place_again():
    run = start({"a": {"limit": ONE_AT_ONCE, "retry": {"attempts": 2, "delay": 0}}})
    run.admit("a")
    assert run.fail("a") == ["task.retrying a", "task.blocked a"]


def test_a_pause_withdraws_a_claim_and_a_resume_makes_a_new_one():
    run = start({"a": {"limit": ONE_AT_ONCE}})
    run.pause()
    assert run.admit("a") == []
    assert run.resume() == ["run.resumed", "task.blocked a"]


def test_a_limit_per_key_is_shared_by_equal_values_only():
    def limit_for(input):
        return start({"a": {"limit": ONE_AT_ONCE | {"per": "customer"}}}, input)["a"].claims

    assert limit_for({"customer": 1}) == limit_for({"customer": 1.0})
    assert limit_for({"customer": 1}) != limit_for({"customer": 2})
    assert limit_for({}) == limit_for({"customer": None})
