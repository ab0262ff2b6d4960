"""When a task runs, and how a run ends."""

import pytest

from tests.harness.waiting import until
from wakeline import (
    Context,
    Result,
    Retry,
    TaskError,
    Workflow,
    all_of,
    always,
    any_of,
    context_value,
    none_of,
    task_failed,
    task_success,
)

NEVER = any_of()


def fine():
    return None


def boom():
    raise TaskError("boom", "it went wrong")


def statuses(state):
    return {name: task.status for name, task in state.tasks.items()}


def events(run, kind):
    return [event for event in run.history() if event.type == kind]


def test_a_join_waits_for_its_slow_parent_after_the_other_was_skipped(client, work, gate):
    flow = Workflow("flow")
    flow.add("a", fine, when=NEVER)
    flow.add("b", lambda: gate.wait())
    no_failure = none_of(task_failed("a"), task_failed("b"))
    one_success = any_of(task_success("a"), task_success("b"))
    flow.add("j", fine, needs=["a", "b"], when=all_of(no_failure, one_success))
    work(flow)
    run = client.start(flow)
    until(lambda: statuses(run.state()) == {"a": "skipped", "b": "running", "j": "pending"})
    gate.set()
    assert run.wait(30).tasks["j"].attempts == 1


def test_with_both_parents_skipped_only_the_join_that_asks_for_no_success_runs(client):
    flow = Workflow("flow")
    flow.add("a", fine, when=NEVER)
    flow.add("b", fine, when=NEVER)
    no_failure = none_of(task_failed("a"), task_failed("b"))
    one_success = any_of(task_success("a"), task_success("b"))
    flow.add("lenient", fine, needs=["a", "b"], when=no_failure)
    flow.add("strict", fine, needs=["a", "b"], when=all_of(no_failure, one_success))
    run = client.run(flow)
    assert run.state().tasks["lenient"].status == "completed"
    assert events(run, "task.skipped")[-1].task == "strict"
    assert events(run, "task.skipped")[-1].data == {"reason": "rule_false"}


def test_an_any_join_records_the_parent_that_satisfied_it(client):
    flow = Workflow("flow")
    flow.add("c", lambda: {"pick": "x"})
    flow.add("slow", fine, needs="c")
    flow.add("x", fine, needs="slow", when=context_value("pick", "equals", "y"))
    flow.add("j", fine, needs=["c", "x"], join="any")
    run = client.run(flow)
    assert [e.data for e in events(run, "task.ready") if e.task == "j"] == [{"after": ["c"]}]
    assert (run.state().tasks["j"].attempts, run.state().tasks["x"].status) == (1, "skipped")


def test_a_clean_up_runs_below_a_chain_of_skips(client):
    flow = Workflow("flow")
    flow.add("a", fine, when=NEVER)
    flow.add("b", fine, needs="a")
    flow.add("cleanup", fine, needs="b", when=always)
    state = client.run(flow).state()
    assert statuses(state) == {"a": "skipped", "b": "skipped", "cleanup": "completed"}


def test_a_failure_handler_waits_for_the_last_attempt_and_is_skipped_if_it_succeeds(client):
    flow = Workflow("flow")
    flow.add(
        "a", lambda ctx: boom() if ctx.attempt == 1 else 1, retry=Retry(attempts=2, delay=0.01)
    )
    flow.add("join", fine, needs="a")
    flow.add("handler", fine, needs="a", when=task_failed("a"))
    state = client.run(flow).state()
    assert state.status == "completed"
    assert {name: task.attempts for name, task in state.tasks.items()} == {
        "a": 2,
        "join": 1,
        "handler": 0,
    }


def test_a_rule_on_the_context_alone_does_not_run_a_task_after_a_failure(client):
    flow = Workflow("flow")
    flow.add("validate", boom)
    flow.add("charge", fine, needs="validate", when=context_value("total", "at_least", 1))
    assert client.run(flow, {"total": 5}).state().tasks["charge"].status == "skipped"


def test_the_loser_of_an_any_join_runs_on_and_was_pending_to_the_winner(client, gate):
    flow = Workflow("flow")
    flow.add("quick", lambda: 1)
    flow.add("slow", lambda: gate.wait() and {"late": True})

    @flow.task(needs=["quick", "slow"], join="any", args_from={"other": "slow"})
    def first(ctx: Context, other: Result[dict]):
        gate.set()
        return [list(ctx.results), other.error.code, "late" in ctx]

    state = client.run(flow).state()
    assert state.tasks["first"].result == [["quick"], "upstream_pending", False]
    assert state.tasks["slow"].status == "completed"


def test_results_from_holds_an_any_join_until_those_tasks_have_ended(client):
    flow = Workflow("flow")
    flow.add("quick")
    flow.add("slow", boom)
    options = {"needs": ["quick", "slow"], "join": "any", "results_from": "slow"}
    flow.add("j", lambda ctx: {name: r.ok for name, r in ctx.results.items()}, **options)
    assert client.run(flow).state().tasks["j"].result == {"slow": False}


def test_a_quorum_is_skipped_as_soon_as_it_is_out_of_reach(client, work, gate):
    flow = Workflow("flow")
    flow.add("a", boom)
    flow.add("b", boom)
    flow.add("c", lambda: gate.wait())
    flow.add("j", fine, needs=["a", "b", "c"], join={"quorum": 2})
    work(flow)
    run = client.start(flow)
    until(lambda: run.state().tasks["j"].status == "skipped")
    assert run.state().status == "running"


@pytest.mark.parametrize(
    ("success", "status", "case"),
    [
        (None, "failed", None),
        ({"optional": ["primary"]}, "completed", None),
        ({"cases": [{"name": "live", "required": ["primary"]}]}, "failed", None),
        (
            {"cases": [{"required": "primary"}, {"name": "b", "required": "backup"}]},
            "completed",
            "b",
        ),
    ],
)
def test_the_success_policy_decides_whether_a_handled_failure_counts(client, success, status, case):
    flow = Workflow("flow", success=success)
    flow.add("primary", boom)
    flow.add("backup", fine, needs="primary", when=task_failed(boom))
    state = client.run(flow).state()
    assert (state.status, state.case) == (status, case)
    assert (state.error and state.error.code) == ("boom" if status == "failed" else None)


def test_a_chain_longer_than_pythons_stack_runs(client):
    flow = Workflow("flow", output="end")
    flow.add("0")
    for number in range(1, 3000):
        flow.add(str(number), needs=str(number - 1))
    flow.add("end", lambda n: n, needs="2999")
    assert client.run(flow, {"n": 4}).state().output == 4
