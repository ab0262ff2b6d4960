"""A run moves to another definition only if its past would have been the same."""

import pytest

from tests.unit.drivers import START, start, workflow
from wakeline.domain.errors import RefusedError
from wakeline.domain.runs.arrival import receive
from wakeline.domain.runs.commands import MigrateRun
from wakeline.projections.migration import migration_between
from wakeline.projections.replay.replay import replay
from wakeline.projections.run_state import state_of
from wakeline.projections.search.filters import RunFilter
from wakeline.projections.stream_row import StreamRow, advance

OLD = {
    "quote": {},
    "extra": {"needs": "quote", "when": 'context_value("rush", equals, true)'},
    "ask": {"needs": "quote", "wait_for": "go"},
    "ship": {"needs": "ask"},
}


@pytest.fixture
def run():
    waiting = start(OLD, {"rush": False}, version=1)
    waiting.complete("quote")
    return waiting


def migrate(run, tasks, **keys):
    return run.decide(MigrateRun(plan=workflow(tasks, **keys)))


def test_what_is_still_to_come_follows_the_new_definition_and_the_past_keeps_the_old(run):
    before = len(run.events)
    new = {name: OLD[name] for name in ("quote", "extra", "ask")} | {
        "audit": {"needs": "quote"},
        "send": {"needs": ["ask", "audit"]},
    }
    assert migrate(run, new, version=2) == [
        "run.migrated",
        "task.ready audit",
        "task.enqueued audit",
    ]
    run.signal("go")
    assert (run.finish(), run.status) == (["audit", "send"], "completed")

    assert list(state_of(run.history.until(before).state).tasks) == list(OLD)
    assert list(state_of(run.history.state).tasks) == list(new)
    assert run.history.state.plan_at(before).definition.version == "1"
    assert replay(run.history).ok
    row = StreamRow(run.state.id)
    advance(row, run.events, {run.history.plan.digest: run.history.plan})
    assert RunFilter(versions=("2",)).matches(row)


def test_the_same_definition_again_adds_no_event(run):
    assert migrate(run, OLD, version=1) == []


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"extra": None}, '"extra" was skipped, but the new definition does not have it'),
        ({"new": {}, "quote": {"needs": "new"}}, '"quote" has completed, but its needs would'),
        ({"ask": {"needs": "quote", "wait_for": "ok"}}, 'from a wait for "go" to a wait for "ok"'),
        ({"ask": {"needs": "quote", "sleep": 5}}, "to a sleep"),
        ({"quote": {"for_each": "lines"}}, 'for each of "lines"'),
        ({"extra": {"needs": "quote"}}, "its new join or rule would have let it run"),
        (
            {"quote": {"when": 'context_value("rush", equals, true)'}},
            "its new rule would have skipped it",
        ),
    ],
)
def test_a_change_to_the_past_is_refused_with_the_task_and_the_reason(run, changes, reason):
    tasks = {name: task for name, task in (OLD | changes).items() if task is not None}
    position = run.state.position
    with pytest.raises(RefusedError, match=reason):
        migrate(run, tasks)
    assert run.state.position == position


def test_a_rule_may_change_if_it_would_have_decided_the_same(run):
    assert migrate(
        run, OLD | {"extra": {"needs": "quote", "when": 'context_value("rush", equals, 7)'}}
    ) == ["run.migrated"]


def test_another_workflow_an_input_that_no_longer_fits_and_an_ended_run_are_refused(run):
    with pytest.raises(RefusedError, match='it is a run of "flow"'):
        migrate(run, OLD, name="other")
    with pytest.raises(RefusedError, match="the input does not fit"):
        migrate(run, OLD, input={"required": ["sku"]})
    run.cancel()
    with pytest.raises(RefusedError, match="cancelled"):
        migrate(run, OLD, version=3)


def test_a_migration_that_loses_a_conflict_is_undone_whole(run):
    before = run.view
    receive(run.state, MigrateRun(plan=workflow(OLD | {"audit": {}})), START, "tester")
    run.state.undo()
    assert (run.view, run.state.queues_with_work()) == (before, set())
    run.signal("go")
    assert (run.finish(), run.status) == (["ship"], "completed")


def test_the_report_names_the_tasks_that_differ(run):
    new = workflow({"quote": {"timeout": 5}, "ask": OLD["ask"], "extra": OLD["extra"], "a": {}})
    report = migration_between(run.state.id, run.state.plan, new, dry_run=True)
    assert (report.added, report.removed, report.changed) == (["a"], ["ship"], ["quote"])
