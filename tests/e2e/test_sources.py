"""Sources at work, in real processes."""

import hmac
import json
import os
import shutil
import tomllib
from pathlib import Path
from urllib.parse import urlencode

import anyio
import pytest

import wakeline
from tests.harness.command_line import ROOT, write
from tests.harness.github import GitHub, entry
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline.adapters.redis.notifications import RedisNotifications
from wakeline.adapters.settings import read_settings
from wakeline.adapters.wiring.services import build_services
from wakeline.domain.sources.definition import SourceDefinition

FLOWS = """
    import os, time
    from wakeline import Workflow

    echo, second, held = (Workflow(name, output="a") for name in ("echo", "second", "held"))
    echo.add("a", lambda prompt: prompt)
    second.add("a", lambda output: output)

    @held.task
    def a(title):
        while not os.path.exists(title):
            time.sleep(0.01)
"""


def define(**sources):
    write("flows.py", FLOWS)
    whole = {name: {"workflow": "echo", **source} for name, source in sources.items()}
    write("workflow.yaml", json.dumps({"workflows": ["flows.py"], "sources": whole}))


def ended(client, count, workflow="echo"):
    """Wait for so many runs to have completed, and return them, oldest first."""
    until(lambda: len(client.runs(workflow=workflow, status="completed")) >= count)
    return [client.get(row.id).state() for row in reversed(client.runs(workflow=workflow))]


def test_250_issues_give_250_runs_once_and_then_one_conditional_request_a_page(
    cli, client, monkeypatch
):
    trigger = {"type": "github_issues", "owner": "acme", "repo": "shop"}
    define(
        issues={"trigger": trigger, "poll_interval": "1s", "prompt": "#{{source_id}}"},
        broken={"trigger": trigger | {"repo": "gone"}, "poll_interval": "1h"},
    )
    monkeypatch.setenv("WAKELINE_MAX_PAYLOAD", "10000")
    with GitHub() as github:
        monkeypatch.setenv("GITHUB_API_URL", github.url)
        github.entries = [*map(entry, range(250)), entry(250, pull_request={})]
        github.entries.append(entry(251, body="x" * 40_000))
        for _ in range(2):  # The second worker knows no ETag, and finds every issue again.
            github.requests.clear()
            worker = cli.start("worker")
            until(lambda: len(github.requests) >= 10)
            runs = ended(client, 250)
            worker.terminate()
            assert worker.wait(30) == 0  # Although one source is an hour from its next poll.
            answers = [one.status for one in github.requests if "/shop/" in one.path]
            assert answers[:9] == [200] * 3 + [304] * 6
    assert [run.output for run in runs] == [f"#{number}" for number in range(250)]
    errors = {one["name"]: one["last_error"] for one in cli.lines("sources")}
    assert "404 for acme/gone" in errors["broken"]
    skips = [
        one["data"] for one in cli.lines("sources", "history", "issues") if "skipped" in one["type"]
    ]
    assert [(one["source_id"], one["reason"][:12]) for one in skips] == [("251", "it is larger")]


def test_a_webhook_is_stored_once_and_only_with_its_signature(cli, client, monkeypatch):
    secret = "It's a Secret to Everybody"
    monkeypatch.setenv("WAKELINE_TOKEN", "t0ken")
    monkeypatch.setenv("WAKELINE_MAX_PAYLOAD", "10000")
    monkeypatch.setenv("HOOK", secret)
    define(
        literal={"trigger": {"type": "webhook", "secret": secret}},
        variable={"trigger": {"type": "webhook", "secret": "${HOOK}"}, "prompt": "{{action}}"},
        plain={"trigger": {"type": "webhook"}},
    )
    api, token = serve(cli), {"Authorization": "Bearer t0ken"}

    def deliver(name, body, signature=None, **headers):
        signature = signature or hmac.digest(secret.encode(), body, "sha256").hex()
        headers = {"X-Hub-Signature-256": f"sha256={signature}", **headers}
        return api.post(f"{api.root}/webhooks/{name}", content=body, headers=headers).status_code

    assert deliver("literal", b"a", "0" * 64) == 401
    assert deliver("literal", b"a" * 10001) == 413
    assert deliver("plain", b"a") == deliver("absent", b"a") == 401
    assert deliver("absent", b"a", **token) == 404
    assert "source.queued" not in cli("export", "--all").stdout

    published = "757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    assert deliver("literal", b"Hello, World!", published) == 202
    ended(client, 1)
    issue = {"action": "opened", "issue": {"number": 7, "title": "Slow", "body": None}}
    event = {"X-GitHub-Event": "issues", "X-GitHub-Delivery": "d1"}
    for count in (2, 2):
        assert deliver("variable", json.dumps(issue).encode(), **event) == 202
        ended(client, count)
    assert deliver("plain", b"\xff{", **token) == 202
    hello, opened, odd = ended(client, 3)
    assert (hello.input["body"], odd.input["payload"]) == ("Hello, World!", None)
    assert (opened.output, opened.input["title"], opened.input["payload"]) == (
        "opened",
        "Slow",
        issue,
    )
    assert secret not in cli("export", "--all").stdout + api.get("/sources", headers=token).text


def test_a_ping_and_an_unlisted_event_get_200_and_start_no_run(cli, client):
    define(hook={"trigger": {"type": "webhook", "secret": "s", "events": ["issues.opened"]}})
    api = serve(cli)

    def deliver(event, action, secret=b"s"):
        body = urlencode({"payload": json.dumps({"action": action, "issue": {"title": action}})})
        headers = {
            "Content-Type": "application/x-www-form-urlencoded",
            "X-GitHub-Event": event,
            "X-Hub-Signature-256": hmac.digest(secret, body.encode(), "sha256").hex(),
        }
        return api.post(f"{api.root}/webhooks/hook", content=body, headers=headers).status_code

    assert deliver("ping", None, b"wrong") == deliver("push", None, b"wrong") == 401
    assert deliver("ping", None) == deliver("push", None) == deliver("issues", "closed") == 200
    assert deliver("issues", "opened") == 202
    assert [run.output for run in ended(client, 1)] == ["opened"]


def test_work_past_max_active_waits_in_order(cli, client):
    define(one={"workflow": "held", "trigger": {"type": "manual"}, "max_active": 1})
    api = serve(cli)
    runs = [api.post("/sources/one/fire", json={"title": name}).json()["id"] for name in "abc"]
    assert api.get("/sources/one").json()["waiting"] == 2
    assert [row.id for row in client.runs()] == runs[:1]
    for name in "abc":
        Path(name).touch()
    first, second, third = ended(client, 3, "held")
    assert [first.id, second.id, third.id] == runs
    assert first.ended_at <= second.created_at <= second.ended_at <= third.created_at


def test_a_delay_fires_late_and_its_result_sets_off_another_source(cli, client):
    define(
        after={
            "workflow": "second",
            "trigger": {"type": "dispatch_result", "source_workflow_id": "once"},
        },
        once={"trigger": {"type": "delay", "run_at": "2020-01-01T00:00:00Z"}, "prompt": "hello"},
    )
    cli.start("worker")
    [second], [first] = ended(client, 1, "second"), ended(client, 1)
    assert (second.output, second.input["run_id"]) == ("hello", first.id)
    assert [one["enabled"] for one in cli.lines("sources")] == [True, False]
    assert "is disabled" in cli("sources", "fire", "once", status=1).stderr
    cli("sources", "enable", "once")
    assert "has fired before" in until(lambda: cli.lines("sources")[1]["last_error"])


def test_a_ring_of_sources_stops_at_depth_8(cli, client):
    def hears(name):
        return {"trigger": {"type": "dispatch_result", "source_workflow_id": name}}

    define(a=hears("b"), b=hears("a"), marker={"workflow": "second", **hears("a")})
    api = serve(cli)
    api.post("/sources/a/fire")
    ended(client, 9)
    api.post("/sources/a/fire")  # By the time that this one has gone round, the first is over.
    assert len(ended(client, 18)) == 18
    assert "stops at depth 8" in api.get("/sources/b").json()["last_error"]
    for name in ("a", "b", "marker"):
        api.post(f"/sources/{name}/disable")
    client.start("echo", {"prompt": ""}).wait()
    assert client.archive(older_than=0, to="archive").left == {}


def test_the_sessions_of_workers_and_agents_start_runs(cli, client):
    def on(event):
        return {"trigger": {"type": "agent_lifecycle", "event": event}, "prompt": event}

    define(came=on("session_start"), went=on("session_end"), cleared=on("context_clear"))
    api = serve(cli, "--lease", "1s")
    ended(client, 1)
    doomed = cli.start("worker", "--lease", "1s")
    ended(client, 2)
    doomed.kill()
    for _ in range(2):
        reply = api.post("/agents/bot/events", json={"event": "context_clear", "id": "1"})
        assert reply.status_code == 202
    events = sorted(run.output for run in ended(client, 4))
    assert events == ["context_clear", "session_end", "session_start", "session_start"]


def test_the_api_creates_changes_and_deletes_a_source(cli):
    define()
    api, source = serve(cli), {"workflow": "echo", "trigger": {"type": "manual"}}
    assert api.post("/sources", json=source | {"name": "one"}).status_code == 201
    assert api.post("/sources", json=source | {"name": "one"}).status_code == 409
    wrong = api.put("/sources/one", json=source | {"workflow": "ecko"})
    assert (wrong.status_code, 'Did you mean "echo"' in wrong.json()["detail"]) == (422, True)
    yearly = source | {"trigger": {"type": "cron", "expression": "0 0 1 1 *"}}
    assert "-01-01T00:00" in api.put("/sources/one", json=yearly).json()["next_time"]
    assert api.post("/sources/one/disable").json()["enabled"] is False
    assert api.delete("/sources/one").status_code == 204
    assert api.get("/sources/one").status_code == 404
    types = [event["type"] for event in cli.lines("sources", "history", "one")]
    assert types == [
        f"source.{one}" for one in ("created", "enabled", "changed", "disabled", "deleted")
    ]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"trigger": {"type": "cron", "expression": "often"}}, "workflow.yaml:1: source"),
        ({"trigger": {"type": "manual"}, "workflow": "ecko"}, 'Did you mean "echo"'),
    ],
)
def test_a_bad_source_stops_start_up(cli, source, cause):
    define(one=source)
    assert cause in cli("worker", status=2).stderr


def test_an_entry_point_adds_a_type(cli, client, monkeypatch):
    shutil.copytree(ROOT / "examples/inbox", "site")
    points = tomllib.loads(Path("site/pyproject.toml").read_text())["project"]["entry-points"]
    target = points["wakeline.sources"]["inbox"]
    write("site/inbox-1.dist-info/entry_points.txt", f"[wakeline.sources]\ninbox = {target}\n")
    write("site/inbox-1.dist-info/METADATA", "Name: inbox\nVersion: 1\n")
    monkeypatch.setenv("PYTHONPATH", os.path.abspath("site"))
    trigger = {"type": "inbox", "folder": "in"}
    define(files={"trigger": trigger, "poll_interval": "50ms", "prompt": "{{title}}: {{size}}"})
    api = serve(cli)
    assert "FileNotFoundError" in until(lambda: api.get("/sources/files").json()["last_error"])
    write("staged/a.txt", "abc").parent.rename("in")
    assert [run.output for run in ended(client, 1)] == ["a.txt: 3"]
    until(lambda: api.get("/sources/files").json()["last_error"] is None)


def test_a_schedule_fires_although_its_notification_is_lost(client, work, monkeypatch):
    # The stream of sources never ends, so no notification of it will come.
    monkeypatch.setattr(RedisNotifications, "on_commit", RedisNotifications.on_end)
    flow = wakeline.load({"name": "echo", "tasks": {"a": None}})
    work(flow)
    client.start(flow).wait()
    once = SourceDefinition(workflow="echo", trigger={"type": "delay", "run_at": "2020-01-01"})

    async def create_source():
        services = build_services(read_settings())
        await services.commands.sources.create("once", once, "test")
        await services.close()

    anyio.run(create_source)
    assert ended(client, 2)[1].input["source_id"] == "delay:once"


def test_the_triage_example_is_valid(cli):
    assert "is valid" in cli("validate", ROOT / "examples/triage/workflow.yaml").stdout


def test_listing_the_sources_stores_nothing(cli, stored_keys):
    assert (cli.lines("sources"), stored_keys()) == ([], [])
