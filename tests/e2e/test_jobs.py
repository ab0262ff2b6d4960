"""Jobs, start options and events from the command line and over HTTP, and jobs in the harness."""

import secrets

import pytest

import wakeline
from tests.harness.command_line import write
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline import WaitTimeoutError

JOBS = """
import wakeline

@wakeline.job(on="asked")
def answer(n: int = 0) -> int:
    return n + {}
"""


@pytest.mark.slow
def test_reload_follows_each_change_and_outlives_one_that_does_not_load(cli, client):
    write("jobs.py", JOBS.format(1))
    worker = cli.start("worker", "jobs", "--reload")
    until(lambda: "worker started" in worker.log())
    assert client.start("answer").result(60) == 1
    write("jobs.py", JOBS.format("("))
    until(lambda: "Waiting for a change" in worker.log())
    write("jobs.py", JOBS.format(2))
    assert client.start("answer").result(60) == 2
    worker.terminate()
    assert worker.wait(60) == 0


@pytest.mark.slow
def test_a_command_follows_the_configure_of_its_file_unless_it_has_its_own_option(cli, client):
    configured, given = secrets.token_hex(4), secrets.token_hex(4)
    write("jobs.py", JOBS.format(1) + f"wakeline.configure(namespace={configured!r})")
    cli("start", "jobs.py")
    cli("worker", "jobs", "--until-idle", "--processes", 2)
    cli("run", "jobs", "--namespace", given)
    for namespace in (configured, given):
        with wakeline.connect(namespace=namespace) as other:
            assert [row.status for row in other.runs()] == ["completed"]
    assert client.runs() == []


def test_the_api_takes_the_options_of_a_start_and_publishes(cli, client):
    write("jobs.py", JOBS.format(1))
    with serve(cli, "jobs") as api:
        state = api.post("/runs", json={"workflow": "answer", "delay": "1h", "priority": 4}).json()
        assert (state["status"], state["priority"], bool(state["not_before"])) == (
            "pending",
            4,
            True,
        )
        for body in ({"priority": 101}, {"delay": "soon"}, {"delay": 1, "at": "2030-01-01"}):
            assert api.post("/runs", json={"workflow": "answer", **body}).status_code == 422
        for _ in range(2):
            published = api.post(
                "/published/asked", json={"n": 5}, headers={"Idempotency-Key": "k"}
            )
            assert published.status_code == 202
        assert api.post("/published/asked", json=[5]).status_code == 422
        [row] = until(lambda: client.runs(status="completed"))
    assert client.get(row.id).result() == 6
    assert len(cli.lines("history", "event.asked")) == 2


@wakeline.job
def double(n: int) -> int:
    return 2 * n


@wakeline.job
async def quadruple(n: int) -> int:
    return 2 * await (await double.start_async(n)).result()


def test_in_the_harness_a_job_runs_only_when_it_is_waited_for(wakeline_harness, client):
    run = quadruple.options(delay="1h").start(1)
    with pytest.raises(WaitTimeoutError, match="is delayed until"):
        run.result(timeout="59m")
    assert run.result(timeout="2m") == 4
    assert (wakeline_harness.client.count(), client.count()) == (2, 0)


def test_the_harness_replaces_a_job(wakeline_harness):
    assert quadruple.start(1).result() == 4
    wakeline_harness.replace("double", 50)
    assert quadruple.start(1).result() == 100


def test_a_sync_start_that_would_block_the_harness_says_so(wakeline_harness):
    @wakeline.job
    async def blocking():
        double.start(1)

    with pytest.raises(wakeline.RunFailedError, match="use start_async"):
        blocking.start().result()


@pytest.mark.slow
def test_a_removed_workflow_is_started_by_no_event_and_no_schedule(cli, client):
    write("jobs.py", JOBS.format(1).replace('on="asked"', 'on="asked", schedule="0 7 1 1 *"'))
    worker = cli.start("worker", "jobs")
    until(lambda: "worker started" in worker.log())
    assert "Stop it first" in cli("workflows", "remove", "answer", status=1).stderr
    worker.terminate()
    worker.wait()
    client.create_source("other", "answer", schedule="0 8 1 1 *")
    cli("sources", "delete", "other")
    cli("workflows", "remove", "answer")
    cli("publish", "asked")
    assert (client.runs(), client.sources()) == ([], [])
