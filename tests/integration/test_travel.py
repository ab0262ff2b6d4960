"""Looking back at a run, and going back into it."""

import json
import os
from collections import Counter
from datetime import timedelta

import pytest

import wakeline
from tests.harness.command_line import ROOT, lines_of, write
from tests.harness.real_graphs import descendants, graph, has_expected_results
from tests.harness.waiting import until
from wakeline import InputError, NotFoundError, RefusedError, Retry, TaskError, Workflow

ORDERS = ROOT / "examples/orders.yaml"


@pytest.fixture
def orders():
    return wakeline.load(ORDERS)


def orders_with(old, new):
    write("order_steps.py", ORDERS.with_name("order_steps.py").read_text())
    assert old in ORDERS.read_text()
    return write("changed.yaml", ORDERS.read_text().replace(old, new))


def finished(client, workflow, run):
    client.work(workflow, until_idle=True)
    return run.state()


def started(run):
    return [event.task for event in run.history() if event.type == "task.started"]


def test_a_run_is_shown_at_a_position_or_a_time(client, orders):
    run = client.run(orders)
    charged = next(e for e in run.history() if (e.type, e.task) == ("task.completed", "charge"))
    assert run.state(at=charged.position - 1).tasks["charge"].status == "running"
    assert run.state(at=str(charged.position)).tasks["charge"].status == "completed"
    assert run.state(at=charged.time - timedelta(microseconds=1)).position == charged.position - 1
    assert run.state(at="2999-01-01 12:00+01:00") == run.state()


@pytest.mark.parametrize(
    ("at", "says"),
    [
        (99, "from 1 to 26"),
        (0, "from 1 to 26"),
        ("-1", "from 1"),
        ("2001-01-01", "began at"),
        ("noon", "not a time"),
    ],
)
def test_a_moment_that_the_run_does_not_have_is_refused(client, orders, at, says):
    with pytest.raises(InputError, match=says):
        client.run(orders).state(at=at)


def test_a_task_is_shown_with_its_arguments_writers_and_attempts(client, orders):
    run = client.run(orders, {"pricing": "down"})
    quote = run.task("quote")
    assert quote.arguments == {"quantity": 2, "currency": "EUR", "pricing": "down"}
    assert (quote.writers["quantity"].task, quote.writers["pricing"].source) == ("reserve", "input")
    assert [one.error.code for one in quote.attempts if one.worker] == ["ConnectionError"] * 3
    assert run.task("quote", at=2).context is None
    with pytest.raises(NotFoundError, match='Did you mean "quote"'):
        run.task("qoute")


def test_why_shows_each_condition_with_its_value_and_writer(client, orders):
    why = client.run(orders).why("review")
    assert str(why).splitlines()[:3] == [
        "review was skipped at position 16: its rule is false.",
        '  ✗ context_value("total", greater_than, 1000)    '
        "total = 640, written by charge at position 15",
        '  · context_value("trusted", not_exists)          not evaluated',
    ]
    assert [one["holds"] for one in why.to_json()["conditions"]] == [False, None]


def test_why_follows_skips_through_joins_and_rules_to_their_roots(client, orders):
    run = client.run(orders, {"card": "stolen"})
    assert run.why("ship").causes == run.why("review").causes == run.why().causes == ["charge"]
    assert "the card is stolen" in str(run.why("ship"))
    assert "Join any: 1 of 2 dependencies completed (quote)" in str(run.why("charge"))


def test_why_names_what_a_waiting_task_awaits(client, work, gate):
    flow = Workflow("flow")
    flow.add("flaky", lambda: 1 / 0, retry=Retry(2, delay="1h", max_delay="1h"))
    flow.add("slow", lambda: gate.wait())
    flow.add("last", needs=["flaky", "slow"])
    run = client.start(flow)
    assert "no live worker serves" in run.why("slow").reason
    assert "no live worker serves" in run.why().reason
    work(flow)
    until(lambda: run.state().tasks["flaky"].error and run.state().tasks["slow"].attempts)
    assert "its retry is due at" in run.why("flaky").reason
    assert "is running on worker" in run.why("slow").reason
    assert (run.why("last").causes, run.why("last").join["ended"]) == (["flaky", "slow"], 0)
    run.pause()
    assert "the run was paused" in run.why("last").reason
    assert run.why("flaky").next == f"wakeline resume {run.id[:8]}"
    run.cancel()
    assert "the run was cancelled" in run.why("last").reason


def test_why_points_out_a_write_that_was_hidden_in_a_diamond(client):
    flow = Workflow("flow")
    flow.add("writer", lambda: {"n": 2})
    flow.add("bystander")
    flow.add("hidden", needs=["writer", "bystander"])
    flow.add("seen", needs=["bystander", "writer"])
    run = client.run(flow, {"n": 1})
    assert "that write was hidden: hidden saw 1, from the input. List writer last" in str(
        run.why("hidden")
    )
    assert "was hidden" not in str(run.why("seen"))


def test_the_critical_path_accounts_for_the_whole_run(client, orders):
    run = client.run(orders, {"pricing": "down"})
    why, state = run.why(), run.state()
    assert [step.task for step in why.critical_path][:4] == [
        "reserve",
        "quote",
        "cached_quote",
        "charge",
    ]
    assert why.waiting + why.working == pytest.approx(
        (state.ended_at - state.created_at).total_seconds(), abs=1e-4
    )
    assert why.critical_path[1].waiting >= 0.3  # Its two retries waited for 100 and 200 ms.


def test_diff_names_the_first_task_at_which_two_runs_part(client, orders):
    changed = wakeline.load(orders_with("1000", "100"))
    diff = client.run(orders, {"note": 1}).diff(
        client.run(changed, {"note": True, "pricing": "down"})
    )
    assert diff.input == {"note": {"was": 1, "now": True}, "pricing": {"now": "down"}}
    assert (diff.first, list(diff.definition)) == ("quote", ["tasks.review.when"])
    assert "reserve" not in diff.tasks


def test_a_fork_sees_a_set_value_in_all_that_is_still_to_come(client, orders):
    run = client.run(orders)
    before = run.history()
    fork = run.fork(from_task="review", set={"total": 2000})
    state = finished(client, orders, fork)
    assert (state.origin, state.output["paid"]) == (run.id, 2000)
    assert started(fork) == ["review", "ship", "release"]
    assert "set by a fork" in str(fork.why("review"))
    assert run.history() == before
    again = fork.fork(from_task="ship", set={"sku": "Z"})
    assert finished(client, orders, again).output == {"parcel": "2 x Z", "paid": 2000}


def test_a_fork_at_a_position_starts_again_what_was_under_way_under_a_new_definition(
    client, orders
):
    changed = wakeline.load(orders_with("1000", "100"))
    fork = client.run(orders).fork(at=14, workflow=changed)
    assert finished(client, changed, fork).status == "completed"
    assert started(fork) == ["charge", "review", "ship", "release"]


def test_retry_keeps_idempotency_keys_and_fork_does_not(client):
    keys = []

    def charge(ctx):
        keys.append(ctx.idempotency_key)
        raise TaskError("timeout")

    flow = Workflow("flow")
    flow.add("charge", charge)
    run = client.run(flow)
    retried = run.retry()
    finished(client, flow, retried)
    finished(client, flow, retried.retry())
    finished(client, flow, run.fork(from_task="charge"))
    assert keys[0] == keys[1] == keys[2] != keys[3]


def test_retry_leaves_an_allowed_failure_that_a_fallback_made_up_for(client, orders):
    run = client.run(orders, {"pricing": "down", "card": "stolen"})
    retried = run.retry(set={"card": "good"})
    assert finished(client, orders, retried).status == "completed"
    assert started(retried) == ["charge", "ship", "release"]
    with pytest.raises(RefusedError, match="it is completed"):
        retried.retry()


def test_a_fork_from_after_a_childs_start_runs_the_child_again_and_ends(client):
    child = Workflow("child", output="t")
    child.add("t", lambda: 7)
    flow = Workflow("parent")
    flow.add("call", workflow=child)
    flow.add("other", lambda: 1 / 0)
    run = client.run(flow)
    position = next(event.position for event in run.history() if "child" in event.data)
    state = finished(client, flow, run.fork(at=position))
    assert (state.status, state.tasks["call"].result) == ("failed", 7)
    assert state.tasks["call"].child != run.state().tasks["call"].child


def test_a_what_if_never_guesses_the_outcome_of_a_task_that_did_not_run(client, orders, cli):
    runs = [client.run(orders, {"quantity": quantity}) for quantity in (1, 2, 5)]
    result = cli.json("replay", runs[1].id, "--with", orders_with("1000", "500"))
    assert result["changed"] == {
        "review": {"was": "skipped", "now": "would_run"},
        "ship": {"was": "completed", "now": "unknown"},
        "release": {"was": "completed", "now": "unknown"},
    }
    assert result["status"] == {"was": "completed", "now": "unknown"}
    summary = cli.json("replay", "--with", orders_with("1000", "9000"), "--last", 2)
    assert (summary["runs"], summary["tasks"]) == (2, {"review": {"completed -> skipped": 1}})
    assert [one["run"] for one in summary["affected"]] == [runs[2].id]


def test_replay_stops_at_the_first_decision_that_the_rules_do_not_give(client, orders, cli, server):
    run = client.run(orders)
    assert cli.json("replay", "last")["ok"]
    stream = f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:0}}:run:{run.id}"
    entries = server.client.xrange(stream)
    server.client.delete(stream)
    for entry, fields in entries:
        data = fields["data"].replace('"total":640', '"total":6400')
        server.client.xadd(stream, fields | {"data": data}, id=entry)
    assert "at position 16: task.skipped" in cli("replay", "last", status=1).stdout
    assert cli.json("verify", "last", status=1)["position"] == 15


def test_debug_calls_the_function_with_the_arguments_that_it_had(client, orders, cli):
    run = client.run(orders, {"card": "stolen"})
    before = run.history()
    assert run.debug("quote", wakeline.load(orders_with("EUR", "USD"))) == {
        "price": 640,
        "currency": "EUR",
    }
    assert cli.json("debug", "last", "reserve", ORDERS)["result"]["reservation"] == "A1x2"
    for task, question, answer in [
        ("charge", "p card, price", "('stolen', 640)"),
        ("reserve", "p sku", "'A1'"),
    ]:
        session = cli("debug", "last", task, ORDERS, "--pdb", input=f"{question}\nq\n", status=1)
        assert answer in session.stderr
    assert "calls no Python function" in cli("debug", "last", "review", ORDERS, status=2).stderr
    assert run.history() == before


@pytest.mark.slow
@pytest.mark.real_graphs
def test_on_a_real_graph_why_names_the_failure_and_retry_runs_only_the_rest(
    cli, real_graphs, monkeypatch
):
    file, tasks = real_graphs / "rnaseq.yaml", graph(real_graphs, "rnaseq")["tasks"]
    victim = list(tasks)[len(tasks) // 8]
    cli("run", file, status=1, env=os.environ | {"STEPS_FAIL": victim})
    skipped = [
        event["task"] for event in cli.lines("history", "last") if event["type"] == "task.skipped"
    ]
    assert cli.json("why", "last", skipped[-1])["causes"] == [victim]
    retried = cli("retry", "last").stdout.strip()
    monkeypatch.setenv("STEPS_LOG", "bodies")
    cli("worker", file, "--until-idle")
    assert has_expected_results(
        json.loads(cli("wait", retried, "--json").stdout), real_graphs, "rnaseq"
    )
    assert Counter(lines_of("bodies")) == Counter({victim, *descendants(tasks, victim)})


def test_what_a_worker_with_other_files_executed_is_recorded_and_shown(client, orders):
    run = client.start(orders)
    finished(client, wakeline.load(orders_with("EUR", "USD")), run)
    assert (
        run.task("quote").arguments["currency"] == run.debug("quote", orders)["currency"] == "USD"
    )
    assert [event.task for event in run.history() if "body" in event.data] == ["quote"]
    assert run.replay().ok


def test_a_fork_does_not_keep_a_task_above_a_dependency_that_it_never_had(client):
    run = client.run(wakeline.load({"name": "flow", "tasks": {"a": None, "b": {"needs": "a"}}}))
    tasks = {"gate": {"run": "false"}, "a": {"needs": "gate"}, "b": {"needs": "a"}}
    gated = wakeline.load({"name": "flow", "tasks": tasks})
    with pytest.raises(InputError, match='Fork from "a"'):
        run.fork(from_task="b", workflow=gated)
    assert (
        finished(client, gated, run.fork(from_task="a", workflow=gated)).tasks["b"].status
        == "skipped"
    )
