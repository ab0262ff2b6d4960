"""The current code opens a whole namespace that release 7793d2e wrote, and carries on with it.

The fixture is never edited: see its `capture.py`. These tests use only what a user has, which is
the public API, the command and HTTP.
"""

import hashlib
import hmac
import json
import re
import shutil
from collections import Counter, defaultdict
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest

import wakeline
from tests.harness import namespace_dump
from tests.harness.cases import with_later_fields
from tests.harness.command_line import lines_of
from tests.harness.retention import retention
from tests.harness.service import serve
from tests.harness.waiting import until

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1-namespace"
NAMESPACE = "released"
DUMP = (FIXTURE / "namespace.jsonl").read_text()
RELEASED = json.loads((FIXTURE / "expected.json").read_text())
RUNS = RELEASED["runs"]
STORED_RUNS = {label: run for label, run in RUNS.items() if label != "archived"}

OUTPUTS_OF_UNFINISHED_RUNS = {
    "pending": "charged 1280",
    "taken": "charged 960",
    "paused": "finished PAUSED",
    "waiting": "finished WAITING",
    "crashed": "finished CRASHED",
    "sleeping": "finished SLEEPING",
    "retrying": "finished RETRYING",
    "holder": "finished HOLDER",
    "first_waiter": "finished FIRST_WAITER",
    "second_waiter": "finished SECOND_WAITER",
    "child": "finished CHILD",
    "parent": "finished CHILD",
    "map": [1, 4, 9, 16, 25],
    "ticket": "closed first",
}
SECOND_ATTEMPTS = {
    (RUNS["crashed"], "middle"),
    (RUNS["holder"], "middle"),
    (RUNS["retrying"], "middle"),
    (RUNS["map"], "square[2]"),
    (RUNS["map"], "square[3]"),
}


@pytest.fixture(autouse=True)
def _released_namespace(_own_place, server, monkeypatch):
    monkeypatch.setenv("WAKELINE_NAMESPACE", NAMESPACE)
    namespace_dump.restore(server.client, DUMP)
    yield
    namespace_dump.delete(server.client, NAMESPACE)


@pytest.fixture(params=["as released", "rebuilt", "moved"])
def is_rebuilt(request):
    """Run a test on the namespace as released, after a `rebuild`, and with a history database."""
    if request.param == "moved":
        request.getfixturevalue("sqlite_history")
        retention(hot="0s")
        assert request.getfixturevalue("client").retain().moved
    if request.param == "rebuilt":
        rebuilt = request.getfixturevalue("client").rebuild()
        assert not rebuilt.damaged
        assert rebuilt.unfinished == len(OUTPUTS_OF_UNFINISHED_RUNS)
    return request.param == "rebuilt"


def by_stream(events):
    streams = defaultdict(list)
    for event in events:
        streams[event["run"]].append(event)
    return streams


def released_history(stream):
    return by_stream(RELEASED["feed"])[stream]


def released_state(run):
    return RELEASED["replies"][f"/runs/{run}"]


def as_json(records):
    return [record.to_json() for record in records]


def as_today(path, reply):
    """Return a reply of the release, with the fields that have been added since."""
    if re.fullmatch(r"/runs/\w+", path):
        return with_later_fields(reply)
    if re.fullmatch(r"/runs(\?.*)?", path):
        return reply | {"items": list(map(with_later_fields, reply["items"]))}
    if path == "/workflows":
        return {"items": [row | {"paused": False} for row in reply["items"]]}
    return reply


def read_ledger(client):
    return [[event.run, event.position] for event in client.subscribe("ledger", until_idle=True)]


def test_a_restored_namespace_dumps_as_it_was_captured(server):
    assert namespace_dump.dump(server.client, NAMESPACE) == DUMP


@pytest.mark.usefixtures("is_rebuilt")
def test_runs_items_sources_and_reactors_read_as_the_release_reported_them(cli, client):
    for label, run in STORED_RUNS.items():
        assert client.get(run).state().to_json() == with_later_fields(released_state(run)), label
        assert as_json(client.get(run).history()) == released_history(run), label

    with closing(serve(cli, "--no-worker")) as api:
        for path, reply in RELEASED["replies"].items():
            assert api.get(path).json() == as_today(path, reply), path
    assert by_stream(cli.lines("tail", "--all", "--until-idle")) == by_stream(RELEASED["feed"])


def test_every_hash_chain_verifies_up_to_its_released_head(client):
    heads = {stream: events[-1]["hash"] for stream, events in by_stream(RELEASED["feed"]).items()}
    assert {"items", "sources", "reactor.prices", *STORED_RUNS.values()} == heads.keys()
    assert {check.run: check.head for check in client.verify() if check.ok} == heads


def test_every_run_replays(client):
    for label, run in STORED_RUNS.items():
        replay = client.get(run).replay()
        assert replay.ok, f"{label}: {replay.problem}"


@pytest.mark.usefixtures("is_rebuilt")
def test_a_repeated_start_key_gives_the_same_run_even_an_archived_one(client):
    for label in ("completed", "pending", "waiting"):
        state = released_state(RUNS[label])
        assert client.start(state["workflow"], state["input"], key=state["key"]).id == RUNS[label]
    assert client.start("order", {"quantity": 1}, key="order-archived").id == RUNS["archived"]

    for key in ("order-1", "order-archived"):
        with pytest.raises(wakeline.RefusedError):
            client.start("order", {"quantity": 9}, key=key)
    assert {row.id for row in client.runs(limit=100)} == set(STORED_RUNS.values())


def test_an_archived_run_names_its_file_and_comes_back_from_it(client):
    with pytest.raises(wakeline.ArchivedError, match="/tmp/wakeline-capture/archive/"):
        client.get(RUNS["archived"]).state()

    client.import_(FIXTURE / "archive.jsonl.gz")
    run = client.get(RUNS["archived"])
    assert run.state().output == "charged 320"
    assert run.verify().ok
    assert run.replay().ok


def test_a_subscriber_goes_on_from_its_cursor_and_misses_and_repeats_nothing(client):
    unread = read_ledger(client)
    assert unread == RELEASED["unread"]
    assert RELEASED["read"] + unread == [[one["run"], one["position"]] for one in RELEASED["feed"]]

    run = client.start("order", {"quantity": 1})
    assert read_ledger(client) == [[run.id, 1]]


def test_after_a_rebuild_a_subscriber_begins_again_and_misses_nothing(client):
    client.rebuild()
    everything = [[event["run"], event["position"]] for event in RELEASED["feed"]]
    assert sorted(read_ledger(client)) == sorted(everything)


def test_the_stored_triggers_guard_a_client_that_has_none_of_its_own(client):
    [release] = client.exec('select id where title = "Release"').rows
    assert client.update_item(release["id"], status="done").denied == ["open dependencies"]
    with pytest.raises(wakeline.DeniedError, match="too large"):
        client.start("order", {"quantity": 500})


def test_a_webhook_keeps_its_secret_and_knows_its_past_deliveries(cli):
    with closing(serve(cli, "--no-worker")) as api:

        def deliver(title, secret):
            body = json.dumps({"title": title}).encode()
            digest = hmac.new(secret, body, hashlib.sha256).hexdigest()
            headers = {"Idempotency-Key": title, "X-Hub-Signature-256": f"sha256={digest}"}
            reply = api.post(f"{api.root}/webhooks/hook", content=body, headers=headers)
            return reply.status_code, api.get("/sources/hook").json()["waiting"]

        assert deliver("fourth", b"another-secret") == (401, 2)
        assert deliver("first", b"fixture-secret") == (202, 2)
        assert deliver("third", b"fixture-secret") == (202, 2)
        assert deliver("fourth", b"fixture-secret") == (202, 3)


def test_a_worker_finishes_all_unfinished_work_and_repeats_no_ended_task(is_rebuilt, cli, client):
    shutil.copytree(FIXTURE / "project", ".", dirs_exist_ok=True)
    client.get(RUNS["paused"]).resume()
    client.get(RUNS["waiting"]).signal("go")
    client.get(RUNS["child"]).signal("go")

    # The dead worker's queue entry is offered again within a lease, so the lease is short.
    files = ["shop.py", "order.yaml", "escalation.py"]
    worker = cli.start("worker", *files, "--lease", "2s", "--until-idle")
    close_tickets_in_turn(client, ["first", "second", "third"])
    assert worker.wait(timeout=60) == 0, worker.log()

    for label, output in OUTPUTS_OF_UNFINISHED_RUNS.items():
        state = client.get(RUNS[label]).state()
        assert (state.status, state.output) == ("completed", output), label
    assert_histories_only_grew(client)
    assert_only_unfinished_tasks_ran()
    admitted = admitted_one_at_a_time(client)
    if not is_rebuilt:  # A rebuild does not keep the order of a limit's waiters.
        assert admitted == ["holder", "first_waiter", "second_waiter", "holder"]
    assert_owed_runs_started_once(client)

    reactor = client.reactor("prices")
    assert (reactor.firings, reactor.backlog) == (5, 0)
    assert reactor.batches == {"trades": ["buy", "sell"]}
    # The trigger on failed runs has not reacted a second time.
    assert len(client.exec("select id").rows) == RELEASED["replies"]["/items"]["total"]


def close_tickets_in_turn(client, titles):
    """Signal each run of the webhook, whose `max_active` lets only one be unfinished."""

    def unfinished():
        return [row for row in client.runs(workflow="ticket") if not row.ended_at]

    for title in titles:
        [row] = until(unfinished)
        run = client.get(row.id)
        run.signal("go")
        assert run.wait(timeout=60).output == f"closed {title}"


def assert_histories_only_grew(client):
    for label, run in STORED_RUNS.items():
        before = released_history(run)
        after = as_json(client.get(run).history())
        assert after[: len(before)] == before, label
        assert (after != before) == (label in OUTPUTS_OF_UNFINISHED_RUNS), label
        # `body` would say that the unchanged files no longer give the pinned definitions.
        assert not [event for event in after if "body" in event["data"]], label
        assert client.get(run).replay().ok, label
    assert all(check.ok for check in client.verify())


def assert_only_unfinished_tasks_ran():
    earlier = {(call["run"], call["task"]): call for call in RELEASED["calls"]}
    calls = [json.loads(line) for line in lines_of("calls.jsonl")]
    later = {(call["run"], call["task"]): call for call in calls}
    assert len(later) == len(calls)
    assert earlier.keys() & later.keys() == SECOND_ATTEMPTS
    for task in SECOND_ATTEMPTS:
        assert later[task]["attempt"] == 2
        assert later[task]["key"] == earlier[task]["key"]


def admitted_one_at_a_time(client):
    """Return the runs in the order that they held the limit, which no two may have done at once."""
    # An attempt holds its place from its `task.enqueued` until the event that ends it.
    edges = ("task.enqueued", "task.retrying", "task.completed")
    places = []
    for label in ("holder", "first_waiter", "second_waiter"):
        history = client.get(RUNS[label]).history()
        times = [one.time for one in history if one.task == "middle" and one.type in edges]
        places += [(*span, label) for span in zip(times[::2], times[1::2], strict=True)]
    places.sort()
    for (_, released, _), (granted, _, _) in pairwise(places):
        assert released <= granted
    return [label for *_, label in places]


def assert_owed_runs_started_once(client):
    new = [row for row in client.runs(limit=100) if row.id not in RUNS.values()]
    assert Counter(client.get(row.id).state().output for row in new) == {
        "paged about Outage": 1,  # The start that a trigger owed.
        "from 151 to 200": 1,  # The reactor's backlog.
        "closed second": 1,  # The deliveries that waited under `max_active`.
        "closed third": 1,
        "told of finished PAUSED": 1,  # The source that follows completed approvals.
        "told of finished WAITING": 1,
    }
