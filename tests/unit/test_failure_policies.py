"""`compensate_on`, `also_if_failed`, a map's `failures`, and `cancel_losers`."""

import pytest

from tests.unit.drivers import start
from wakeline.domain.definitions.validation import validate
from wakeline.domain.runs import commands
from wakeline.projections.replay.replay import replay
from wakeline.projections.why.run import explain_run
from wakeline.projections.why.task import explain_task

SAGA = {"book": {"compensate": "steps:undo"}, "pay": {"needs": "book"}}
BOTH = ["failure", "cancel"]
RACE = {"a": {}, "b": {}, "first": {"needs": ["a", "b"], "join": "any", "cancel_losers": True}}


def test_a_cancelled_run_compensates_and_then_ends_cancelled():
    run = start(SAGA, compensate_on=BOTH)
    run.complete("book")
    run.take("pay")
    run.pause()
    assert run.cancel()[:2] == ["run.cancelling", "task.skipped pay"]
    assert run.updates.interrupts
    assert run.cancel() == []
    assert "was cancelled by tester" in explain_run(run.history).reason
    assert "is compensating" in explain_run(run.history).reason
    assert run.complete("book:compensate")[-1] == "run.cancelled"
    assert "1 compensation ran" in explain_run(run.history).reason
    assert replay(run.history).ok
    assert run.retry().ids_with("enqueued") == ["book"]


def test_a_forced_cancel_does_not_wait_for_compensations():
    run = start(SAGA, compensate_on=BOTH)
    run.complete("book")
    run.cancel()
    assert run.cancel(force=True) == ["task.skipped book:compensate", "run.cancelled"]
    assert replay(run.history).ok


def test_a_cancel_lets_the_compensations_of_a_failed_run_go_on():
    run = start(SAGA, compensate_on=BOTH)
    run.complete("book")
    run.fail("pay")
    run.take("book:compensate")
    assert run.cancel() == ["run.cancelling"]
    assert run.complete("book:compensate")[-1] == "run.cancelled"


def test_a_run_that_compensates_only_on_a_cancel_just_fails():
    run = start(SAGA, compensate_on="cancel")
    assert "only if the run is cancelled" in explain_task(run.state, "book:compensate").reason
    assert run.finish(failing=["pay"]) == ["book", "pay"]
    assert run.status == "failed"


def test_also_if_failed_undoes_what_started_and_gives_it_no_result():
    undo = {"call": "steps:undo", "also_if_failed": True}
    run = start({"charge": {"compensate": undo}, "ship": {"needs": "charge", "compensate": undo}})
    assert run.finish(failing=["charge"]) == ["charge", "charge:compensate"]
    assert run.context("charge:compensate") == {"result": None}


def test_a_map_that_stops_skips_its_other_elements_at_the_first_final_failure():
    each = {
        "for_each": "list",
        "failures": "stop",
        "max_parallel": 3,
        "retry": {"attempts": 2, "delay": 0},
    }
    run = start({"each": each}, {"list": [1, 2, 3, 4]})
    run.take("each[1]")
    assert run.fail("each[0]") == ["task.retrying each[0]", "task.enqueued each[0]"]
    assert run.fail("each[0]")[1:4] == [
        "task.skipped each[1]",
        "task.skipped each[2]",
        "task.failed each",
    ]
    assert run.updates.interrupts
    assert (run.error.code, "each[0] failed" in run.error.message) == ("boom", True)
    assert "another element had failed" in explain_task(run.state, "each[1]").reason
    assert "ended before it came to it" in explain_task(run.state, "each[3]").reason


def test_a_resume_with_retry_runs_the_elements_that_were_stopped():
    run = start(
        {"each": {"for_each": "list", "failures": "stop"}}, {"list": [1, 2, 3]}, on_error="pause"
    )
    run.complete("each[0]")
    run.fail("each[1]")
    run.resume(retry=True)
    assert run.finish() == ["each[1]", "each[2]"]
    assert run.status == "completed"


def test_a_map_that_keeps_failures_completes_with_an_outcome_for_each_element():
    run = start({"each": {"for_each": "list", "failures": "keep"}}, {"list": [1, 2]})
    run.finish({"each[0]": 7}, failing=["each[1]"])
    error = {"code": "boom", "message": "it went wrong", "traceback": None}
    assert run.status == "completed"
    assert run["each"].result == [
        {"ok": True, "value": 7, "error": None},
        {"ok": False, "value": None, "error": error},
    ]


def test_the_losers_of_a_race_are_skipped_and_interrupted():
    run = start(RACE)
    run.take("b")
    assert "task.skipped b" in run.complete("a")
    assert run.updates.interrupts
    assert "first went on without it" in explain_task(run.state, "b").reason
    assert run.complete("first")[-1] == "run.completed"


@pytest.mark.parametrize(
    ("tasks", "keys"),
    [
        ({"other": {"needs": "b"}}, {}),
        ({}, {"output": "b"}),
        ({}, {"success": {"cases": [{"required": "b"}]}}),
    ],
)
def test_a_loser_that_something_else_needs_runs_on(tasks, keys):
    run = start(RACE | tasks, **keys)
    run.complete("a")
    assert run["b"].status == "enqueued"


def test_a_loser_that_only_another_loser_needs_is_skipped_too_with_its_elements():
    tasks = RACE | {"b": {"for_each": "list"}, "c": {"needs": "b"}}
    tasks["first"] = RACE["first"] | {"needs": ["a", "b", "c"]}
    run = start(tasks, {"list": [1]})
    run.complete("a")
    assert sorted(run.ids_with("skipped")) == ["b", "b[0]", "c"]


def test_a_fork_runs_a_loser_again_only_if_it_runs_the_race_again():
    run = start(RACE | {"last": {"needs": "first"}})
    run.finish()
    assert run.fork("last").ids_with("enqueued") == ["last"]
    assert run.fork("a").ids_with("enqueued") == ["a", "b"]


def test_a_task_whose_limit_its_ancestors_hold_fails_without_an_attempt():
    run = start({"a": {"limit": {"name": "it", "concurrency": 1}, "retry": 3}})
    run.decide(commands.DeadlockTask(task="a", blocked_position=run["a"].blocked_position))
    assert (run.error.code, run["a"].attempts) == ("limit_deadlock", 0)
    assert replay(run.history).ok


def test_why_says_in_a_whole_sentence_that_an_optional_task_may_fail():
    run = start({"quote": {}}, success={"optional": "quote"})
    run.fail("quote")
    reason = explain_run(run.history).reason
    assert reason.endswith("quote failed, but the workflow allows that task to fail.")


@pytest.mark.parametrize(
    ("task", "keys", "says"),
    [
        ({"failures": "keep"}, {}, 'no "for_each"'),
        ({"cancel_losers": True}, {}, "any or a quorum"),
        ({"run": "true", "isolate": "process"}, {}, 'no "call"'),
        ({"call": "m:f", "invokes": "g", "isolate": "process"}, {}, "a task of its own"),
        ({"interruptions": -1}, {}, "interruptions"),
        ({}, {"compensate_on": ["cancelled"]}, "cancel"),
        ({}, {"version": "v2"}, "numbers with dots"),
        ({}, {"version": 1.10}, "in quotes"),
    ],
)
def test_a_key_that_makes_no_sense_there_is_refused(task, keys, says):
    _, [problem] = validate({"name": "flow", "tasks": {"a": task}, **keys})
    assert says in problem.message
