"""Time travel, replay, what-if and fork, on random runs."""

import random
from collections import Counter
from contextlib import suppress
from datetime import timedelta

import pytest

from tests.harness.simulation import (
    START,
    plan_of,
    random_task,
    random_values,
    random_workflow,
    seeds,
    simulate,
)
from wakeline.domain.errors import InputError, RefusedError
from wakeline.domain.failures import Error
from wakeline.domain.runs import commands, forks
from wakeline.domain.runs.decision import decide
from wakeline.domain.runs.state import FoldedRun
from wakeline.domain.values import decode
from wakeline.projections.audit.verification import StreamVerifier
from wakeline.projections.replay.replay import replay
from wakeline.projections.replay.what_if import what_if
from wakeline.projections.run_state import state_of
from wakeline.projections.task_detail import detail_of
from wakeline.projections.why.run import explain_run
from wakeline.projections.why.task import explain_task

OUTCOMES = ("task.completed", "task.interrupted", "task.requeued", "task.retrying", "task.failed")


class Watched(FoldedRun):
    """Notes the live state after every single event."""

    def __init__(self):
        super().__init__("a" * 24)
        self.states = []

    def record(self, *event):
        super().record(*event)
        self.states.append(state_of(self))


def random_run(seed, **options):
    rng = random.Random(seed)
    create = commands.CreateRun(plan=plan_of(random_workflow(rng)), input=random_values(rng))
    return rng, simulate(rng, create, **options)


def audit(history):
    check = StreamVerifier(history.run, None)
    for event in history.events:
        check.check_link(event)
        check.accept(event, history.plan if event.position == 1 else None)


def test_the_state_at_every_position_is_the_one_that_was_live_and_can_be_explained():
    for seed in seeds(40):
        live = Watched()
        _, history = random_run(seed, draft=live)
        assert len(live.states) == len(history.events)
        for position, state in enumerate(live.states, 1):
            then = history.until(position)
            assert state_of(then.state) == state, (seed, position)
            assert str(explain_run(then)).startswith("Run ")
            for name, task in state.tasks.items():
                why = explain_task(then.state, name)
                assert (why.status, detail_of(then, name).status) == (task.status, task.status)
                assert str(why).startswith(name)


def test_replay_and_verify_agree_with_every_recorded_run_and_its_own_definition_changes_nothing():
    for seed in seeds(100):
        rng, history = random_run(seed)
        fork = forks.fork(
            history.until(rng.randint(1, len(history.events))).state, None, {"a": 9}, None
        )
        for recorded in (history, simulate(rng, fork)):
            audit(recorded)
            assert replay(recorded).ok, (seed, replay(recorded))
            same = what_if(recorded, recorded.plan)
            assert (same.changed, same.status["now"]) == ({}, same.status["was"]), seed


def test_a_fork_from_any_position_ends_and_runs_no_completed_task_again():
    for seed in seeds(15):
        rng, history = random_run(seed)
        for position in range(1, len(history.events) + 1):
            origin = history.until(position).state
            fork = simulate(rng, forks.fork(origin, None, {}, None))
            compensations = origin.compensations
            is_undone = compensations.under_way or compensations.ended
            for name in () if is_undone else origin.plan.nodes:
                if (task := origin.tasks[name]).status == "completed":
                    assert fork.state.tasks[name].result == task.result
                    assert fork.state.contexts.seen_by(name).to_json() == (
                        origin.contexts.seen_by(name).to_json()
                    )
                    assert not fork.attempts[name], (seed, position)


def changed_definition(rng, plan):
    document = decode(plan.text)["workflow"]
    names = list(document["tasks"])
    index = rng.randrange(len(names))
    document["tasks"][names[index]] = random_task(rng, names[:index])
    return plan_of(document)


def test_a_fork_or_a_retry_under_a_changed_definition_ends():
    for seed in seeds(100):
        rng, history = random_run(seed)
        plan = changed_definition(rng, history.plan)
        starts = []
        with suppress(InputError):
            starts.append(forks.fork(history.state, rng.choice([*plan.nodes]), {"a": 1}, plan))
        with suppress(InputError, RefusedError):
            starts.append(forks.retry(history.state, {}, plan))
        for start in starts:
            fork = simulate(rng, start)
            assert replay(fork).ok, seed
            assert all(str(explain_task(fork.state, name)) for name in plan.nodes)


def outcome(event, draft):
    """Return a recorded outcome as the answer to the task's running attempt."""
    task = draft.tasks[event.task]
    attempt = {"task": task.id, "started_position": task.started_position, "holder": task.worker}
    data = decode(event.data)
    if event.type == "task.completed":
        return commands.CompleteTask(**attempt, result=data.get("result"))
    if event.type == "task.requeued":
        return commands.RequeueTask(**attempt, after=data["after"])
    return commands.FailTask(**attempt, error=Error(**data["error"]))


def really_run(plan, history):
    """Run a plan, answering whichever running attempt has the earliest unused recorded outcome."""
    draft, now = FoldedRun("c" * 24), START
    unused = [
        e for e in history.events if e.type in OUTCOMES and history.state.tasks[e.task].worker
    ]
    decide(draft, commands.CreateRun(plan=plan, input=history.state.run.created.input), now, "test")
    decide(draft, commands.StartRun(), now, "test")
    while not draft.run.ended_at:
        now += timedelta(seconds=1)
        position = None
        while position != (position := draft.position):
            for task in list(draft.all_tasks()):
                decide(draft, commands.WakeTask(task=task.id), now, "test")
                decide(
                    draft,
                    commands.AdmitTask(task=task.id, blocked_position=task.blocked_position),
                    now,
                    "test",
                )
                decide(draft, commands.StartTask(task=task.id, worker="x"), now, "test")
        if draft.all_ended():
            break
        event = next(one for one in unused if draft.tasks[one.task] in draft.running_on("x"))
        unused.remove(event)
        decide(draft, outcome(event, draft), now, "test")
    return draft


def test_a_what_if_that_predicts_no_would_run_equals_a_real_run():
    seen = Counter()
    for seed in seeds(300):
        rng, history = random_run(seed, steering=False)
        plan = changed_definition(rng, history.plan)
        # The reference run has no operator, and none of the clock that orders the ends of waits.
        if any(word in plan.text + history.plan.text for word in ("pause", "sleep", "wait_for")):
            continue
        if any("limit_deadlock" in event.data for event in history.events):  # Nor has it a parent.
            continue
        predicted = what_if(history, plan)
        fates = history.state.statuses()
        fates |= {name: change["now"] for name, change in predicted.changed.items()}
        if "would_run" in fates.values():
            seen["open"] += 1
            assert predicted.status["now"] == "unknown"
            with pytest.raises(StopIteration):  # The real run needs an outcome that nobody has.
                really_run(plan, history)
            continue
        real = really_run(plan, history)
        assert fates == real.statuses(), seed
        assert predicted.status["now"] == (
            "completed" if real.run.status == "completed" else "failed"
        ), seed
        seen["changed" if predicted.changed else "same"] += 1
    assert min(seen[kind] for kind in ("open", "changed", "same")) > len(seeds(3)), seen
