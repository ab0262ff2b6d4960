"""What holds a run back: a delay, a debounce, and a place under `concurrency`."""

import pytest

from tests.unit.drivers import START, Run, after, start, workflow
from wakeline.domain.definitions.start_policies import check_priority
from wakeline.domain.definitions.validation import validate
from wakeline.domain.errors import InputError, RunFailedError
from wakeline.domain.headers import as_headers
from wakeline.domain.runs import commands, holds
from wakeline.domain.sources.definition import Work, check_tick_input, input_of, schedule_of
from wakeline.domain.times import format_time
from wakeline.projections.replay.replay import replay
from wakeline.projections.run_state import result_in
from wakeline.projections.stream_updates import all_updates
from wakeline.projections.why.run import explain_run
from wakeline.projections.why.task import explain_task

ONE = {"a": {}}


def created(keys=None, input=None, delay=None, **fields):
    not_before = format_time(after(delay)) if delay else None
    plan = workflow(ONE, **(keys or {}))
    return Run(commands.CreateRun(plan=plan, input=input or {}, not_before=not_before, **fields))


def debounced(**policy):
    return created({"debounce": {"period": 10, **policy}}, {"n": 1}, delay=10, debounces=True)


def problems_of(tasks=None, **keys):
    _, problems = validate({"name": "flow", "tasks": tasks or ONE, **keys})
    return " ".join(problem.message for problem in problems)


def messages(run):
    return [(message.kind, message.subject) for message in run.updates.outbox]


def test_a_delayed_run_is_offered_to_no_worker_until_its_time():
    run = created(delay="10m")
    assert (run.start(), run.state.queues_with_work()) == ([], set())
    assert "is delayed until 2030-01-01T00:10:00" in str(explain_run(run.history))
    assert "the run is delayed" in explain_task(run.state, "a").reason
    assert (run.wait("9m"), run.view.not_before) == ([], after("10m"))
    assert run.wait("1m") == ["run.released"]
    assert run.start()[0] == "run.started"
    assert replay(run.history).problem is None


def test_a_delayed_run_can_be_cancelled_and_then_has_no_result():
    run = created(delay="10m")
    run.cancel()
    assert (run.status, run.wait("1h"), run.view.not_before) == ("cancelled", [], None)
    with pytest.raises(RunFailedError, match="cancelled"):
        result_in(run.view)


def test_a_pause_and_a_resume_do_not_cut_a_delay_short():
    run = created(delay="10m")
    assert run.pause() == ["run.paused"]
    run.resume()
    assert (run.status, run.start()) == ("pending", [])
    run.pause()
    assert run.wait("1h") == []
    run.resume()
    run.wait(0)
    run.start()
    assert run.finish() == ["a"]
    assert replay(run.history).problem is None


def test_a_later_start_replaces_the_input_and_puts_the_run_off():
    run = debounced()
    run.wait(6)
    assert run.decide(commands.DebounceRun(input={"n": 2})) == ["run.debounced"]
    assert "unless another start comes first" in str(explain_run(run.history))
    assert (run.wait(9), run.wait(1)) == ([], ["run.released"])
    assert messages(run) == [("join", holds.debounce_group(run.state.plan, {}))]
    assert run.decide(commands.DebounceRun(input={"n": 3})) == []
    run.start()
    assert run.context("a") == {"n": 2}
    assert replay(run.history).problem is None


def test_starts_put_a_run_off_for_no_longer_than_max_wait():
    run = debounced(max_wait=15)
    run.wait(9)
    run.decide(commands.DebounceRun(input={}))
    assert run.view.not_before == after(15)


def test_a_run_with_concurrency_asks_for_a_place_and_gives_it_back():
    run = created({"concurrency": {"limit": 2, "per": "shop"}}, {"shop": "eu"})
    joins = [("join", run.state.run.group)]
    assert (messages(run), run.start()) == (joins, [])
    assert "2 at once for each shop" in str(explain_run(run.history))
    assert [message.kind for message in all_updates(run.state).outbox] == ["join"]
    assert run.decide(commands.AdmitRun()) == ["run.released"]
    assert run.decide(commands.AdmitRun()) == []
    run.start()
    run.finish()
    assert (messages(run), all_updates(run.state).outbox) == (joins, [])
    assert replay(run.history).problem is None


def test_a_delayed_run_asks_for_its_place_when_it_is_due():
    run = created({"concurrency": 1}, delay=5)
    assert (messages(run), run.wait(5)) == ([], ["run.blocked"])


def test_runs_share_a_group_by_the_value_of_per_and_its_default():
    schema = {"properties": {"shop": {"default": "eu"}}}
    plan = workflow(ONE, concurrency={"limit": 1, "per": "shop"}, input=schema)
    groups = [holds.concurrency_group(plan, one) for one in ({}, {"shop": "eu"}, {"shop": "us"})]
    assert groups[0] == groups[1] != groups[2]


def test_a_fork_keeps_the_priority_and_the_headers_but_not_the_delay():
    run = created({"priority": 3}, delay=5, headers={"tenant": "eu"})
    run.wait(5)
    run.start()
    run.finish()
    fork = run.fork("a").view
    assert (fork.status, fork.priority, fork.headers) == ("running", 3, {"tenant": "eu"})
    assert created({"priority": 3}, priority=0).view.priority == 0


@pytest.mark.parametrize("priority", [101, -101, True, 1.5, "5"])
def test_a_priority_is_a_whole_number_in_its_range(priority):
    with pytest.raises(InputError, match="from -100 to 100"):
        check_priority(priority)


@pytest.mark.parametrize(
    ("headers", "cause"),
    [([], "a mapping"), ({"n": 1}, "must both be text"), ({"n": "x" * 20_000}, "at most")],
)
def test_headers_are_short_texts(headers, cause):
    with pytest.raises(InputError, match=cause):
        as_headers(headers)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"timezone": "UTC"}, 'no "schedule"'),
        ({"debounce": {"period": 10, "max_wait": 5}}, "at least as long"),
        ({"concurrency": {"limit": 1, "when_full": "drop"}}, "cancel_oldest"),
        ({"on": "not a name"}, "not a valid name"),
        ({"tasks": {"a": {"sleep_until": "soon"}}}, "soon"),
        ({"tasks": {"a": {"sleep_until": "{{t}}", "timeout": 1}}}, "its own"),
        ({"tasks": {"a": {"wait_for": {"event": "e", "signal": "s"}}}}, "event"),
        ({"tasks": {"a": {"wait_for": {"signal": "s", "match": {"n": 1}}}}}, "match"),
        ({"tasks": {"a": {"limit": [{"name": "x", "rate": "1/s"}] * 2}}}, "twice"),
    ],
)
def test_a_key_that_cannot_work_is_refused_with_its_cause(keys, cause):
    assert cause in problems_of(**keys)


def test_a_schedule_gives_a_run_only_the_tick():
    plan = workflow(ONE, schedule="0 7 * * *", timezone="Asia/Tokyo", input={"required": ["n"]})
    source = schedule_of(plan)
    assert source.trigger == {"type": "cron", "expression": "0 7 * * *", "timezone": "Asia/Tokyo"}
    assert input_of("flow", source, Work("id", metadata={"fire_time": "t"})) == {"fire_time": "t"}
    assert schedule_of(workflow(ONE)) is None
    check_tick_input(plan.definition, {"n": 1})
    with pytest.raises(InputError, match="'n' is a required"):
        check_tick_input(plan.definition, {})


@pytest.mark.parametrize(
    ("task", "input", "ends"),
    [
        ({"sleep": "{{nap}}"}, {"nap": "2h"}, after("2h")),
        ({"sleep": "{{nap}}"}, {"nap": 300}, after("5m")),
        ({"sleep_until": "{{at}}"}, {"at": "2030-01-02T01:00+01:00"}, after("1d")),
        ({"sleep_until": "2020-01-01"}, {}, START),
    ],
)
def test_a_sleep_takes_its_end_from_the_context(task, input, ends):
    run = start({"a": task}, input)
    run.wait("2d")
    assert (run.status, run.view.ended_at) == ("completed", ends)
    assert replay(run.history).problem is None


@pytest.mark.parametrize("input", [{}, {"nap": "a while"}, {"nap": [1]}])
def test_a_sleep_on_a_value_that_is_no_duration_fails(input):
    run = start({"a": {"sleep": "{{nap}}"}}, input)
    assert (run.status, run.error.code) == ("failed", "bad_arguments")
    assert replay(run.history).problem is None


LIMITS = [{"name": "api", "concurrency": 2}, {"name": "shop", "concurrency": 1, "per": "shop"}]


@pytest.mark.parametrize("limits", [LIMITS, LIMITS[::-1]])
def test_a_task_takes_its_limits_in_one_order_however_they_are_listed(limits):
    run = start({"a": {"limit": limits}})
    assert (run.admit("a"), run.admit("a")) == (["task.blocked a"], ["task.enqueued a"])
    assert [claim.limit.partition(":")[0] for claim in run["a"].claims] == ["shop", "api"]
    run.complete("a")
    assert {subject.partition(":")[0] for _, subject in messages(run)} == {"shop", "api"}
    assert replay(run.history).problem is None


def test_a_pause_lets_go_of_the_limits_that_a_waiting_task_holds():
    run = start({"a": {"limit": LIMITS}})
    run.admit("a")
    run.pause()
    assert len(messages(run)) == 2
    run.resume()
    assert [claim.limit.partition(":")[0] for claim in run["a"].claims] == ["shop"]
