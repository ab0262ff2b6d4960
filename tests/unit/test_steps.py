"""The decision on durable functions and their steps. The test plays the function."""

import random
from contextlib import suppress

import pytest

from tests.harness.simulation import seeds
from tests.unit.drivers import Run, start
from wakeline.domain.aggregate import IllegalTransitionError
from wakeline.domain.definitions.steps import StepCall, StepKind
from wakeline.domain.errors import RefusedError
from wakeline.domain.failures import Error
from wakeline.domain.runs import commands, restarts
from wakeline.domain.runs.arrival import receive
from wakeline.projections.replay.replay import replay
from wakeline.projections.run_state import state_of

FUNCTION = {"call": "shop:flow", "durable": True}
CALLS = {
    "work": StepCall.of(StepKind.CALL, {}, {"call": "shop:work", "retry": {"attempts": 2}}),
    "far": StepCall.of(StepKind.CALL, {}, {"call": "shop:far", "queue": "far"}),
    "sleep": StepCall.of(StepKind.SLEEP, {"seconds": 60}, {"sleep": "{{seconds}}"}),
    "go": StepCall.of(StepKind.SIGNAL, {}, {"wait_for": {"signal": "go"}, "timeout": 90}),
    "now": StepCall.of(StepKind.VALUE),
}


def loaded(**keys):
    run = start({"flow": FUNCTION | keys})
    run.take("flow")
    return run


def calling(name):
    return commands.CallStep(task="flow", name=name, call=CALLS[name])


def attempt_of(task):
    return {"task": task.id, "started_position": task.started_position, "holder": task.holder}


def suspend(run):
    return run.decide(commands.SuspendTask(**attempt_of(run["flow"])))


def test_a_step_in_the_functions_process_is_in_no_queue_and_repeats_no_definition():
    run = loaded()

    assert run.decide(calling("work")) == ["task.called work[0]"]
    assert run.state.queues_with_work() == set()
    run.decide(calling("work"))
    run.decide(calling("far"))

    assert ["definition" in data for data in run.data_of("task.called")] == [True, False, True]
    assert run.state.queues_with_work() == {"far"}


def test_a_suspended_function_is_woken_by_an_outcome_and_spends_no_retry():
    run = loaded()
    run.decide(calling("sleep"))

    assert suspend(run) == ["task.suspended flow"]
    assert run.state.is_dormant()
    assert run.wait("1m") == ["task.completed sleep[0]", "task.woken flow", "task.enqueued flow"]
    run.take("flow")
    assert run["flow"].counted_attempts == 1


def test_interruptions_count_only_while_the_function_makes_no_progress():
    run = loaded(interruptions=3)
    for _ in range(10):
        run.decide(calling("now"))
        run.abandon("flow")
        run.take("flow")

    for _ in range(3):
        run.abandon("flow")
    assert run.status == "running"
    run.abandon("flow")
    assert run.error.code == "worker_crashed"


def test_the_steps_that_a_function_leaves_unfinished_end_with_it():
    run = loaded()
    run.decide(calling("go"))
    run.complete("flow")

    assert (run.status, run["go[0]"].skip_reason) == ("completed", "function_ended")


@pytest.mark.parametrize(
    "command",
    [
        commands.WakeTask(task="sleep[0]"),
        commands.AdmitTask(task="sleep[0]", blocked_position=9),
        commands.CompleteTask(task="sleep[0]", started_position=9, result=1),
        commands.FailTask(task="sleep[0]", started_position=9, error=Error("boom", "")),
        commands.DropStep(task="sleep[0]"),
    ],
    ids=lambda command: type(command).__name__,
)
def test_a_command_for_a_step_whose_call_the_run_lacks_changes_nothing(command):
    run = loaded()

    assert run.decide(command) == []
    assert list(run.view.tasks) == ["flow"]
    assert run.decide(calling("sleep"))[0] == "task.called sleep[0]"


def test_no_event_of_a_step_can_come_before_its_call():
    run = loaded()
    with pytest.raises(IllegalTransitionError, match="has not been called"):
        run["work[0]"].skip("dropped")


def random_command(rng, run):
    function = run["flow"]
    possible = [commands.SignalRun(name="go", payload=1), commands.ResumeRun(retry=True)]
    possible += rng.choices(
        [commands.PauseRun(), commands.CancelRun()], [9, 1], k=rng.random() < 0.2
    )
    for task in run.state.all_tasks():
        if task.status == "enqueued" and (function.worker or not task.call):
            possible += [commands.StartTask(task=task.id, worker="worker")] * 3
        elif task.status == "running" and task.worker:
            attempt = attempt_of(task)
            possible += [commands.AbandonTask(**attempt)]
            possible += [commands.FailTask(**attempt, error=Error("boom", ""))]
            possible += [commands.CompleteTask(**attempt, result=1)] * 3 * bool(task.call)
        elif task.due:
            possible.append(commands.WakeTask(task=task.id))
    if function.status == "running" and function.worker:
        possible += map(calling, CALLS)
        possible += [commands.SuspendTask(**attempt_of(function))]
        possible += [commands.CancelFunction(task="flow")]
        unfinished = run.state.steps.journal("flow").unfinished
        possible += [commands.DropStep(task=name) for name in list(unfinished)[:1]]
    return rng.choice(possible)


def all_that_is_known(state):
    journal = state.steps.journal("flow")
    indexes = (list(journal.entries), set(journal.unfinished), set(journal.startable))
    return state_of(state), state.head, state.queues_with_work(), journal.is_cancelled, indexes


@pytest.mark.parametrize("seed", seeds(20))
def test_any_decision_can_be_undone_and_every_history_replays(seed):
    rng = random.Random(seed)
    run = loaded(retry={"attempts": 5})
    for _ in range(80):
        before = all_that_is_known(run.state)
        with suppress(RefusedError):
            for _ in range(3):
                receive(run.state, random_command(rng, run), run.now, "tester")
        run.state.undo()
        assert all_that_is_known(run.state) == before

        with suppress(RefusedError):
            run.decide(random_command(rng, run))
        run.wait(rng.choice([0, 0, 40]))

    assert all_that_is_known(run.history.state) == all_that_is_known(run.state)
    assert replay(run.history).problem is None


def test_a_successor_ignores_a_resume_of_its_parent_that_its_predecessor_has_had():
    run = loaded()
    run.pause(relayed=7)
    run.resume(relayed=9)
    run.decide(commands.RestartRun(**attempt_of(run["flow"]), input={}))
    successor = Run(restarts.successor(run.state, run.state.plan), run.state.run.successor_id)
    successor.pause()

    assert successor.resume(relayed=9) == []
