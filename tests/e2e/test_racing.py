"""`concurrency`, `debounce` and events, with racing processes, on one server and on a Cluster."""

import json
from itertools import accumulate
from pathlib import Path

import pytest

from tests.harness.command_line import write
from tests.harness.programs import Programs
from tests.harness.servers import Cluster
from tests.harness.waiting import until

pytestmark = pytest.mark.slow

PROCESSES = 6
ROUNDS = 15
JOBS = """
import asyncio
import wakeline

@wakeline.job(concurrency={"limit": 2, "per": "key"})
async def queued(key: int) -> None:
    await asyncio.sleep(0.01)

@wakeline.job(debounce={"period": "1h", "per": "key"})
async def debounced(key: int, by: str) -> None: ...

@wakeline.job(on="paid")
async def follow(id: str) -> None: ...

def holding(when_full):
    flow = wakeline.Workflow(when_full, concurrency={"limit": 3, "when_full": when_full})
    flow.add("hold", wait_for="never")
    return flow

reject, cancel_oldest = holding("reject"), holding("cancel_oldest")
waiter = wakeline.Workflow("waiter", output="paid")
waiter.add("paid", wait_for={"event": "paid", "match": {"id": "{{id}}"}})
"""
# Each process waits for its own events, while all of them race to publish everybody's.
RACER = f"""
import contextlib, json, os, sys, time
import wakeline
from jobs import *

me, client, debounced_runs = int(sys.argv[1]), wakeline.default_client(), []
waiters = [client.start(waiter, {{"id": f"{{me}}-{{n}}"}}, delay=n / 10) for n in range({ROUNDS})]
while not os.path.exists("go"):
    time.sleep(0.01)
for n in range({ROUNDS}):
    queued.start(n % 2)
    debounced_runs.append([n % 2, debounced.start(n % 2, f"{{me}}-{{n}}").id])
    client.start(cancel_oldest)
    with contextlib.suppress(wakeline.ConcurrencyLimitError):
        client.start(reject)
    for whose in range({PROCESSES}):
        client.publish("paid", {{"id": f"{{whose}}-{{n}}"}}, key=f"{{whose}}-{{n}}")
assert [run.result(120)["id"] for run in waiters] == [f"{{me}}-{{n}}" for n in range({ROUNDS})]
json.dump(debounced_runs, open(f"{{me}}.json", "w"))
"""


@pytest.fixture(params=["one server", "Cluster"], autouse=True)
def _store(request, _own_place, tmp_path, monkeypatch):
    if request.param == "Cluster":
        with Cluster(tmp_path / "servers") as cluster:
            monkeypatch.setenv("WAKELINE_URL", cluster.url)
            yield
    else:
        yield


def most_at_once(states):
    changes = [change for one in states for change in ((one.started_at, 1), (one.ended_at, -1))]
    return max(accumulate(step for _, step in sorted(changes)))


def test_the_policies_and_events_hold_with_racing_processes(cli, client):
    write("jobs.py", JOBS)
    write("racer.py", RACER)
    for worker in [cli.start("worker", "jobs") for _ in range(2)]:
        until(lambda worker=worker: "worker started" in worker.log())
    with Programs() as programs:
        racers = [programs.start("racer.py", str(number)) for number in range(PROCESSES)]
        until(lambda: client.count(workflow="waiter") == PROCESSES * ROUNDS)
        write("go", "")
        for racer in racers:
            assert racer.wait(150) == 0, racer.log()
    starts = PROCESSES * ROUNDS

    def states(workflow):
        return [client.get(row.id).state() for row in client.runs(workflow=workflow)]

    until(lambda: client.count(workflow="queued", status="completed") == starts)
    for key in (0, 1):
        assert most_at_once([one for one in states("queued") if one.input["key"] == key]) <= 2

    given = {
        tuple(one) for n in range(PROCESSES) for one in json.loads(Path(f"{n}.json").read_text())
    }
    assert sorted(given) == sorted((one.input["key"], one.id) for one in states("debounced"))
    assert len(given) == 2
    # Each start is an event, but for one that was overtaken while it created its run.
    assert starts - 2 <= sum(one.position for one in states("debounced")) <= starts

    until(lambda: client.count(workflow="cancel_oldest", status="running") == 3)
    until(lambda: client.count(workflow="cancel_oldest", status="cancelled") == starts - 3)
    assert client.count(workflow="reject") == 3

    until(lambda: client.count(workflow="follow", status="completed") >= starts)
    assert (
        len({one.input["id"] for one in states("follow")})
        == client.count(workflow="follow")
        == starts
    )
