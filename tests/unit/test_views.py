"""A run's state at any moment, a task close up, the diff of two runs, and the diagram."""

import json

import pytest

from tests.unit.drivers import RUN_ID, START, Run, after, create, start, workflow
from wakeline.domain.definitions.plan import Plan
from wakeline.domain.errors import InputError, NotFoundError
from wakeline.domain.events import decode_event, event_line, is_after
from wakeline.domain.runs import commands
from wakeline.projections.diagram import mermaid
from wakeline.projections.diff import diff
from wakeline.projections.run_state import output_of
from wakeline.projections.task_detail import body_of, detail_of

CHAIN = {"a": {}, "b": {"needs": "a"}}


@pytest.fixture
def run():
    run = start(CHAIN, {"n": 0, "from": "input"})
    run.wait("1h")
    run.complete("a", {"n": 1})
    run.wait("1h")
    run.fail("b")
    return run


def test_a_state_is_plain_json_with_times_in_rfc_3339(run):
    state = json.loads(json.dumps(run.view.to_json()))
    assert state["ended_at"] == "2030-01-01T02:00:00.000000Z"
    assert state["error"] == {"code": "boom", "message": "it went wrong", "traceback": None}
    assert state["tasks"]["a"]["result"] == {"n": 1}


def test_changing_a_state_does_not_change_the_run(run):
    before = run.view.to_json()
    state = run.view
    for value in (state.input, state.context, state.output, state.tasks["a"].result):
        value.clear()
    assert run.view.to_json() == before


def test_the_output_is_the_named_tasks_result_or_else_the_final_context(run):
    assert output_of(run.state) == {"n": 1, "from": "input"}
    assert output_of(start(CHAIN).state) is None
    named = start(CHAIN, output="a")
    named.complete("a", 7)
    assert named.view.output == 7


@pytest.mark.parametrize(
    ("moment", "position"),
    [(3, 3), ("3", 3), (after("59m"), 4), ("2030-01-01 01:00", 8), ("2999-01-01", 11), (None, 11)],
)
def test_a_run_is_folded_up_to_a_position_or_a_time(run, moment, position):
    assert run.history.until(moment).state.position == position


@pytest.mark.parametrize(
    ("moment", "says"),
    [(12, "1 to 11"), (0, "1 to 11"), ("-1", "1 to 11"), ("2001-01-01", "began at")],
)
def test_a_moment_that_the_run_does_not_have_is_refused(run, moment, says):
    with pytest.raises(InputError, match=says):
        run.history.until(moment)


def test_an_event_is_shown_as_the_line_that_was_hashed(run):
    for stored in run.events:
        assert decode_event(RUN_ID, stored).to_json() == json.loads(event_line(RUN_ID, stored))


def test_an_event_is_after_only_an_earlier_position_or_time(run):
    fifth = run.events[4]
    assert all(is_after(fifth, moment) for moment in (4, START))
    assert not any(is_after(fifth, moment) for moment in (5, after("1h"), None))


def test_a_task_is_shown_with_the_writer_of_each_value(run):
    writers = detail_of(run.fork("b", set={"extra": 1}).history, "b").writers
    assert {key: (writer.source, writer.task) for key, writer in writers.items()} == {
        "from": ("input", None),
        "n": ("task", "a"),
        "extra": ("fork", None),
    }


def test_a_task_is_shown_with_each_of_its_attempts():
    run = start({"a": {"retry": {"attempts": 3, "delay": 0}}})
    run.take("a", "first")
    run.wait(5)
    run.fail("a")
    run.take("a", "second")
    first, second = detail_of(run.history, "a").to_json()["attempts"]
    assert (first["worker"], first["error"]["code"]) == ("first", "boom")
    assert first["ended_at"] == "2030-01-01T00:00:05.000000Z"
    assert (second["worker"], second["ended_at"]) == ("second", None)


def test_a_task_that_was_never_decided_on_has_no_context():
    run = create({"each": {"for_each": "items"}})
    assert detail_of(run.history, "each[0]").context is None
    run.cancel()
    assert detail_of(run.history, "each").context is None
    with pytest.raises(NotFoundError, match='Did you mean "each"'):
        detail_of(run.history, "eahc")


@pytest.mark.parametrize(("parameters", "from_context"), [(["n", "ctx"], ["n"]), (["**"], [*"nm"])])
def test_a_tasks_arguments_are_shown_without_its_code(parameters, from_context):
    task = {"call": "steps:b", "needs": "a", "with": {"fixed": 1}, "args_from": {"first": "a"}}
    plan = Plan(workflow({"a": {}, "b": task}).definition, {}, {"b": parameters})
    run = Run(commands.CreateRun(plan=plan, input={"n": 0, "m": 0, "fixed": 0}))
    run.start()
    run.complete("a", 7)
    assert detail_of(run.history, "b").arguments == dict.fromkeys(from_context, 0) | {
        "fixed": 1,
        "first": {"ok": True, "value": 7, "error": None},
    }
    assert detail_of(run.history, "a").arguments is None


def test_what_a_worker_with_other_files_executed_is_shown():
    run = start(CHAIN)
    run.take("a", body={"run": "echo newer"})
    assert body_of(run.state, "a") == {"run": "echo newer"}
    assert body_of(run.state, "b") == {"run": "true"}


def test_a_run_does_not_differ_from_itself(run):
    same = diff(run.state, run.state)
    assert (same.input, same.definition, same.tasks, same.first) == ({}, {}, {}, None)


def test_a_diff_names_what_a_fork_changed_and_the_first_task_that_went_otherwise(run):
    plan = workflow({"a": {}, "b": {"needs": "a", "timeout": 5}, "c": {"needs": "b"}})
    fork = run.fork("b", set={"n": 9}, plan=plan)
    fork.finish()
    found = diff(run.state, fork.state)
    assert found.status == {"was": "failed", "now": "completed"}
    assert found.set == {"n": {"now": 9}}
    assert list(found.definition) == ["tasks.b.timeout", "tasks.c"]
    assert found.first == "b"
    assert list(found.tasks["c"]) == ["now"]


def test_inputs_are_compared_path_by_path_as_json():
    was = create(CHAIN, {"a": {"flag": 1, "same": 2}, "gone": 0})
    now = create(CHAIN, {"a": {"flag": True, "same": 2.0}})
    assert diff(was.state, now.state).input == {
        "a.flag": {"was": 1, "now": True},
        "gone": {"was": 0},
    }


def test_a_diagram_shows_joins_rules_waits_and_children():
    tasks = {
        "end": {"workflow": "child"},
        "nap": {"sleep": 90, "for_each": "items"},
        "ask": {"wait_for": "go", "needs": ["end", "nap"], "join": {"quorum": 2}},
        "fix": {"needs": "ask", "join": "any", "when": 'task_failed("ask")'},
    }
    assert [line.strip() for line in mermaid(workflow(tasks)).splitlines()] == [
        "flowchart TD",
        't1[["end"]]',
        't2["nap<br>for each items<br>wait for 1m 30s"]',
        't3["ask<br>join 2<br>wait for go"]',
        't4["fix<br>join any<br>when task_failed(#34;ask#34;)"]',
        "t1 --> t3",
        "t2 --> t3",
        "t3 -.-> t4",
    ]


def test_the_diagram_of_a_run_is_coloured_by_status(run):
    diagram = mermaid(run.state.plan, run.statuses)
    assert 't2["b<br>failed"]:::failed' in diagram
    assert "classDef failed" in diagram
