"""The HTTP API, through a real server."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

import wakeline
from tests.harness.command_line import ROOT, lines_of, write
from tests.harness.entities import count_up
from tests.harness.servers import Server, free_port
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline.adapters.http.app import ROUTERS
from wakeline.adapters.http.workflows import list_workflows
from wakeline.adapters.redis.catalog import RedisCatalog
from wakeline.adapters.settings import read_settings
from wakeline.adapters.wiring.services import build_services

ORDERS = ROOT / "examples/orders.yaml"
START = {"workflow": "orders"}
EVENTS = {"Accept": "text/event-stream"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_a_start_is_created_once_for_its_key_and_can_be_waited_for(cli):
    api = serve(cli, ORDERS)
    key = {"Idempotency-Key": "order é".encode()}
    first = api.post("runs?wait=30s", json=START, headers=key)
    again = api.post("runs", content=json.dumps(START), headers=key)
    assert (first.status_code, again.status_code) == (201, 200)
    assert first.json() == again.json() == cli.json("show", "last")
    assert (first.json()["status"], first.json()["key"]) == ("completed", "order é")
    assert api.get(api.root + first.headers["Location"]).headers["ETag"] == '"26"'
    assert api.post("runs", json=START | {"input": {"a": 1}}, headers=key).status_code == 409
    assert api.get("runs/last/tasks/review/why").json() == cli.json("why", "last", "review")
    assert api.get("runs/last?at=3").json()["position"] == 3
    assert api.get("runs/last/export").text == cli("export", "last").stdout
    assert api.get("runs/last/replay").json()["ok"]
    assert api.get("runs/last/replay?workflow=orders").json()["changed"] == {}
    assert [json.loads(line)["ok"] for line in api.get("verify").text.splitlines()] == [True]
    assert len(api.get("events?type=run.*").text.splitlines()) == 3
    assert api.get("workflows").json()["items"][0]["runs"]["completed"] == 1
    api.process.terminate()
    assert api.process.wait(60) == 0


def test_runs_are_steered_only_at_the_position_that_the_caller_saw_and_lists_are_paged(cli):
    api = serve(cli, ORDERS, "--no-worker")
    runs = [api.post("runs", json=START).json()["id"] for _ in range(5)]
    assert api.post("runs/last/pause", headers={"If-Match": '"1"'}).json()["status"] == "paused"
    for verb in ("resume", "cancel", "retry", "fork"):
        body = {"at": 1} if verb == "fork" else None
        stale = api.post(f"runs/last/{verb}", headers={"If-Match": "1"}, json=body)
        assert stale.status_code == 412
    assert api.post("runs/last/resume", json={"retry": True}).json()["status"] == "running"
    assert api.post("runs/last/cancel").json()["status"] == "cancelled"
    assert api.post("runs/last/pause").status_code == 409
    runs.append(api.post("runs/last/retry").json()["id"])
    fork = api.post(f"runs/{runs[4]}/fork", json={"from": "quote", "set": {"a": 1}})
    runs.append(fork.json()["id"])

    def paged(path):
        page = api.get(path, params={"limit": 2}).json()
        items = page["items"]
        while page["next"] is not None:
            page = api.get(path, params={"limit": 2, "cursor": page["next"]}).json()
            items += page["items"]
        return items

    assert [row["id"] for row in paged("runs")] == runs[::-1]
    assert paged(f"runs/{runs[4]}/events") == cli.lines("history", runs[4])


def test_events_stream_live_and_resume_at_the_last_id(cli):
    api = serve(cli, ORDERS, "--no-worker")
    api.post("runs", json=START)
    with api.stream("GET", "runs/last/events", headers=EVENTS) as stream:
        lines = stream.iter_lines()
        assert next(lines) == "id: 1"
        cli("worker", ORDERS, "--until-idle")
        events = [json.loads(line[6:]) for line in lines if line.startswith("data: ")]
    assert events == cli.lines("history", "last")
    resumed = api.get("runs/last/events", headers=EVENTS | {"Last-Event-ID": "24"})
    assert re.findall(r"^id: (\d+)", resumed.text, re.MULTILINE) == ["25", "26"]
    assert api.get("runs/last/events", headers=EVENTS | {"Last-Event-ID": "26"}).status_code == 204


def test_watchers_at_different_positions_each_get_their_own_events(cli):
    api = serve(cli, ORDERS, "--no-worker")
    api.post("runs", json=START)
    with (
        api.stream("GET", "runs/last/events?cursor=20", headers=EVENTS) as ahead,
        api.stream("GET", "runs/last/events", headers=EVENTS) as behind,
    ):
        cli("worker", ORDERS, "--until-idle")
        for stream, first in [(ahead, 21), (behind, 1)]:
            ids = [int(line[4:]) for line in stream.iter_lines() if line.startswith("id: ")]
            assert ids == list(range(first, 27))


def test_the_events_of_all_runs_stream_live_until_the_server_stops(cli):
    api = serve(cli, ORDERS, "--no-worker")
    with api.stream("GET", "events?type=run.created", headers=EVENTS) as stream:
        run = api.post("runs", json=START).json()["id"]
        lines = stream.iter_lines()
        assert json.loads(next(lines).removeprefix("data: "))["run"] == run
        api.process.terminate()
        with pytest.raises(httpx.RemoteProtocolError):
            list(lines)
    assert api.process.wait(60) == 0
    assert "Traceback" not in api.process.log()


def server_sent_events(api, count, last_id=""):
    """Return the first events of all runs, each with its id."""
    with api.stream("GET", "events", headers=EVENTS | {"Last-Event-ID": last_id}) as stream:
        lines = filter(None, stream.iter_lines())
        return [(json.loads(next(lines)[6:]), next(lines)[4:]) for _ in range(count)]


@pytest.mark.parametrize("partitions", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_the_events_of_all_runs_resume_after_any_last_event_id(cli, client, server, partitions):
    settings = f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:0}}:settings"
    server.client.hset(settings, mapping={"format": 1, "partitions": partitions, "audit": ""})
    flow = wakeline.load({"name": "flow", "tasks": {"a": None}})
    total = sum(len(client.run(flow).history()) for _ in range(3))
    api = serve(cli, "--no-worker")
    stream = server_sent_events(api, total)
    missed = [client.start(flow).history()[0].to_json() for _ in range(110)]
    events = [event for event, _ in stream] + missed

    for count, (_, last_id) in enumerate(stream, 1):
        rest = api.get("events", headers={"Last-Event-ID": last_id}).text.splitlines()
        assert sorted(rest) == sorted(map(json.dumps, events[count:]))
    one_by_one = stream[:1]
    while len(one_by_one) < 10:
        one_by_one += server_sent_events(api, 1, one_by_one[-1][1])
    assert len({event["hash"] for event, _ in one_by_one}) == 10
    for bad in ("26", "$", f"{'9' * 30}-0", f"{last_id},0-0"):
        refusal = api.get("events", headers=EVENTS | {"Last-Event-ID": bad})
        assert (refusal.status_code, "Leave it out" in refusal.text) == (422, True)


def test_an_export_that_fails_is_visibly_incomplete(cli, tmp_path):
    with Server(tmp_path / "own") as store:
        api = serve(cli, ORDERS, "--no-worker", "--url", store.url)
        store.kill()
        with pytest.raises(httpx.RemoteProtocolError):
            api.get("export")
        assert "Traceback" not in api.process.log()


def connection(api, request):
    raw = socket.create_connection((api.base_url.host, api.base_url.port), timeout=60)
    raw.sendall(f"{request}\r\nHost: localhost\r\n\r\n".encode())
    return raw


def test_a_request_that_a_shutdown_cuts_off_leaves_no_traceback(cli):
    api = serve(cli, ORDERS, "--no-worker")
    request = "POST /api/v1/runs HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9"
    with connection(api, f"{request}\r\nExpect: 100-continue") as raw:
        assert b"100 Continue" in raw.recv(100)  # The server now waits for the body.
        api.process.terminate()
        assert api.process.wait(60) == 0
    assert "graceful shutdown exceeded" in api.process.log()
    assert "Traceback" not in api.process.log()


def test_a_vanished_or_stalled_stream_holds_nothing(cli, server):
    write("flow.yaml", "{name: flow, tasks: {t: {wait_for: ballast}}}")
    api = serve(cli, "flow.yaml", "--no-worker")
    run = api.post("runs", json={"workflow": "flow"}).json()["id"]
    for _ in range(3):  # The system's own buffers take over 4 MB before a sender has to wait.
        api.post(f"runs/{run}/signals/ballast", json="x" * 4_000_000).raise_for_status()
    request = f"GET /api/v1/runs/{run}/events HTTP/1.1\r\nAccept: text/event-stream"

    def is_watched():
        return server.raw("PUBSUB", "SHARDCHANNELS", f"*{run}")

    with connection(api, request):
        until(is_watched)
    until(lambda: not is_watched())
    with connection(api, request):  # It never reads, and the stream has more to send.
        until(is_watched)
        api.post(f"runs/{run}/pause")
        until(lambda: not is_watched())
    with connection(api, request):
        api.process.terminate()
        assert api.process.wait(60) == 0
    assert "Traceback" not in api.process.log()


@pytest.mark.anyio
async def test_a_workflow_that_is_withdrawn_while_the_list_is_read_is_left_out(monkeypatch):
    read_names = RedisCatalog.names

    async def read_then_withdraw(catalog):
        names = await read_names(catalog)
        assert list(names) == ["kept", "withdrawn"]
        monkeypatch.setattr(RedisCatalog, "names", read_names)  # Only the first read is raced.
        await catalog.unregister("withdrawn")
        return names

    async with wakeline.connect_async() as client:
        for name in ("kept", "withdrawn"):
            await client.start(wakeline.load({"name": name, "tasks": {"t": None}}))
    monkeypatch.setattr(RedisCatalog, "names", read_then_withdraw)
    services = build_services(read_settings())
    try:
        response = await list_workflows(services.queries)
    finally:
        await services.close()
    assert [row["name"] for row in json.loads(response.body)["items"]] == ["kept"]


BAD_REQUESTS = [
    ("runs", '{"workflow": 5}', 422, "workflow"),
    ("runs", "", 422, "body"),
    ("runs", '{"workflow": "orders", "input": [1]}', 422, "input"),
    ("runs", '{"workflow": "orders", "inptu": {}}', 422, "inptu"),
    ("runs", '{"workflow": {"tasks": {"t": {"run": "true"}}}}', 422, "workflow"),
    ("runs", json.dumps({"workflow": str(ORDERS)}), 404, "is registered"),
    ("runs", '{"workflow": "ordres"}', 404, 'Did you mean "orders"'),
    ("runs", '{"workflow": "orders", "input": {"a": NaN}}', 400, "NaN"),
    ("runs", '{"workflow": "orders", "input": {"a": 1e999}}', 400, "too large"),
    ("runs", '{"workflow": "orders", "input": {"a": "\\ud800"}}', 422, "Unicode"),
    ("runs", '{"workflow": "orders", "\\ud800": 1}', 422, ""),
    ("runs", b"\xff", 400, "UTF-8"),
    ("runs", "[" * 100_000, 400, "nested"),
    ("runs", " " * 5_000_000, 413, "larger than"),
    ("runs?wait=soon", json.dumps(START), 422, "wait"),
    ("runs/abc/cancel", "", 404, "no run has the id"),
    ("runs/run.jsonl/cancel", "", 404, "names no run"),
    ("nowhere", "", 404, "no route"),
    ("workers", "", 405, "no route"),
]


def test_a_bad_request_gets_a_problem_that_names_its_field_and_stores_nothing(cli):
    api = serve(cli, ORDERS, "--no-worker")
    for path, body, status, expected_detail in BAD_REQUESTS:
        reply = api.post(path, content=body)
        assert (reply.status_code, reply.json()["status"]) == (status, status), reply.text
        assert reply.headers["Content-Type"] == "application/problem+json"
        assert expected_detail in reply.json()["detail"]
    with connection(api, "POST /api/v1/runs HTTP/1.1\r\nContent-Length: 999999999999") as raw:
        assert raw.recv(12) == b"HTTP/1.1 413"  # None of the body has been sent.
    assert api.post("runs", content=iter([b" " * 1_000_000] * 5)).status_code == 413
    assert api.get("runs").json()["items"] == []


def test_a_store_that_is_down_gives_503_and_the_server_recovers(cli, tmp_path):
    with Server(tmp_path / "own") as store:
        api = serve(cli, ORDERS, "--url", store.url)
        store.kill()
        assert api.post("runs", json=START).status_code == 503
        assert api.head(f"{api.root}/healthz").status_code == 200
        assert api.get(f"{api.root}/healthz").status_code == 200
        assert api.get(f"{api.root}/readyz").status_code == 503
        assert "wakeline_store_up 0.0" in api.get(f"{api.root}/metrics").text
        store.start()
        assert api.post("runs?wait=60s", json=START).json()["status"] == "completed"


def test_every_route_needs_a_token_and_a_read_token_changes_nothing(
    cli, server, stored_keys, monkeypatch
):
    write("workflow.yaml", "tokens: {viewer: {env: A}, shop: {env: B, role: write}}")
    assert "workflow.yaml:1: the token" in cli("serve", status=2).stderr
    reactor = write("r.py", 'import wakeline; r = wakeline.Reactor("orders", ["orders"])')
    api = serve(
        cli, ORDERS, reactor, "--no-worker", env=os.environ | {"A": "reading", "B": "writing"}
    )
    run = api.post("runs", json=START, headers=bearer("writing")).json()["id"]
    assert cli.lines("history", run)[0]["actor"] == "shop"
    [item] = api.post("items", json={"title": "A"}, headers=bearer("writing")).json()["changed"]
    manual = {"name": "orders", "workflow": "orders", "trigger": {"type": "manual"}}
    api.post("sources", json=manual, headers=bearer("writing"))
    with wakeline.connect() as client:
        count_up(client, "k", 1)

    def stored():
        return {key: server.client.dump(key) for key in stored_keys() if ":leases" not in key}

    before = stored()
    routes = [
        (method, route.path)
        for router in ROUTERS
        for route in router.routes
        for method in route.methods
    ]
    assert len(routes) > 30
    names = {"id": run, "other": run, "task": "quote", "name": "orders", "item": item, "agent": "a"}
    names |= {"verb": "pause", "action": "cancel", "type": "Counter", "key": "k", "command": "add"}
    for method, path in [*routes, ("GET", "/openapi.json")]:
        template = path.replace("assets/{name}", "assets/main.js").replace(":path}", "}")
        url = api.root + template.format(**names)
        anonymous = api.request(method, url).status_code
        stranger = api.request(method, url, headers=bearer("x")).status_code
        body = {"statement": 'create title="B"'} if path.endswith("/exec") else START
        with api.stream(method, url, headers=bearer("reading"), json=body) as reply:
            reader = reply.status_code
        if path not in ("/healthz", "/readyz", "/sign-in", "/sign-out"):
            assert (anonymous, stranger) == (401, 401), path
            assert reader == (200 if method == "GET" else 403), path
    select = api.post("items/exec", json={"statement": "select title"}, headers=bearer("reading"))
    assert select.json()["rows"] == [{"title": "A"}]
    assert stored() == before


def test_without_a_token_only_this_machine_and_this_page_get_in(cli):
    assert "Set WAKELINE_TOKEN" in cli("serve", "--host", "0.0.0.0", status=2).stderr
    api = serve(cli, ORDERS, "--no-worker")
    for headers in (
        {"Host": "example.test"},
        {"Origin": "http://example.test"},
        {"Origin": "null"},
    ):
        assert api.post("runs", json=START, headers=headers).status_code == 403
    assert api.post("runs", json=START, headers={"Origin": api.root}).status_code == 201
    assert "default-src 'none'" in api.get(api.root).headers["Content-Security-Policy"]
    assert "Choose another --port" in cli("serve", "--port", api.base_url.port, status=2).stderr


def test_a_session_cookie_is_of_no_use_to_a_page_of_another_origin(cli, monkeypatch):
    monkeypatch.setenv("WAKELINE_TOKEN", "secret")
    api = serve(cli, ORDERS, "--no-worker")
    signed_in = api.post(f"{api.root}/sign-in?run=last", data={"token": "secret"})
    assert signed_in.headers["Location"] == "/?run=last"
    assert "secret" not in signed_in.headers["Set-Cookie"]
    assert api.post("runs", json=START, headers={"Origin": "http://127.0.0.1:1"}).status_code == 403
    assert api.post("runs", json=START, headers={"Origin": api.root}).status_code == 201


@pytest.mark.slow
@pytest.mark.timeout(480)
def test_schemathesis_finds_no_server_error_and_no_breach_of_the_document(cli):
    api = serve(cli, ORDERS)
    api.post("runs?wait=30s", json=START | {"input": {"card": "stolen"}})
    # Half of the cases name things that exist, so that they get past the 404.
    write(
        "schemathesis.toml",
        """
        [dictionaries]
        runs = { values = ["last"] }
        tasks = { values = ["charge", "review"] }
        workflows = { values = ["orders"] }
        [parameters]
        "path.id" = { dictionary = "runs", probability = 0.7 }
        "path.other" = { dictionary = "runs", probability = 0.7 }
        "path.task" = { dictionary = "tasks", probability = 0.7 }
        "path.name" = { dictionary = "workflows", probability = 0.7 }
        """,
    )
    checks = "not_a_server_error status_code_conformance content_type_conformance"
    checks += " response_headers_conformance response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{api.root}/openapi.json"]
    command += ["--seed", "1", "--max-examples", "10", "--checks", checks.replace(" ", ",")]
    command += ["--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert "Traceback" not in api.process.log()


def scrape(root):
    text = httpx.get(f"{root}/metrics", timeout=60, trust_env=False).text
    families = text_string_to_metric_families(text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_prometheus_reads_the_metrics_of_a_server_and_of_a_plain_worker(cli):
    api = serve(cli, ORDERS, "--no-worker")
    port = free_port()
    api.post("runs", json=START)
    waiting = scrape(api.root)
    assert waiting["wakeline_queue_depth", "", "orders"] == 1
    assert waiting["wakeline_workers",] == 0
    until(lambda: scrape(api.root)["wakeline_queue_age_seconds", "", "orders"] > 0)
    cli.start("worker", ORDERS, "--metrics-port", port)
    api.get("runs/last?wait=60s")
    # The server can see the run's last commit before the worker has counted it.
    worker = f"http://127.0.0.1:{port}"
    until(lambda: scrape(worker).get(("wakeline_runs_total", "completed", "orders")))
    worked = scrape(worker)
    assert worked["wakeline_runs_total", "completed", "orders"] == 1
    assert worked["wakeline_tasks_total", "skipped", "orders"] == 3
    assert worked["wakeline_task_duration_seconds_count", "orders"] == 5
    assert worked["wakeline_task_duration_seconds_sum", "orders"] >= 0.2
    assert worked["wakeline_commit_duration_seconds_count",] > 5
    assert all(name.startswith("wakeline_") for name, *_ in worked)


TRACED = """
    import os, wakeline
    from opentelemetry import trace
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

    lines = ConsoleSpanExporter(out=open("spans", "a"), formatter=lambda s: s.to_json(None) + "\\n")
    trace.set_tracer_provider(provider := TracerProvider())
    provider.add_span_processor(SimpleSpanProcessor(lines))

    def body(ctx):
        with trace.get_tracer("own").start_as_current_span("inside"):
            return 1 / (ctx.attempt - 1)

    child, parent = wakeline.Workflow("child"), wakeline.Workflow("parent")
    child.add("second", lambda: 1)
    parent.add("first", body, retry={"attempts": 2, "delay": 0})
    parent.add("call", workflow="child", needs="first")
"""


@pytest.mark.parametrize("caller", [f"00-{'ab' * 16}-{'cd' * 8}-01", "nonsense"])
def test_a_run_is_one_trace_across_two_workers(cli, caller):
    write("traced.py", TRACED)
    workers = [cli.start("worker", f"traced.py:{name}") for name in ("parent", "child")]
    until(lambda: all("worker started" in worker.log() for worker in workers))
    headers = [("traceparent", caller), ("tracestate", "a=1 ,"), ("tracestate", "b@c=x y")]
    reply = serve(cli).post("runs?wait=60s", json={"workflow": "parent"}, headers=headers)
    spans = list(map(json.loads, lines_of("spans")))
    assert [span["name"] for span in spans] == ["inside", "parent first"] * 2 + ["child second"]
    expected = "ab" * 16 if caller != "nonsense" else reply.json()["id"].zfill(32)
    assert {span["context"]["trace_id"] for span in spans} == {f"0x{expected}"}
    states = {span["context"]["trace_state"].count("{key=") for span in spans}
    assert states == {0 if caller == "nonsense" else 2}
    assert spans[0]["parent_id"] == spans[1]["context"]["span_id"]
    assert [span["status"]["status_code"] for span in spans[1::2]] == ["ERROR", "UNSET"]
    assert spans[3]["attributes"]["wakeline.worker"] != spans[4]["attributes"]["wakeline.worker"]


def test_workflow_yaml_names_the_workflows_and_the_nearest_file_wins(cli, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", os.path.abspath("own"))
    write("own/wakeline/workflow.yaml", "workflows: [gone.yaml]")
    write("project/.git", "")
    write("project/workflow.yaml", "workflows: [flows/*.yaml]")
    write("project/flows/a.yaml", "{name: a, tasks: {t: }}")
    write("project/below/workflow.yaml", "tokens: {}")
    assert '["a"]' in cli("worker", "--until-idle", cwd="project/below").stderr
    write("project/below/workflow.yaml", "# Nearest.\ntokns: {}")
    refusal = cli("worker", cwd="project/below", status=2).stderr
    assert refusal.startswith('workflow.yaml:2: the file has the unknown key "tokns". Did you mean')
