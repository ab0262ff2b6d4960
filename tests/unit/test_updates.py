"""The queue entries, leases, timers, outbox messages and index rows that go with a commit."""

from tests.unit.drivers import RUN_ID, Run, after, create, start, workflow
from wakeline.domain.runs import commands
from wakeline.domain.runs.decision import decide
from wakeline.domain.stream_kinds import empty_state
from wakeline.projections.run_updates import updates_since
from wakeline.projections.stream_updates import all_updates
from wakeline.projections.updates import OutboxMessage, ProjectionUpdates

CHAIN = {"a": {}, "b": {"needs": "a"}}
LIMITED = {"a": {"limit": {"name": "api", "concurrency": 1}, "retry": {"attempts": 2, "delay": 0}}}
CALLING = {"call": {"workflow": "child", "retry": {"attempts": 2, "delay": 0}}}
RETRYING = {"a": {"retry": {"attempts": 2, "delay": 10, "jitter": False}}}
WATCH = OutboxMessage("watch", RUN_ID, "call")


def timer(task=""):
    return OutboxMessage("wake", RUN_ID, task)


def messages(updates):
    return sorted((message.kind, message.task, message.attempt) for message in updates.outbox)


def updates_of_one_commit(run, *batch):
    queues = run.state.queues_with_work()
    for command in batch:
        decide(run.state, command, run.now, "tester")
    return updates_since(run.state, run.state.previous, queues)


def test_a_new_run_is_listed_and_offered_to_workers():
    updates = create(CHAIN).updates
    assert (updates.summary.id, updates.summary.status) == (RUN_ID, "pending")
    assert updates.previous_status is None
    assert updates.offers == {"": True}


def test_a_command_that_changes_nothing_updates_nothing():
    run = start(CHAIN)
    run.start()
    assert run.updates == ProjectionUpdates()


def test_the_index_row_moves_only_when_the_status_does():
    run = start({"a": {"wait_for": "go"}, "b": {}})
    run.signal("go")
    assert run.updates.summary is None
    run.complete("b")
    assert (run.updates.previous_status, run.updates.summary.status) == ("running", "completed")


def test_a_run_is_offered_on_exactly_the_queues_that_have_its_work():
    run = start({"train": {"queue": "gpu"}})
    assert run.updates.offers == {"": False, "gpu": True}
    run.take("train")
    assert run.updates.offers == {"gpu": False}


def test_a_worker_holds_a_run_until_its_last_task_there_ends():
    run = start({"a": {}, "b": {}})
    run.take("a")
    assert run.updates.holders == {"worker": True}
    run.take("b")
    run.complete("a")
    assert run.updates.holders == {}
    run.complete("b")
    assert run.updates.holders == {"worker": False}


def test_a_worker_that_goes_straight_on_to_the_next_task_stays_the_holder():
    run = start(CHAIN)
    run.take("a")
    updates = updates_of_one_commit(
        run,
        commands.CompleteTask(task="a", started_position=5, holder="worker", result=None),
        commands.StartTask(task="b", worker="worker"),
    )
    assert updates == ProjectionUpdates()


def test_a_cancel_interrupts_only_if_a_body_is_running():
    idle = start(CHAIN)
    idle.cancel()
    assert not idle.updates.interrupts
    busy = start(CHAIN)
    busy.take("a")
    busy.cancel()
    assert busy.updates.interrupts


def test_a_retry_has_a_timer_that_a_pause_stops_and_a_resume_restores():
    run = start(RETRYING)
    run.fail("a")
    assert run.updates.timers == {timer("a"): after(10)}
    run.pause()
    assert run.updates.timers == {timer("a"): None}
    run.resume()
    assert run.updates.timers == {timer("a"): after(10)}
    run.wait(10)
    assert run.updates.timers == {timer("a"): None}


def test_a_runs_timeout_has_a_timer_until_the_run_ends():
    run = start(CHAIN, timeout="1h")
    assert run.updates.timers == {timer(): after("1h")}
    run.finish()
    assert run.updates.timers == {timer(): None}


def test_a_limit_hears_of_each_claim_and_of_its_release():
    run = start(LIMITED)
    first = run["a"].blocked_position
    assert messages(run.updates) == [("claim", "a", first)]
    assert run.updates.outbox[0].subject == "api"
    run.admit("a")
    assert messages(run.updates) == []
    run.fail("a")
    assert messages(run.updates) == [("claim", "a", first), ("claim", "a", run.state.position)]


def test_a_limit_never_hears_of_a_claim_that_ends_in_the_commit_that_made_it():
    updates = updates_of_one_commit(create(LIMITED), commands.StartRun(), commands.CancelRun())
    assert updates.outbox == []


def test_a_child_is_started_through_the_outbox_and_watched_until_it_ends():
    run = start(CALLING)
    assert messages(run.updates) == [("child", "call", 1)]
    assert run.updates.watches == {WATCH: True}
    run.fail("call")
    assert messages(run.updates) == [("child", "call", 1), ("child", "call", 2)]
    run.complete("call")
    assert messages(run.updates) == []
    assert run.updates.watches == {WATCH: False}


def test_a_pause_a_resume_and_a_cancel_each_send_the_child_a_distinct_message():
    run = start(CALLING)
    sent = set()
    for command in (run.pause, run.resume, run.cancel):
        command()
        assert messages(run.updates) == [("child", "call", 1)]
        sent.update(run.updates.outbox)
    assert len(sent) == 3


def test_the_end_of_a_child_is_reported_to_its_parent():
    parent = {"run": "b" * 24, "task": "call", "attempt": 1, "depth": 1}
    child = Run(commands.CreateRun(plan=workflow(CHAIN), input={}, parent=parent))
    child.cancel()
    assert child.updates.outbox == [OutboxMessage("parent", RUN_ID)]
    assert child.updates.summary.parent == parent["run"]


def test_a_rebuild_derives_everything_from_the_events_alone():
    run = start({**CALLING, **RETRYING, "held": {}, "queued": {}, "ended": {"workflow": "child"}})
    run.fail("a")
    run.take("held")
    run.complete("ended")
    updates = all_updates(run.history.state)
    assert updates.summary.status == "running"
    assert updates.offers == {"": True}
    assert updates.holders == {"worker": True}
    assert updates.timers == {timer("a"): after(10)}
    assert updates.outbox == [OutboxMessage("child", RUN_ID, "call", 1)]
    assert updates.watches == {WATCH: True}


def test_items_sources_and_packages_have_no_derived_data():
    for stream in ("items", "sources", "packages"):
        assert all_updates(empty_state(stream)) == ProjectionUpdates()
