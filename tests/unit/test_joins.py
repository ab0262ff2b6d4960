"""When a task runs, what it sees, and how a run ends."""

import pytest

from tests.unit.drivers import start
from wakeline.domain.errors import TaskError
from wakeline.domain.runs.results import Results, result_of, source_result


def test_a_start_enqueues_exactly_the_tasks_that_need_no_other():
    run = start({"a": {}, "b": {}, "c": {"needs": ["a", "b"]}})
    assert run.statuses == {"a": "enqueued", "b": "enqueued", "c": "pending"}
    assert run.start() == []


def test_a_join_of_all_waits_for_its_last_dependency():
    run = start({"a": {}, "b": {}, "c": {"needs": ["a", "b"]}})
    assert run.complete("a") == ["task.completed a"]
    assert run.complete("b") == ["task.completed b", "task.ready c", "task.enqueued c"]


def test_a_failure_skips_all_that_is_below_it_and_nothing_beside_it():
    run = start({"a": {}, "b": {"needs": "a"}, "c": {"needs": "b"}, "beside": {}})
    run.finish(failing=["a"])
    assert run.statuses == {"a": "failed", "b": "skipped", "c": "skipped", "beside": "completed"}
    assert (run.status, run.error.code) == ("failed", "boom")


def test_a_join_of_any_runs_once_after_the_first_success_and_records_which():
    run = start({"a": {}, "b": {}, "c": {"needs": ["a", "b"], "join": "any"}})
    run.complete("b", {"from": "b"})
    assert run.complete("a", {"from": "a"}) == ["task.completed a"]
    assert run.data_of("task.ready")[-1] == {"after": ["b"]}
    assert run.context("c") == {"from": "b"}


def test_a_quorum_is_skipped_as_soon_as_it_is_out_of_reach():
    run = start({"a": {}, "b": {}, "c": {}, "j": {"needs": [*"abc"], "join": {"quorum": 2}}})
    assert run.fail("a") == ["task.failed a"]
    assert run.fail("b") == ["task.failed b", "task.skipped j"]
    assert run.status == "running"


def test_results_from_holds_a_join_of_any_until_those_tasks_have_ended():
    run = start({"a": {}, "b": {}, "j": {"needs": ["a", "b"], "join": "any", "results_from": "b"}})
    run.complete("a")
    assert run["j"].status == "pending"
    run.fail("b")
    assert run["j"].status == "enqueued"


def test_a_rule_on_the_context_alone_does_not_run_a_task_after_a_failure():
    rule = 'context_value("total", at_least, 1)'
    run = start({"check": {}, "charge": {"needs": "check", "when": rule}}, {"total": 5})
    run.fail("check")
    assert run["charge"].skip_reason == "join_unmet"


@pytest.mark.parametrize("lenient", [{"when": "always"}, {"allow_failed_deps": True}])
def test_a_clean_up_runs_below_a_failure(lenient):
    run = start({"a": {}, "b": {"needs": "a"}, "clean": {"needs": "b", **lenient}})
    assert run.finish(failing=["a"]) == ["a", "clean"]


def test_a_task_with_no_body_completes_without_a_worker():
    run = start({"a": {"run": None}, "b": {"run": None, "needs": "a"}})
    assert run.status == "completed"
    assert run["b"].worker is None


def test_a_chain_longer_than_pythons_stack_passes_its_context_down():
    tasks = {"0": {"run": None}}
    tasks |= {str(n): {"run": None, "needs": str(n - 1)} for n in range(1, 1200)}
    assert start(tasks, {"n": 4}).context("1199") == {"n": 4}


def test_a_task_sees_only_what_was_written_above_it():
    run = start({"a": {}, "beside": {}, "b": {"needs": "a"}}, {"n": 0, "kept": True})
    run.finish({"a": {"n": 1}, "beside": {"secret": 1}, "b": "no object, so no write"})
    assert run.context("b") == {"n": 1, "kept": True}
    assert run.view.output == {"n": 1, "kept": True, "secret": 1}


@pytest.mark.parametrize(("needs", "seen"), [(["writer", "other"], 1), (["other", "writer"], 2)])
def test_in_a_diamond_the_later_dependency_wins_even_with_an_inherited_value(needs, seen):
    run = start({"writer": {}, "other": {}, "join": {"needs": needs}}, {"n": 1})
    run.finish({"writer": {"n": 2}})
    assert run.context("join") == {"n": seen}


def test_a_small_context_that_comes_later_wins_over_a_large_one():
    run = start({"large": {}, "small": {}, "join": {"needs": ["large", "small"]}})
    run.finish({"large": dict.fromkeys("abcde", 1), "small": {"a": 2}})
    assert run.context("join") == dict.fromkeys("bcde", 1) | {"a": 2}


def test_a_body_gets_the_value_or_the_error_of_each_dependency():
    run = start({"good": {}, "bad": {}, "never": {"when": "any()"}, "slow": {}})
    run.complete("good", [1])
    run.fail("bad")
    ended = ["good", "bad", "never"]
    results = Results(ended, lambda name: result_of(run.state.tasks[name]))

    assert list(results) == ended
    assert len(results) == 3
    assert results["good"].ok
    assert results["never"].error.code == "upstream_skipped"
    assert source_result(run.state.tasks, ended, "slow").error.code == "upstream_pending"
    assert "boom" in repr(results)
    with pytest.raises(TaskError, match="boom: it went wrong"):
        results["bad"].unwrap()
    results["good"].unwrap().append("meddled")
    assert results["good"].unwrap() == [1]


@pytest.mark.parametrize(
    ("success", "status", "case", "code"),
    [
        (None, "failed", None, "boom"),
        ({"optional": ["primary"]}, "completed", None, None),
        ({"cases": [{"required": "primary"}]}, "failed", None, "boom"),
        ({"cases": [{"required": "below"}]}, "failed", None, "success_not_met"),
        ({"cases": [{"required": "primary"}, {"required": "backup"}]}, "completed", "case 2", None),
        ({"cases": [{"name": "spare", "required": "backup"}]}, "completed", "spare", None),
    ],
)
def test_the_success_policy_decides_whether_a_handled_failure_counts(success, status, case, code):
    backup = {"needs": "primary", "when": 'task_failed("primary")'}
    run = start({"primary": {}, "backup": backup, "below": {"needs": "primary"}}, success=success)
    run.finish(failing=["primary"])
    assert (run.status, run.view.case) == (status, case)
    assert (run.error.code if run.error else None) == code


def test_of_several_failures_the_run_names_the_first_that_was_declared():
    run = start({"a": {}, "b": {}})
    run.fail("b", "earlier")
    run.fail("a", "later")
    assert (run.state.run.failed_task, run.error.code) == ("a", "later")
