"""Waits with a schema and a prompt, and tags."""

import pytest

from tests.unit.drivers import after, start, workflow
from wakeline.domain.definitions.validation import validate
from wakeline.domain.errors import InputError, RefusedError
from wakeline.domain.runs.arrival import receive, require_fitting_payload
from wakeline.domain.runs.commands import SignalRun
from wakeline.domain.tags import as_tags
from wakeline.projections.replay.replay import replay
from wakeline.projections.waiting import waiting_in
from wakeline.projections.why.run import explain_run

SCHEMA = {"type": "object", "required": ["ok"], "properties": {"ok": {"type": "boolean"}}}
ASK = {"signal": "approval", "schema": SCHEMA, "prompt": "Refund {{total}} to {{who}}{{what}}?"}


def offer(run, payload):
    require_fitting_payload(run.state, SignalRun(name="approval", payload=payload))


def test_a_wait_shows_its_prompt_filled_in_and_the_sooner_deadline():
    run = start(
        {"ask": {"wait_for": ASK, "timeout": "2h"}},
        {"total": 9.5, "who": "{{total}}"},
        timeout="1h",
    )
    [wait] = waiting_in(run.state)
    assert wait.prompt == "Refund 9.5 to {{total}}{{what}}?"
    assert (wait.task, wait.signal, wait.schema, wait.deadline) == (
        "ask",
        "approval",
        SCHEMA,
        after("1h"),
    )


def test_a_payload_that_does_not_fit_is_refused_even_before_its_task_waits():
    run = start({"first": {}, "ask": {"wait_for": ASK, "needs": "first"}})
    offer(run, {"ok": True})
    with pytest.raises(InputError, match=r'does not fit the signal "approval"\. .*ok'):
        offer(run, {"ok": "yes"})


def test_an_answer_to_one_task_goes_to_it_or_is_refused():
    ask = {"wait_for": "approval", "for_each": "lines", "timeout": "1h", "failures": "keep"}
    run = start({"ask": ask}, {"lines": [1, 2, 3, 4]})
    for task in ("ask[2]", "ask[0]"):
        run.decide(SignalRun(name="approval", payload=task, to=task))
        assert run.view.tasks[task].result == task
    recorded = [event.data for event in run.events if event.type == "run.signalled"]
    assert ['"to"' in data for data in recorded] == [True, False]
    assert replay(run.history).ok

    for task, time in [("ask[2]", "1s"), ("none", "1s"), ("ask[3]", "2h")]:
        with pytest.raises(RefusedError, match=r"is not waiting|any more"):
            receive(run.history.state, SignalRun(name="approval", to=task), after(time), "ann")


def test_two_waits_for_one_signal_must_agree_on_its_schema():
    tasks = {"a": {"wait_for": ASK}, "b": {"wait_for": "approval"}}
    [problem] = validate({"name": "flow", "tasks": tasks})[1]
    assert "different schemas" in problem.message


def test_only_a_schema_or_a_prompt_needs_the_newer_format():
    assert (
        workflow({"a": {"wait_for": {"signal": "go"}}}).text
        == workflow({"a": {"wait_for": "go"}}).text
    )
    assert workflow({"a": {"wait_for": ASK}}).format == 2


def test_the_time_until_a_signal_counts_as_waiting():
    run = start({"ask": {"wait_for": "go"}})
    run.wait("3h")
    run.signal("go")
    [step] = explain_run(run.history).critical_path
    assert (step.waiting, step.working) == (3 * 3600, 0)


def test_tags_are_short_texts():
    assert as_tags({"shop": "eu", "n": 5, "rush": True}) == {"shop": "eu", "n": "5", "rush": "true"}
    too_many = dict.fromkeys(map(str, range(33)), "")
    for tags in (["a"], {"a b": "c"}, {"a": "x" * 201}, {"a": "\n"}, {"a": None}, too_many):
        with pytest.raises(InputError, match="tag"):
            as_tags(tags)
