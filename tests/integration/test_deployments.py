"""One contract, held against every kind of store."""

import asyncio
import os
import shutil
import ssl
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import trustme

import wakeline
from tests.harness.leftovers import leftovers
from tests.harness.servers import HOST, Cluster, SentinelSet, Server, free_port
from wakeline import RefusedError, Retry, StoreError, Workflow

GRANTS = "~wakeline:* &wakeline:* +@all -@dangerous +info +role"
# These two need Debian's redis-server.
DEBIAN = pytest.param("debian", marks=pytest.mark.slow)
TLS = pytest.param("tls", marks=pytest.mark.slow)
STORE_KINDS = ["valkey", DEBIAN, "sentinel", "cluster", TLS]


def secured(folder):
    """Return a server that takes TLS and one restricted user, and its URL."""
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
    options = [f"tls-port {port}", "tls-cert-file own.pem", "tls-key-file own.pem"]
    options += ["tls-auth-clients no", "requirepass admin", f"user app on >p@ss/word {GRANTS}"]
    server = Server(folder, *options, binary=shutil.which("redis-server"), password="admin")
    server.url = f"rediss://app:p%40ss%2Fword@{HOST}:{port}/0?ssl_ca_certs={folder / 'ca.pem'}"
    return server


@pytest.fixture(scope="module", params=STORE_KINDS)
def running(request, tmp_path_factory):
    folder, kind = tmp_path_factory.mktemp(request.param), request.param
    # The embedded binary is built without TLS.
    if kind in ("debian", "tls") and not shutil.which("redis-server"):
        pytest.skip("Debian's redis-server is not installed")
    make = {
        "valkey": Server,
        "debian": lambda folder: Server(folder, binary=shutil.which("redis-server")),
        "sentinel": SentinelSet,
        "cluster": Cluster,
        "tls": secured,
    }
    with ExitStack() as stack:
        started = stack.enter_context(make[kind](folder))
        primaries = [started] if isinstance(started, Server) else started.primaries()
        yield SimpleNamespace(kind=kind, url=started.url, primaries=primaries)


@pytest.fixture
def store(running, _own_place, monkeypatch):
    monkeypatch.setenv("WAKELINE_URL", running.url)
    if running.kind == "sentinel":
        monkeypatch.setenv("WAKELINE_MIN_REPLICAS", "1")
    return running


def everything():
    child = Workflow("child", output="double")
    child.add("double", lambda n: {"n": n * 2})
    flow = Workflow("everything")
    flow.add("flaky", lambda ctx: {"m": 1 // (ctx.attempt - 1)}, retry=Retry(2, delay="50ms"))
    flow.add("call", workflow=child, needs="flaky")
    return flow


def left_behind(store):
    return [
        key for one in store.primaries for key in leftovers(one, os.environ["WAKELINE_NAMESPACE"])
    ]


def test_runs_with_timers_and_children_end_and_leave_nothing_behind(store, client, work):
    flow = everything()
    workers = [work(flow), work(flow)]
    runs = [client.start(flow, {"n": n}, key=str(n)) for n in range(40)]
    assert [run.wait(60).output for run in runs] == [{"n": n * 2, "m": 1} for n in range(40)]
    # Each shard stamps its runs by its own clock, so a Cluster's order is that of the stamps.
    listed = [(row.created_at, row.id) for row in client.runs(workflow="everything")]
    assert listed == sorted(((run.state().created_at, run.id) for run in runs), reverse=True)
    assert client.get(runs[0].id[:12]).id == client.start("everything", {"n": 0}, key="0").id
    with pytest.raises(RefusedError):
        client.start(flow, {"n": 1}, key="0")
    for worker in workers:
        worker.close()
    assert left_behind(store) == []
    assert all(one.client.keys("wakeline:*run:*") for one in store.primaries)


def test_hints_reach_a_worker_and_a_follower(store, client, work, gate):
    async def hang():
        try:
            await asyncio.Event().wait()
        finally:
            gate.set()

    flow = Workflow("flow")
    flow.add("t", hang)
    work(flow, lease="1h")  # Its own checks are half an hour apart, so only a hint can tell it.
    run = client.start(flow)
    events = run.follow()
    assert "task.started" in (event.type for event in events)
    run.cancel()
    assert [event.type for event in events] == ["task.skipped", "run.cancelled"]
    assert gate.wait(60)


def test_unfinished_runs_finish_after_all_that_is_derived_is_rebuilt(store, client, cli):
    flow = everything()
    ended = client.run(flow, {"n": 0})
    runs = [client.start(flow, {"n": n}) for n in range(10)]
    rows, primary = client.runs(), (":run:", "}:settings", "}:definitions", "}:workflows")
    for server in store.primaries:
        for key in server.client.keys(f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:*"):
            if not any(part in key for part in primary):
                server.client.delete(key)
    assert client.runs() == []
    assert cli.json("rebuild") == {"runs": 12, "unfinished": 10, "damaged": []}
    assert client.runs() == rows
    client.work(flow, until_idle=True)
    assert {run.state().status for run in (ended, *runs)} == {"completed"}
    assert len(client.runs()) == 22


def test_the_doctor_finds_no_problem(store, cli):
    report = cli.json("doctor")
    checks = ["version", "persistence", "eviction", "memory", "replication"] * len(store.primaries)
    assert [one["check"] for one in report["checks"]] == [*checks, "workers", "backlog", "history"]
    assert report["ok"]


@pytest.mark.parametrize("running", [TLS], indirect=True)
@pytest.mark.parametrize(
    ("old", "new", "says"),
    [("p%40ss", "wrong", "refused the login"), ("ssl_ca_certs", "db=0&password", "not trusted")],
)
def test_a_wrong_password_or_authority_is_named_at_once(store, old, new, says):
    with (
        wakeline.connect(store.url.replace(old, new)) as client,
        pytest.raises(StoreError) as error,
    ):
        client.runs()
    assert says in str(error.value)
    assert "word" not in str(error.value).replace("password", "")
    assert not isinstance(error.value, wakeline.StoreUnavailableError | ssl.SSLError)


@pytest.mark.parametrize("running", ["cluster"], indirect=True)
def test_a_cluster_node_behind_a_plain_url_is_named_with_the_cure(store):
    with wakeline.connect(store.primaries[0].url) as client, pytest.raises(StoreError) as error:
        client.runs()
    assert "redis+cluster://" in str(error.value)


@pytest.mark.parametrize("running", [TLS], indirect=True)
def test_a_user_who_lacks_one_command_stores_no_part_of_a_commit(store):
    admin = store.primaries[0]
    admin.raw("ACL", "SETUSER", "lame", "on", ">p@ss/word", *GRANTS.split(), "-zadd")
    url = store.url.replace("app:", "lame:")
    with wakeline.connect(url) as client, pytest.raises(StoreError, match="ZADD"):
        client.start(everything())
    assert admin.client.keys(f"*{os.environ['WAKELINE_NAMESPACE']}*run:*") == []


def test_histories_are_followed_archived_and_imported(store, client):
    flow = everything()
    runs = [client.start(flow, {"n": n}) for n in range(12)]
    client.work(flow, until_idle=True)
    states = [run.state() for run in runs]
    assert len(list(client.subscribe("all", "run.completed", until_idle=True))) == 24
    [file] = client.archive(older_than=0, to="archive").files
    assert (client.runs(), list(client.subscribe("new", until_idle=True))) == ([], [])
    assert client.import_(file).imported == 24
    assert [run.state() for run in runs] == states
    assert [one.ok for one in client.verify()] == [True] * 24
