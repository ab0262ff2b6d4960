"""Why a task or a run has its status, and what to type next."""

from tests.unit.drivers import RUN_ID, after, create, start
from wakeline.projections.why.missing_worker import MissingWorker
from wakeline.projections.why.run import explain_run
from wakeline.projections.why.task import explain_task

CHAIN = {"a": {}, "b": {"needs": "a"}, "c": {"needs": "b"}}
SHORT_ID = RUN_ID[:8]


def why(run, task=None, missing=None):
    if task:
        return explain_task(run.state, task, missing)
    return explain_run(run.history, missing)


def test_each_condition_is_shown_with_its_value_and_its_writer():
    rule = 'all(context_value("total", greater_than, 1000), context_value("trusted", not_exists))'
    run = start({"charge": {}, "review": {"needs": "charge", "when": rule}})
    run.complete("charge", {"total": 640})
    account = why(run, "review")
    assert "its rule is false" in account.reason
    assert [(one.holds, one.value, one.task) for one in account.conditions] == [
        (False, 640, "charge"),
        (None, None, None),
    ]
    assert "total = 640, written by charge at position 6" in str(account)
    assert "not evaluated" in str(account)


def test_a_rule_with_alternatives_is_shown_whole_and_a_missing_key_is_named():
    run = start({"a": {"when": 'any(context_value("x", exists), always)'}})
    run.finish()
    account = str(why(run, "a"))
    assert "its rule is true" in account
    assert "x is not in the context" in account
    assert 'any(context_value("x", exists), always)' in account


def test_a_value_that_a_fork_set_is_named_as_such():
    run = start({"a": {"when": 'context_value("go", equals, true)'}}, {"go": False})
    assert "from the input" in str(why(run, "a"))
    assert "set by a fork" in str(why(run.fork("a", set={"go": True}), "a"))


def test_a_skip_is_followed_through_joins_and_rules_to_the_failure():
    run = start({**CHAIN, "c": {"needs": "b", "when": 'task_success("b")'}})
    run.fail("a")
    account = why(run, "c")
    assert account.causes == ["a"]
    assert "a → b → c" in str(account)
    assert "boom: it went wrong" in str(account)
    assert account.next == f"wakeline why {SHORT_ID} a"
    assert why(run, "a").next == f"wakeline show {SHORT_ID} --task a"


def test_a_long_chain_and_many_causes_are_cut_short_in_the_text_only():
    roots = [f"root{n}" for n in range(8)]
    tasks = {name: {} for name in roots} | {"t0": {"needs": roots}}
    tasks |= {f"t{n}": {"needs": f"t{n - 1}"} for n in range(1, 10)}
    account = why(start(tasks), "t9")
    assert account.causes == roots
    assert "3 more causes" in str(account)
    assert "root0 → t0 → 7 more → t8 → t9" in str(account)


def test_a_join_is_shown_as_it_stood_when_the_task_was_decided_on():
    run = start({"a": {}, "b": {}, "j": {"needs": ["a", "b"], "join": {"quorum": 1}}})
    run.finish()
    account = why(run, "j")
    assert account.join == {"needs": 2, "required": 1, "ended": 1, "completed": 1}
    assert "1 of 2 dependencies completed (a)" in str(account)


def test_a_write_that_was_hidden_in_a_diamond_is_pointed_out():
    tasks = {"writer": {}, "other": {}}
    tasks |= {"hidden": {"needs": ["writer", "other"]}, "seen": {"needs": ["other", "writer"]}}
    run = start(tasks, {"n": 1})
    run.finish({"writer": {"n": 2}})
    assert "List writer last" in str(why(run, "hidden"))
    assert "was hidden" not in str(why(run, "seen"))


def test_a_task_that_no_worker_serves_gets_the_command_that_starts_one():
    run = start({"train": {"queue": "gpu"}})
    assert "no worker has taken it" in why(run, "train").reason
    for account in (why(run, "train", MissingWorker()), why(run, missing=MissingWorker())):
        assert 'the queue "gpu"' in account.reason
        assert account.next == "wakeline worker FILE --queue gpu"


def test_a_waiting_task_says_what_it_waits_for():
    limit = {"name": "api", "concurrency": 3, "rate": "5/s", "per": "user"}
    tasks = {"flaky": {"retry": 2}, "busy": {"compensate": "steps:undo"}, "nap": {"sleep": "1h"}}
    tasks |= {"limited": {"limit": limit}, "last": {"needs": ["flaky", "busy"]}}
    run = start(tasks)
    run.fail("flaky")
    run.take("busy", "w1")
    assert "its retry is due" in why(run, "flaky").reason
    assert "no live worker" in why(run, "flaky", MissingWorker()).reason
    assert "running on worker w1" in why(run, "busy").reason
    assert "only if the run fails" in why(run, "busy:compensate").reason
    assert "sleeping until 2030-01-01T01:00" in why(run, "nap").reason
    assert '"api" (3 at once and 5/s for each user)' in why(run, "limited").reason
    assert "flaky and busy have not ended" in why(run, "last").reason


def test_a_signal_or_a_child_that_holds_a_run_up_is_the_next_step():
    asking = start({"ask": {"wait_for": "go"}})
    assert why(asking).next == why(asking, "ask").next == f"wakeline signal {SHORT_ID} go"
    calling = start({"call": {"workflow": "child"}})
    child = calling["call"].child
    assert why(calling).next == why(calling, "call").next == f"wakeline why {child[:8]}"


def test_a_map_points_to_its_first_element_that_has_not_completed():
    run = start({"each": {"for_each": "items", "max_parallel": 1}}, {"items": [0, 1, 2]})
    run.complete("each[0]")
    assert "1 ended, 1 under way" in why(run, "each").reason
    assert why(run, "each").next.endswith("'each[1]'")
    assert "an element of each" in why(run, "each[0]").reason
    assert why(run, "each[2]").status == "pending"


def test_the_nodes_of_a_graph_that_ran_are_listed():
    run = start({"score": {"invokes": "scoring"}})
    run.complete("score", nodes=["decide", "approve"])
    assert "decide and approve" in str(why(run, "score"))


def test_a_kept_task_names_the_run_in_which_it_ran():
    run = start(CHAIN)
    run.finish()
    assert f"kept from run {RUN_ID}" in str(why(run.fork("b"), "a"))


def test_a_run_under_way_says_how_far_it_has_come():
    run = create(CHAIN)
    assert "is pending" in why(run).reason
    run.start()
    run.complete("a")
    assert "1 of 3 tasks have ended" in why(run).reason
    assert why(run).causes == ["b"]


def test_a_pause_names_its_actor_or_the_failure_behind_it():
    run = start(CHAIN, on_error="pause")
    run.pause()
    assert "by tester" in why(run).reason
    assert why(run).next == why(run, "a").next == f"wakeline resume {SHORT_ID}"
    run.resume()
    run.fail("a")
    assert "because a failed" in why(run).reason
    assert why(run).next == f"wakeline resume {SHORT_ID} --retry"


def test_a_cancel_and_a_timeout_are_told_apart():
    cancelled = start(CHAIN)
    cancelled.cancel()
    assert "cancelled by tester" in why(cancelled).reason
    assert "the run was cancelled" in why(cancelled, "b").reason
    expired = start(CHAIN, timeout=1)
    expired.wait(1)
    assert "its timeout passed" in why(expired).reason
    assert "the run timed out" in why(expired, "b").reason
    assert why(expired).next == f"wakeline retry {SHORT_ID}"


def test_an_ended_run_is_explained_by_its_success_policy():
    def reason(success):
        run = start({"a": {}, "b": {}}, success=success)
        run.finish(failing=["a"])
        return why(run).reason

    assert "a failed" in reason(None)
    assert "completed" in reason({"optional": ["a"]})
    assert 'success case "spare"' in reason({"cases": [{"name": "spare", "required": "b"}]})
    assert "no success case" in reason({"cases": [{"required": "a"}]})


def test_compensations_are_counted_while_they_run_and_afterwards():
    run = start({"a": {"compensate": "steps:undo"}, "b": {"needs": "a"}})
    run.complete("a")
    run.fail("b")
    assert "is compensating: 0 of 1" in why(run).reason
    run.finish()
    assert "1 compensation ran" in why(run).reason
    assert "a:compensate ran" in str(why(run, "a"))


def test_the_critical_path_goes_through_the_slowest_dependency_and_adds_up():
    run = start({"quick": {}, "slow": {}, "last": {"needs": ["quick", "slow"]}})
    run.complete("quick")
    run.wait(1)
    run.take("slow")
    run.wait(10)
    run.complete("slow")
    run.wait(2)
    run.take("last")
    account = explain_run(run.history, None, after(20))
    steps = [(step.task, step.waiting, step.working) for step in account.critical_path]
    assert steps == [("slow", 1, 10), ("last", 2, 7)]
    assert (account.waiting, account.working) == (3, 17)


def test_of_a_long_critical_path_only_the_slowest_steps_are_printed():
    tasks = {"t0": {"sleep": 1}}
    tasks |= {f"t{n}": {"sleep": n + 1, "needs": f"t{n - 1}"} for n in range(1, 15)}
    run = start(tasks)
    run.wait("1h")
    assert len(why(run).critical_path) == 15
    assert "12 of 15" in str(why(run))
    assert "t0 " not in str(why(run))
