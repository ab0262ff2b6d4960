"""A recorded run decided again: under its own definition, or under another."""

import pytest

from tests.unit.drivers import RUN_ID, create, start, workflow
from wakeline.projections.history import History
from wakeline.projections.replay.replay import replay
from wakeline.projections.replay.what_if import summarise, what_if

CHAIN = {"a": {}, "b": {"needs": "a"}}


def orders(threshold):
    review = {"needs": "charge", "when": f'context_value("total", greater_than, {threshold})'}
    return {"charge": {}, "review": review, "ship": {"needs": "review", "when": "always"}}


def order_of(total):
    run = start(orders(1000))
    run.finish({"charge": {"total": total}})
    return run


def under(run, tasks, **keys):
    """Return the run's status and the tasks' changed fates under another definition."""
    result = what_if(run.history, workflow(tasks, **keys))
    return result.status["now"], {name: change["now"] for name, change in result.changed.items()}


def test_an_untouched_run_replays_to_its_last_position():
    run = order_of(640)
    result = replay(run.history)
    assert (result.ok, result.position) == (True, len(run.events))


@pytest.mark.parametrize(
    ("position", "change", "wrong_position", "says"),
    [
        (6, {"data": '{"started":5,"result":{"total":6400}}'}, 7, "task.skipped"),
        (7, {"data": '{"reason":"join_unmet"}'}, 7, "join_unmet"),
        (7, {"data": "{"}, 7, "task.skipped"),
        (5, {"data": "{}"}, 5, "no such event"),
        (5, {"type": "run.completed", "task": "", "data": "{}"}, 5, "no such event"),
    ],
)
def test_a_replay_stops_at_the_first_event_that_the_rules_do_not_give(
    position, change, wrong_position, says
):
    run = order_of(640)
    run.events[position - 1] = run.events[position - 1]._replace(**change)
    result = replay(run.history)
    assert (result.ok, result.position) == (False, wrong_position)
    assert says in result.problem


def test_a_replay_notices_a_commit_that_was_cut_short():
    run = order_of(640)
    result = replay(History(RUN_ID, run.state.plan, run.events[:-1]))
    assert not result.ok
    assert "run.completed" in result.problem


def test_a_what_if_follows_another_rule_with_the_recorded_outcomes():
    assert under(order_of(5000), orders(9000)) == ("completed", {"review": "skipped"})


def test_a_what_if_never_guesses_the_outcome_of_a_task_that_did_not_run():
    fates = {"review": "would_run", "ship": "unknown"}
    assert under(order_of(640), orders(500)) == ("unknown", fates)


def test_fewer_attempts_would_have_failed_a_run_that_a_retry_saved():
    run = start({**CHAIN, "a": {"retry": 2}})
    run.fail("a")
    run.wait("1m")
    run.finish()
    assert under(run, CHAIN) == ("failed", {"a": "failed", "b": "skipped"})


def test_a_what_if_shows_added_and_removed_tasks():
    run = start(CHAIN)
    run.finish()
    assert under(run, {"a": {}, "new": {}}) == ("unknown", {"new": "would_run", "b": None})


def test_in_an_unfinished_run_what_has_no_outcome_yet_is_no_change():
    assert under(create(CHAIN), CHAIN) == ("pending", {})
    assert under(start(CHAIN), CHAIN) == ("running", {})


def test_a_new_compensation_does_not_put_a_failure_in_doubt():
    run = start(CHAIN)
    run.finish(failing=["b"])
    assert under(run, {**CHAIN, "a": {"compensate": "steps:undo"}}) == ("failed", {})


def test_what_ifs_of_many_runs_are_counted_by_change():
    plan = workflow(orders(500))
    summary = summarise("flow", [what_if(order_of(n).history, plan) for n in (100, 600, 700)])
    assert (summary.runs, len(summary.affected)) == (3, 2)
    assert summary.statuses == {"completed -> unknown": 2}
    assert summary.tasks["review"] == {"skipped -> would_run": 2}
    summary = summarise("flow", [what_if(order_of(5000).history, workflow({"charge": {}}))])
    assert summary.statuses == {}
    assert summary.tasks["ship"] == {"completed -> absent": 1}


def timed(sleep="1h", wait="2h", timeout="5h"):
    ask = {"wait_for": "go", "timeout": wait, "needs": "nap"}
    return {"tasks": {"nap": {"sleep": sleep}, "ask": ask}, "timeout": timeout}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"timeout": "3h", "sleep": "90m", "wait": "90m"}, ("completed", {})),
        ({"timeout": "90m"}, ("failed", {"ask": "skipped"})),
        ({"sleep": "9h"}, ("unknown", {})),
        ({"wait": "1m"}, ("unknown", {"ask": "would_run"})),
    ],
)
def test_other_timeouts_and_sleeps_are_tried_against_the_recorded_times(changes, expected):
    run = start(**timed())
    run.wait("2h")
    run.signal("go")
    assert under(run, **timed(**changes)) == expected


def test_a_wait_that_timed_out_is_in_doubt_only_under_a_longer_timeout():
    run = start(**timed())
    run.wait("4h")
    assert under(run, **timed(wait="1h")) == ("failed", {})
    assert under(run, **timed(wait="3h")) == ("unknown", {"ask": "would_run"})


def test_a_run_that_timed_out_is_in_doubt_with_more_time_or_less_sleep():
    run = start(**timed(timeout="10m"))
    run.wait("1h")
    assert under(run, **timed(timeout="5m")) == ("failed", {})
    assert under(run, **timed()) == ("unknown", {"nap": "would_run", "ask": "unknown"})
    assert under(run, **timed(timeout="10m", sleep="1m"))[0] == "unknown"
