"""Creating, pausing, resuming and cancelling a run."""

import pytest

from tests.unit.drivers import RUN_ID, Run, create, start, workflow
from wakeline.domain.errors import KeyTakenError, RefusedError
from wakeline.domain.runs import commands

CHAIN = {"a": {}, "b": {"needs": "a"}}


def test_a_repeated_start_key_needs_the_same_input():
    plan = workflow(CHAIN)
    run = Run(commands.CreateRun(plan=plan, input={"n": 1}, key="k"))
    assert run.decide(commands.CreateRun(plan=plan, input={"n": 1.0}, key="k")) == []
    with pytest.raises(KeyTakenError) as refusal:
        run.decide(commands.CreateRun(plan=plan, input={"n": True}, key="k"))
    assert RUN_ID in str(refusal.value)


def test_a_run_joins_its_callers_trace_or_has_its_own():
    traced = Run(commands.CreateRun(plan=workflow(CHAIN), input={}, trace="00-caller"))
    assert traced.state.run.trace == "00-caller"
    assert RUN_ID in create(CHAIN).state.run.trace


def test_a_pause_takes_tasks_off_the_queue_at_no_cost_in_attempts():
    run = start(CHAIN)
    assert run.pause() == ["run.paused", "task.requeued a"]
    assert run.take("a") == []
    assert run.resume() == ["run.resumed", "task.enqueued a"]
    assert run["a"].attempts == 0


def test_in_a_paused_run_a_running_task_is_recorded_and_no_other_becomes_ready():
    run = start(CHAIN)
    run.take("a")
    run.pause()
    assert run.complete("a") == ["task.completed a"]
    assert run.resume() == ["run.resumed", "task.ready b", "task.enqueued b"]


def test_a_pending_run_can_be_paused_before_any_task_is_ready():
    assert create(CHAIN).pause() == ["run.started", "run.paused"]


@pytest.mark.parametrize("command", [Run.pause, Run.resume, Run.cancel])
def test_a_command_that_is_already_satisfied_records_nothing(command):
    run = start(CHAIN)
    command(run)
    assert command(run) == []


@pytest.mark.parametrize("command", [Run.pause, Run.resume, Run.cancel])
def test_a_completed_run_refuses_to_be_steered(command):
    run = start(CHAIN)
    run.finish()
    with pytest.raises(RefusedError, match="it is completed"):
        command(run)
    assert run.state.pending == []


def test_a_cancel_skips_what_is_unfinished_and_drops_its_late_result():
    run = start({"done": {}, **CHAIN})
    run.complete("done")
    run.take("a")
    late = commands.CompleteTask(
        task="a", started_position=run["a"].started_position, holder="worker", result=1
    )
    assert run.cancel() == ["task.skipped a", "task.skipped b", "run.cancelled"]
    assert run.decide(late) == []


def test_a_retry_that_falls_due_in_a_pause_waits_for_the_resume():
    run = start({"a": {"retry": 2}})
    run.fail("a")
    run.pause()
    assert run.wait("1h") == []
    assert run.decide(commands.WakeTask(task="a")) == []
    assert run.resume(retry=True) == ["run.resumed", "task.enqueued a"]
    run.fail("a")
    assert run.status == "failed"


@pytest.mark.parametrize(("retry", "enqueued"), [(False, "fallback"), (True, "a")])
def test_on_error_pause_stops_before_any_dependant_is_decided(retry, enqueued):
    run = start({"a": {}, "fallback": {"needs": "a", "when": 'task_failed("a")'}}, on_error="pause")
    assert run.fail("a") == ["task.failed a", "run.paused"]
    run.resume(retry=retry)
    assert run.ids_with("enqueued") == [enqueued]


def test_a_resume_with_retry_gives_a_whole_new_budget_and_attempt_numbers_go_on():
    run = start({"a": {"retry": {"attempts": 2, "delay": 0}}}, on_error="pause")
    run.finish(failing=["a"])
    run.resume(retry=True)
    run.finish(failing=["a"])
    assert [data["attempt"] for data in run.data_of("task.started")] == [1, 2, 3, 4]


def test_a_child_ignores_a_parents_command_that_comes_again_or_out_of_order():
    parent = {"run": "b" * 24, "task": "call", "attempt": 1, "depth": 1}
    child = Run(commands.CreateRun(plan=workflow(CHAIN), input={}, parent=parent))
    assert child.state.run.parent_id == parent["run"]
    child.pause(relayed=10)
    child.resume(relayed=12)
    assert child.pause(relayed=10) == []
    child.pause(relayed=14)
    assert child.resume(relayed=12) == []
    assert child.status == "paused"
