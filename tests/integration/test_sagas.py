"""Idempotency keys and compensations, across retries, forks, maps and child runs."""

import pytest

from wakeline import Context, NotFoundError, TaskError, Workflow


class Service:
    """Acts once for each key, as a payment provider does."""

    def __init__(self):
        self.replies, self.acts = {}, []

    def act(self, ctx, what):
        if ctx.idempotency_key not in self.replies:
            self.replies[ctx.idempotency_key] = what
            self.acts.append(what)
        return self.replies[ctx.idempotency_key]


def fail_unless(ok=False):
    if not ok:
        raise TaskError("no")


@pytest.mark.parametrize("nesting", [1, 2])
def test_what_a_child_has_undone_is_done_anew_in_its_next_attempt_and_in_a_retry(
    wakeline_harness, nesting
):
    service, flow = Service(), Workflow("saga")
    flow.add("note", lambda ctx: service.act(ctx, "note"))
    flow.add(
        "book",
        lambda ctx: service.act(ctx, "book"),
        needs="note",
        compensate=lambda ctx: service.act(ctx, "undo"),
    )
    flow.add("last", fail_unless, needs="book")
    for level in range(nesting):
        flow, child = Workflow(f"parent{level}"), flow
        flow.add("child", workflow=child, retry=2 if level == nesting - 1 else None)
    run = wakeline_harness.start(flow)
    wakeline_harness.finish(run)
    assert wakeline_harness.finish(run.retry(set={"ok": True})).status == "completed"
    assert service.acts == ["note", "book", "undo", "book", "undo", "book"]
    assert (run.replay().ok, run.verify().ok) == (True, True)


def test_an_elements_key_goes_with_its_item_when_the_list_changes(wakeline_harness):
    service, flow = Service(), Workflow("payroll", output="pay")

    @flow.task(for_each="names")
    def pay(item, ctx: Context):
        fail_unless(item != "bad")
        return service.act(ctx, item)

    run = wakeline_harness.start(flow, {"names": ["ann", "bad", "bob", "cy", "cy"]})
    names = ["ann", "bob", "cy", "cy", "dee"]
    assert wakeline_harness.finish(run.retry(set={"names": names})).output == names
    assert sorted(service.acts) == names


def test_a_kept_element_is_compensated_with_what_it_saw(wakeline_harness):
    undone, flow = [], Workflow("trip", on_error="pause")
    flow.add(
        "book",
        lambda item: fail_unless(item != "bad"),
        for_each="stops",
        compensate=lambda item, region: undone.append((item, region)),
    )
    flow.add("last", fail_unless, needs="book")
    run = wakeline_harness.start(flow, {"stops": ["a", "bad", "c"], "region": "eu"})
    run.cancel()
    again = run.retry(set={"stops": ["a", "b"], "region": "us"})
    wakeline_harness.skip(0)
    again.resume()
    assert wakeline_harness.finish(again).status == "failed"
    assert undone == [("c", "eu"), ("b", "us"), ("a", "eu")]


def test_a_fork_remembers_the_signals_that_a_kept_map_took(wakeline_harness):
    flow = Workflow("votes")
    flow.add("each", wait_for="vote", for_each="voters")
    flow.add("chair", wait_for="vote", needs="each")
    run = wakeline_harness.start(flow, {"voters": [1]})
    run.signal("vote", key="first")
    fork = run.fork()
    fork.signal("vote", key="first")
    wakeline_harness.skip(0)
    assert fork.state().tasks["chair"].status == "running"
    for ask in (run.why, run.task, lambda name: run.fork(from_task=name)):
        with pytest.raises(NotFoundError, match='"each" has 1 element, counted from 0'):
            ask("each[1]")
