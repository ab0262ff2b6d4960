"""Deploys and roll-backs of users' code, with the workers of two releases side by side."""

import os
import signal
import urllib.request

import pytest

from tests.harness.command_line import write
from tests.harness.servers import free_port
from tests.harness.waiting import until

pytestmark = pytest.mark.slow

LONG_TASK = """
    import os, time, wakeline
    flow = wakeline.Workflow("flow", output="long")

    @flow.task(interruptions=1)
    def long(ctx):
        if ctx.attempt == 1:
            ctx.checkpoint("early")
            ctx.checkpoint("half")
            open("began", "w").close()
            time.sleep(60)
        return ctx.last_checkpoint
"""
# Each release passes a value between its tasks under another name.
FLOW = """
    import wakeline
    flow = wakeline.Workflow("flow", output="second", %(options)s)
    flow.add("ask", %(ask)s)
    flow.add("first", lambda n: {"%(name)s": n}, needs="ask")
    flow.add("second", lambda %(name)s: "%(name)s", needs="first")
    %(more)s
"""
CONFIGURATION = """
    workflows: [flow.py]
    statuses: [todo, %(name)s]
    triggers: ['before create where new.title = "x" deny "%(name)s"']
    sources:
      hook: {workflow: flow, trigger: {type: cron, expression: "%(minute)d 0 1 1 *"}}
      %(name)s: {workflow: flow, trigger: {type: cron, expression: "0 0 1 1 *"}}
"""


def release(name, options="", more="", waits=False):
    """Write a release in a folder of its own, and return that."""
    ask = 'wait_for="go"' if waits else "None"
    write(f"{name}/flow.py", FLOW % {"name": name, "options": options, "more": more, "ask": ask})
    write(f"{name}/workflow.yaml", CONFIGURATION % {"name": name, "minute": len(name)})
    return name


def start_worker(cli, folder, *options):
    worker = cli.start("worker", *options, cwd=folder)
    until(lambda: "worker started" in worker.log() or worker.poll() is not None)
    assert worker.poll() is None, worker.log()
    return worker


def stop(worker):
    worker.terminate()
    assert worker.wait(60) == 0


def in_effect(cli, client):
    """Return the release that the name, the sources and the triggers each come from."""
    [current] = [row for row in cli.lines("workflows") if row["current"]]
    [source] = [row["name"] for row in cli.lines("sources") if row["name"] != "hook"]
    [denial] = client.exec('create title="x"').denied
    return current["definition"], source, denial


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_long_task_goes_on_from_its_checkpoint_when_its_worker_is_replaced(
    cli, client, server, stored_keys, number
):
    write("flow.py", LONG_TASK)
    run = client.get(cli("start", "flow.py").stdout)
    lease = "1h" if number == signal.SIGTERM else "1s"  # A worker that is stopped needs no lapse.
    worker = cli.start("worker", "flow.py", "--grace", "1s", "--lease", lease)
    until(lambda: os.path.exists("began"))
    if number == signal.SIGKILL:
        until(
            lambda: any(
                "half" in server.client.hget(key, "long")
                for key in stored_keys()
                if "checkpoints" in key
            )
        )
    worker.send_signal(number)
    cli("worker", "flow.py", "--lease", lease, "--until-idle")
    assert run.state().output == "half"


@pytest.mark.parametrize("new_command", [("worker",), ("serve", "--no-worker", "--port", 0)])
def test_an_old_worker_that_restarts_undoes_nothing_until_the_new_release_has_gone(
    cli, client, new_command
):
    old = start_worker(cli, release("old"))
    before = in_effect(cli, client)
    new = cli.start(*new_command, cwd=release("newer"))
    until(lambda: "worker started" in new.log() or "wakeline is at" in new.log())
    after = in_effect(cli, client)
    assert (after[0] != before[0], after[1], "newer" in after[2]) == (True, "newer", True)

    stop(old)
    old = start_worker(cli, "old")
    assert in_effect(cli, client) == after
    cli("exec", 'create title="y" status="newer"')

    stop(new)
    until(lambda: [row["name"] for row in cli.lines("sources")] == ["hook", "old"])
    assert in_effect(cli, client) == before
    stop(old)
    assert in_effect(cli, client) == before


def test_a_higher_version_is_newer_whenever_it_was_registered_and_a_crash_rolls_it_back(cli):
    high = start_worker(cli, release("high", 'version="1.10"'), "--lease", "1s")
    start_worker(cli, release("low", 'version="1.9"'), "--lease", "1s")

    def versions():
        rows = cli.lines("workflows", "show", "flow")
        return [(row["version"], row["current"], row["workers"]) for row in rows]

    assert versions() == [("1.10", True, 1), ("1.9", False, 1)]
    high.kill()
    until(lambda: versions() == [("1.10", False, 0), ("1.9", True, 1)])
    assert "its code may go" in cli("workflows", "show", "flow").stdout


def test_while_two_releases_work_side_by_side_each_run_stays_with_its_own(cli, client):
    start_worker(cli, release("old", waits=True))
    runs = {client.start("flow", {"n": n}): "old" for n in range(100)}
    start_worker(cli, release("new", waits=True))
    runs |= {client.start("flow", {"n": n}): "new" for n in range(100)}
    assert [(row["workers"], row["unfinished"]) for row in cli.lines("workflows")] == [(1, 100)] * 2
    for run in runs:
        run.signal("go")
    assert [run.wait(60).output for run in runs] == list(runs.values())


def test_runs_go_to_any_worker_with_their_code_once_their_own_release_has_gone(cli, client):
    old = start_worker(cli, release("old", waits=True), "--lease", "1s")
    run = client.start("flow", {"n": 1})
    start_worker(cli, release("new", waits=True), "--lease", "1s")
    old.send_signal(signal.SIGSTOP)
    run.signal("go")
    assert run.wait(60).output == "new"


def test_a_pinned_run_waits_for_its_own_version_and_says_so(cli, client):
    run = client.get(
        cli("start", f"{release('old', 'version=1, pinned=True')}/flow.py", "--set", "n=1").stdout
    )
    start_worker(cli, release("new", "version=2, pinned=True"))
    until(lambda: "(version 1," in cli("doctor").stdout)
    assert 'no live worker serves "flow" (version 1,' in run.why().reason
    assert "pinned, and has no worker" in cli("workflows").stdout
    start_worker(cli, "old")
    assert run.wait(60).output == "old"


def test_runs_whose_task_was_rolled_back_wait_at_no_cost_and_go_on_when_it_returns(
    cli, client, server, stored_keys
):
    new = release("new", more='flow.add("added", lambda: None, needs="second")')
    stop(start_worker(cli, new))
    runs = [client.start("flow", {"n": n}) for n in range(300)]
    port = free_port()
    start_worker(cli, release("old"), "--lease", "1s", "--metrics-port", port)
    until(lambda: 'for 300 runs, no live worker has the task "added"' in cli("doctor").stdout)
    assert 'no live worker has the task "added"' in runs[0].why("added").reason
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        assert 'tasks="added",version="",workflow="flow"} 300' in reply.read().decode()

    # Through two whole leases, no entry is delivered or written again.
    [queue] = [key for key in stored_keys() if ":queue:flow" in key]
    [leases] = [key for key in stored_keys() if key.endswith(":leases")]

    def deliveries():
        pending = server.client.xpending_range(queue, "workers", "-", "+", 1000)
        return [(entry["message_id"], entry["times_delivered"]) for entry in pending]

    def expiry():
        return server.client.zrange(leases, 0, -1, withscores=True)[-1][1]

    before = deliveries()
    later = expiry() + 2000
    until(lambda: expiry() > later)
    assert deliveries() == before
    assert len(before) == 300

    runs.pop().cancel()
    assert server.client.xlen(queue) == 299
    start_worker(cli, new)
    assert {run.wait(60).status for run in runs} == {"completed"}


def test_a_run_that_lacks_one_task_still_gets_its_others_done(cli, client):
    more = 'flow.add("added", lambda: None)'
    run = client.get(
        cli("start", f"{release('new', more=more, waits=True)}/flow.py", "--set", "n=1").stdout
    )
    start_worker(cli, release("old", waits=True))
    until(lambda: '"added"' in cli("doctor").stdout)
    run.signal("go")
    until(lambda: run.state().tasks["second"].status == "completed")
