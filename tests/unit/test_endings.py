"""The notice of a run's end, and the output that is read by it."""

import random

import pytest

from tests.harness.simulation import plan_of, random_values, random_workflow, seeds, simulate
from tests.unit.drivers import start
from wakeline.domain.runs.commands import CreateRun
from wakeline.projections.endings import EndNotice, Output, announced_output, end_notice
from wakeline.projections.run_state import result_in, state_of


def test_an_announced_output_is_the_one_that_the_whole_history_gives():
    announced = 0
    for seed in seeds(300):
        rng = random.Random(seed)
        document = random_workflow(rng)
        plan = plan_of(document | {"output": rng.choice([*document["tasks"]][-2:])})
        history = simulate(rng, CreateRun(plan=plan, input=random_values(rng)))
        notice = end_notice(plan, history.events, is_small=False)
        assert EndNotice.parse(str(notice)) == notice
        if notice.output_position:
            announced += 1
            output = announced_output(notice, history.events[notice.output_position - 1 :])
            assert output == Output(result_in(state_of(history.state))), seed
    assert announced >= 10


def test_a_notice_does_not_fit_a_run_that_ended_in_another_order_after_a_fail_over():
    lost, kept = (start({"other": {}, "answer": {}}, output="answer") for _ in range(2))
    for run, order in ((lost, ["other", "answer"]), (kept, ["answer", "other"])):
        for task in order:
            run.complete(task, {"from": task})
    notice = end_notice(lost.state.plan, lost.events, is_small=True)
    assert announced_output(notice, lost.events[-2:]) == Output({"from": "answer"})
    assert kept.events[-2].position == notice.output_position
    assert announced_output(notice, kept.events[-2:]) is None
    assert not end_notice(kept.state.plan, kept.events, is_small=True).output_position


@pytest.mark.parametrize("message", ["", "7", "junk", "1000 0 a", f"0 {'9' * 30} a", "-1 0 a"])
def test_a_message_that_is_no_notice_is_passed_over(message):
    assert EndNotice.parse(message) is None
