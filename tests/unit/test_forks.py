"""What a fork or a retry keeps, what it runs again, and with which idempotency keys."""

import pytest

from tests.unit.drivers import RUN_ID, start, workflow
from wakeline.domain.errors import InputError, NotFoundError, RefusedError
from wakeline.domain.runs.renewals import renewals_of_child

CHAIN = {"a": {}, "b": {"needs": "a"}, "c": {"needs": "b"}}
UNDO = {"compensate": "steps:undo"}


def finished(tasks, input=None, results=None, failing=(), **keys):
    run = start(tasks, input, **keys)
    run.finish(results, failing)
    return run


def key(run, task, compensates=False):
    return run.state.run.idempotency_key(run.state.contexts.identity(task), compensates)


def test_a_fork_runs_a_task_and_all_below_it_again():
    origin = finished({**CHAIN, "beside": {}}, results={"a": {"n": 1}})
    fork = origin.fork("b")
    assert fork.finish() == ["b", "c"]
    assert fork.context("c") == {"n": 1}
    assert fork.view.origin == RUN_ID


def test_a_fork_at_a_position_starts_again_what_was_under_way():
    origin = finished(CHAIN)
    assert origin.fork(at=origin["b"].started_position).finish() == ["b", "c"]


def test_a_set_value_beats_what_kept_tasks_wrote_but_not_what_is_written_later():
    fork = finished(CHAIN, {"n": 0}, {"a": {"n": 1}}).fork("b", set={"n": 2})
    fork.finish({"b": {"n": 3}})
    assert [fork.context(name)["n"] for name in "abc"] == [0, 2, 3]


def test_a_fork_of_a_fork_keeps_the_values_that_both_set():
    first = finished(CHAIN).fork("b", set={"x": 1})
    first.finish()
    assert first.fork("c", set={"y": 2}).context("c") == {"x": 1, "y": 2}


def test_a_fork_from_an_unknown_task_suggests_the_nearest():
    with pytest.raises(NotFoundError, match='Did you mean "charge"'):
        finished({"charge": {}}).fork("chrage")


def test_a_fork_does_not_keep_a_task_above_a_dependency_that_it_never_had():
    gated = workflow({**CHAIN, "gate": {}, "a": {"needs": "gate"}})
    origin = finished(CHAIN)
    with pytest.raises(InputError, match='Fork from "a"'):
        origin.fork("c", plan=gated)
    assert origin.fork("a", plan=gated).finish() == ["gate", "a", "b", "c"]


def test_a_retry_runs_what_failed_with_its_old_key_and_a_fork_with_a_new_one():
    origin = finished(CHAIN, failing=["b"])
    retry = origin.retry()
    assert retry.finish() == ["b", "c"]
    assert key(origin, "b") == key(retry, "b") != key(origin.fork("b"), "b")
    assert key(origin, "b") != key(origin, "b", compensates=True)


def test_a_retry_of_a_cancelled_run_does_what_was_cut_short():
    origin = start(CHAIN)
    origin.complete("a")
    origin.cancel()
    assert origin.retry().finish() == ["b", "c"]


def test_a_retry_leaves_an_allowed_failure_that_a_fallback_made_up_for():
    tasks = {**CHAIN, "b": {"needs": "a", "when": 'task_failed("a")'}}
    origin = finished(tasks, failing=["a", "c"], success={"optional": ["a"]})
    assert origin.retry().finish() == ["c"]


def test_only_a_failed_or_cancelled_run_can_be_retried():
    with pytest.raises(RefusedError, match="wakeline fork"):
        finished(CHAIN).retry()
    with pytest.raises(RefusedError, match="resume --retry"):
        finished(CHAIN, failing=["a"], on_error="pause").retry()


@pytest.mark.parametrize(("undone", "is_renewed"), [(True, True), (False, False)])
def test_a_retry_renews_a_key_only_if_its_work_was_surely_undone(undone, is_renewed):
    failing = ["b"] if undone else ["b", "a:compensate"]
    origin = finished({"a": UNDO, "b": {"needs": "a"}}, failing=failing)
    retry = origin.retry()
    assert retry.finish() == ["a", "b"]
    assert (key(retry, "a") != key(origin, "a")) is is_renewed
    assert key(retry, "b") == key(origin, "b")


def test_what_a_child_has_undone_is_passed_to_the_child_of_a_retry():
    origin = start({"call": {"workflow": "child"}})
    assert renewals_of_child(origin.state, "call") == {}
    origin.fail("call", renewed={"book": 1})
    assert renewals_of_child(origin.retry().state, "call") == {"book": 1}


def test_a_retry_runs_only_the_elements_that_failed_or_whose_item_changed():
    origin = finished({"each": {"for_each": "items"}}, {"items": [*"abc"]}, failing=["each[1]"])
    assert origin.retry().finish() == ["each[1]"]
    assert origin.retry(set={"items": [*"abz"]}).finish() == ["each[1]", "each[2]"]
    assert origin.fork("each[0]").finish() == ["each[0]", "each[1]"]
    assert origin.fork("each").finish() == ["each[0]", "each[1]", "each[2]"]


def test_an_elements_key_goes_with_its_item_when_the_list_changes():
    elements = ["each[0]", "each[1]", "each[2]"]
    origin = finished({"each": {"for_each": "items"}}, {"items": [*"abb"]}, failing=elements)
    retry = origin.retry(set={"items": [*"bba"]})
    first, second, third = (key(origin, name) for name in elements)
    assert [key(retry, name) for name in elements] == [second, third, first]
    assert second != third


def test_a_kept_element_is_compensated_with_what_it_saw():
    tasks = {"book": {"for_each": "stops", **UNDO}, "last": {"needs": "book"}}
    origin = start(tasks, {"stops": [*"ab"], "region": "eu"})
    origin.complete("book[0]")
    origin.cancel()
    retry = origin.retry(set={"region": "us"})
    retry.finish(failing=["last"])
    assert retry.context("book[0]:compensate")["region"] == "eu"
    assert retry.context("book[1]:compensate")["region"] == "us"


def test_a_fork_holds_a_signal_once_and_a_task_that_waits_again_needs_a_new_one():
    origin = start({"a": {}, "ask": {"wait_for": "go", "needs": "a"}})
    origin.signal("go", 1, key="k")
    before_delivery = origin.fork()
    origin.finish()
    assert before_delivery.signal("go", 2, key="k") == []
    assert origin.fork().signal("go", 2, key="k") == []
    before_delivery.finish()
    assert before_delivery["ask"].result == 1

    anew = origin.fork("ask")
    anew.signal("go", 3, key="k")
    assert anew["ask"].result == 3
