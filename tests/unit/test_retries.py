"""Attempts: their retries, their waits, and the fence against late outcomes."""

import pytest

from tests.unit.drivers import after, start
from wakeline.domain.backoff import Backoff
from wakeline.domain.failures import Error
from wakeline.domain.ids import child_run_id
from wakeline.domain.runs import commands

TWICE_AT_ONCE = {"attempts": 2, "delay": 0}


def recorded_waits(policy, task="a"):
    """Fail a task until it has no attempt left, and return the seconds that it waited."""
    run = start({task: {"retry": policy}})
    waits = []
    run.fail(task)
    while run[task].due:
        waits.append((run[task].due - run.now).total_seconds())
        run.wait(waits[-1])
        run.fail(task)
    assert run[task].attempts == policy["attempts"]
    return waits


def test_a_fallback_waits_until_the_last_retry_has_failed():
    fallback = {"needs": "a", "when": 'task_failed("a")'}
    run = start({"a": {"retry": TWICE_AT_ONCE}, "fallback": fallback})
    assert run.fail("a") == ["task.retrying a", "task.enqueued a"]
    assert run.fail("a") == ["task.failed a", "task.ready fallback", "task.enqueued fallback"]


def test_a_retry_that_succeeds_clears_the_error():
    run = start({"a": {"retry": TWICE_AT_ONCE}})
    run.fail("a")
    assert run["a"].error.code == "boom"
    run.complete("a")
    assert (run.status, run["a"].error, run["a"].attempts) == ("completed", None, 2)


def test_a_retry_is_not_enqueued_before_its_time():
    run = start({"a": {"retry": {"attempts": 2, "delay": 10, "jitter": False}}})
    run.fail("a")
    run.wait(9)
    assert run.decide(commands.WakeTask(task="a")) == []
    assert run.wait(1) == ["task.enqueued a"]


@pytest.mark.parametrize(
    ("backoff", "waits"),
    [("fixed", [2, 2, 2, 2]), ("linear", [2, 4, 6, 8]), ("exponential", [2, 4, 8, 10])],
)
def test_waits_grow_by_the_backoff_up_to_the_cap(backoff, waits):
    policy = {"attempts": 5, "delay": 2, "backoff": backoff, "max_delay": 10, "jitter": False}
    assert recorded_waits(policy) == waits


def test_jitter_spreads_waits_and_the_cap_comes_last():
    policy = {"attempts": 2, "delay": 10, "max_delay": 12}
    waits = {recorded_waits(policy, f"t{number}")[0] for number in range(50)}
    assert len(waits) > 10
    assert min(waits) >= 10
    assert max(waits) == 12


def test_a_backoff_begins_at_nothing_and_never_overflows():
    backoff = Backoff("exponential", 1, 60)
    assert (backoff.delay(0), backoff.delay(1_000_000)) == (0, 60)


def test_a_service_can_ask_for_a_longer_wait():
    run = start({"a": {"retry": TWICE_AT_ONCE}})
    run.fail("a", retry_after=3600)
    assert run["a"].due == after("1h")


@pytest.mark.parametrize(
    ("on", "status"),
    [("Reset", "enqueued"), ([OSError], "enqueued"), (OSError, "enqueued"), (["Other"], "failed")],
)
def test_retry_on_names_a_code_or_a_base_class(on, status):
    run = start({"a": {"retry": TWICE_AT_ONCE | {"on": on}}})
    run.fail("a", "Reset", classes=("Reset", "OSError"))
    assert run["a"].status == status


def test_bad_arguments_are_never_retried():
    run = start({"a": {"retry": 5}})
    run.fail("a", "bad_arguments")
    assert run.status == "failed"


def test_a_tasks_own_policy_beats_the_default():
    run = start({"own": {"retry": 1}, "other": {}}, defaults={"retry": TWICE_AT_ONCE})
    assert run.finish(failing=["own", "other"]) == ["own", "other", "other"]


def test_only_the_first_worker_to_take_a_task_gets_it():
    run = start({"a": {}})
    assert run.take("a", "first") == ["task.started a"]
    assert run.take("a", "second") == []
    assert run.state.running_on("first") == [run["a"]]


def test_a_lost_worker_costs_an_attempt_and_the_last_loss_names_the_cure():
    run = start({"a": {"retry": TWICE_AT_ONCE}})
    run.abandon("a")
    assert '"retry"' not in run["a"].error.message
    run.abandon("a")
    assert run.error.code == "worker_crashed"
    assert '"retry"' in run.error.message


@pytest.mark.parametrize(("started_position", "holder"), [(5, "lost"), (5, "new"), (8, "lost")])
def test_an_outcome_for_another_attempt_or_from_another_worker_changes_nothing(
    started_position, holder
):
    run = start({"a": {"retry": TWICE_AT_ONCE}})
    run.take("a", "lost")
    run.abandon("a")
    run.take("a", "new")
    assert run["a"].started_position == 8
    attempt = {"task": "a", "started_position": started_position, "holder": holder}
    assert run.decide(commands.CompleteTask(**attempt, result=1)) == []
    assert run.decide(commands.FailTask(**attempt, error=Error("late", ""))) == []
    assert run.decide(commands.AbandonTask(**attempt)) == []


def test_each_attempt_of_a_child_task_has_a_run_of_its_own_and_no_worker():
    run = start({"call": {"workflow": "child", "retry": TWICE_AT_ONCE}})
    first = run["call"].child
    run.fail("call")
    assert first == child_run_id(run.state.id, "call", 1)
    assert run.state.running_children() == [child_run_id(run.state.id, "call", 2)]
    assert run.state.queues_with_work() == set()


def test_a_child_that_outlasts_its_timeout_fails_its_task():
    run = start({"call": {"workflow": "child", "timeout": "90s"}})
    run.wait("90s")
    assert str(run.error) == "timeout: the attempt took longer than its timeout of 1m 30s"
