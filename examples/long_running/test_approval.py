from pathlib import Path

import wakeline

approval = wakeline.load(Path(__file__).with_name("approval.yaml"))


def test_a_manager_approves_in_time(wakeline_harness):
    run = wakeline_harness.start(approval, {"amount": 40})
    wakeline_harness.skip("1d")
    run.signal("approval", {"approved": True})
    tasks = wakeline_harness.finish(run).tasks
    assert tasks["escalate"].status == "skipped"
    assert tasks["pay"].result == "paid 40"


def test_a_director_is_asked_after_two_days(wakeline_harness):
    run = wakeline_harness.start(approval, {"amount": 40})
    wakeline_harness.skip("3d")
    assert run.state().tasks["director"].status == "running"
    run.signal("approval", {"approved": False})
    assert wakeline_harness.finish(run).tasks["pay"].status == "skipped"


def test_the_run_fails_if_nobody_answers(wakeline_harness):
    state = wakeline_harness.run(approval, {"amount": 40})
    assert state.error.code == "timeout"
    assert (state.ended_at - state.started_at).days == 7
