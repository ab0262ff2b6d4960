"""Deadlines that pass while no worker is up, signals that come too late, and long delays."""

from datetime import timedelta

import pytest

from tests.unit.drivers import START, Run, after, start, workflow
from wakeline.domain.definitions.plan import Plan
from wakeline.domain.errors import RefusedError
from wakeline.domain.runs import commands
from wakeline.domain.runs.decision import decide
from wakeline.projections.replay.replay import replay

ASKING = {"ask": {"wait_for": "go", "timeout": "1h"}, "other": {}}


def test_a_signal_for_a_wait_that_has_timed_out_is_refused_while_the_run_goes_on():
    run = start(ASKING)
    run.wait("1h")
    with pytest.raises(RefusedError, match='"ask" has failed with timeout'):
        run.signal("go")


def test_a_signal_after_the_deadline_loses_even_if_no_worker_fired_the_timer():
    run = start(ASKING)
    run.now = after("2h")
    with pytest.raises(RefusedError, match="timeout"):
        run.signal("go")
    assert run["ask"].status == "failed"
    assert replay(run.history).ok


def test_a_late_signal_is_accepted_if_it_repeats_a_key_or_the_run_is_paused():
    run = start(ASKING)
    run.signal("go", key="click")
    assert run.signal("go", key="click") == []
    with pytest.raises(RefusedError, match="has already taken one"):
        run.signal("go")
    run.pause()
    assert run.signal("go") == ["run.signalled"]


def test_a_history_in_which_a_late_signal_was_accepted_still_replays():
    run = start(ASKING)
    for _ in range(2):
        decide(run.state, commands.SignalRun(name="go"), after("2h"), "tester")
    run.events += run.state.confirm()
    assert run["ask"].status == "completed"
    assert replay(run.history).ok


def test_a_result_that_comes_after_the_runs_deadline_does_not_complete_it():
    run = start({"a": {}}, timeout="1h")
    run.take("a")
    run.now = after("2h")
    assert run.complete("a") == ["run.expired", "task.skipped a", "run.failed"]


@pytest.mark.parametrize(("ended", "status"), [("59m", "completed"), ("61m", "failed")])
def test_a_child_is_judged_by_when_it_ended_and_not_by_when_its_report_comes(ended, status):
    run = start({"child": {"workflow": "other", "timeout": "1h"}})
    run.now = after("2h")
    run.complete("child", ended_at=after(ended))
    assert run.status == status


@pytest.mark.parametrize(
    ("policy", "waits"),
    [
        ({"delay": "10m"}, [600, 1200, 2400, 4800, 6000]),
        ({"delay": "60s"}, [60, 120, 240, 480, 600]),
        ({"delay": "20s"}, [20, 40, 60, 60, 60]),
        ({"delay": "10m", "max_delay": "60s"}, [60] * 5),
    ],
)
def test_a_long_delay_is_capped_at_ten_times_itself_and_not_at_a_minute(policy, waits):
    retry = {"attempts": 6, "jitter": False, **policy}
    plan = Plan.from_text(workflow({"a": {"retry": retry}}).text)
    run = Run(commands.CreateRun(plan=plan, input={}))
    run.start()
    for seconds in waits:
        run.fail("a")
        assert run["a"].due - run.now == timedelta(seconds=seconds)
        run.wait(seconds)


def test_a_definition_that_was_stored_with_a_long_delay_and_no_cap_keeps_its_minute():
    task = '{"run":"true","retry":{"attempts":2,"delay":600.0}}'
    text = (
        f'{{"workflow":{{"name":"flow","tasks":{{"a":{task}}}}},"children":{{}},"parameters":{{}}}}'
    )
    run = Run(commands.CreateRun(plan=Plan.from_text(text), input={}))
    run.start()
    run.fail("a")
    assert run["a"].due == START + timedelta(seconds=60)
