"""Durable functions on real workers, and from the command line."""

import asyncio
import os
import shutil
import subprocess
import sys

import pytest

import wakeline
from tests.harness.command_line import ROOT, lines_of, write
from tests.harness.durable import double
from tests.harness.servers import Cluster
from tests.harness.waiting import until

# `hold` waits until a file tells its attempt to go on.
FLOW = """
    import os, time
    import wakeline

    def note(text):
        with open("bodies", "a") as log:
            print(text, file=log)

    @wakeline.step
    def count(number: int) -> int:
        note(f"count {number}")
        return number + 1

    @wakeline.step
    def hold(ctx: wakeline.Context) -> int:
        note("hold")
        while not os.path.exists(f"go{ctx.attempt}"):
            time.sleep(0.01)
        return ctx.attempt

    @wakeline.durable
    %s
"""
SYNC = """def flow(ctx, number: int = 0) -> int:
        counted = count(number)
        return count(counted + hold())"""
ASYNC = """async def flow(ctx, number: int = 0) -> int:
        counted = await count(number)
        return await count(counted + await hold())"""
QUICK = ("--lease", "1s")


def holding(cli, client, function, *options):
    write("flow.py", FLOW % function)
    run = client.get(cli("start", "flow.py").stdout)
    worker = cli.start("worker", "flow.py", *options)
    until(lambda: "hold" in lines_of("bodies"))
    return run, worker


@pytest.mark.slow
@pytest.mark.parametrize("function", [SYNC, ASYNC], ids=["sync", "async"])
def test_after_a_kill_only_the_step_that_was_running_runs_again(cli, client, function):
    run, worker = holding(cli, client, function, *QUICK, "--concurrency", 1)
    worker.kill()
    until(lambda: '"task": "hold[0]"' in worker.log())  # It says what was under way.
    write("go2", "")
    cli("worker", "flow.py", "--until-idle")

    assert run.result(60) == 4
    assert lines_of("bodies") == ["count 0", "hold", "hold", "count 3"]


@pytest.mark.slow
@pytest.mark.parametrize("function", [SYNC, ASYNC], ids=["sync", "async"])
def test_a_stop_lets_the_running_step_finish_and_leaves_the_rest_to_another(cli, client, function):
    run, worker = holding(cli, client, function, "--lease", "1h")
    worker.terminate()
    until(lambda: "letting running tasks finish" in worker.log())
    write("go1", "")
    assert worker.wait(60) == 0
    assert lines_of("bodies") == ["count 0", "hold"]
    cli("worker", "flow.py", "--until-idle")

    assert run.result(60) == 3
    assert "task.interrupted" not in [event.type for event in run.history()]


def test_a_cancel_ends_the_running_step_and_the_function_unwinds(client, work):
    noted = []

    @wakeline.step
    async def endless():
        try:
            noted.append("began")
            await asyncio.Event().wait()
        finally:
            noted.append("ended")

    @wakeline.durable
    async def flow(ctx):
        try:
            await endless()
        finally:
            await double(1)

    work(flow)
    run = flow.start()
    until(lambda: noted)
    run.cancel()

    state = run.wait(60)
    assert (state.status, state.tasks["double[0]"].result) == ("cancelled", 2)
    assert noted == ["began", "ended"]


def test_a_function_that_is_still_loaded_gets_its_signal_and_one_that_waits_on_leaves(client, work):
    @wakeline.durable
    async def chat(ctx):
        for number in range(200):  # A long replay is worth staying loaded for.
            await double(number)
        return [await ctx.wait_for("message") for _ in range(2)]

    work(chat, concurrency=1)
    run = chat.start()
    until(lambda: "message[0]" in run.state().tasks)
    run.signal("message", "a")
    until(lambda: "message[1]" in run.state().tasks and run.history()[-1].type == "task.suspended")
    run.signal("message", "b")

    assert run.result(60) == ["a", "b"]


def test_a_step_with_a_queue_waits_for_a_worker_of_that_queue(client, work):
    @wakeline.step(queue="gpu")
    def render(frame: int) -> int:
        return -frame

    @wakeline.durable
    async def film(ctx):
        return await asyncio.gather(render(1), render(2))

    work(film)
    run = film.start()
    until(lambda: run.history()[-1].type == "task.suspended")
    assert "gpu" in run.why("render[0]").reason
    work(film, queues=["gpu"])

    assert run.result(60) == [-1, -2]


@pytest.mark.slow
def test_on_a_cluster_restarts_keep_their_key_and_their_signals(tmp_path, monkeypatch, work):
    @wakeline.durable
    async def total(ctx, so_far: int = 0, left: int = 3):
        if not left:
            return so_far
        return ctx.restart(so_far + await ctx.wait_for("add", int), left - 1)

    with Cluster(tmp_path / "servers") as cluster:
        monkeypatch.setenv("WAKELINE_URL", cluster.url)
        with work(total) as client:
            runs = [total.options(key=f"k{number}").start() for number in range(12)]
            for amount in (1, 10, 100):
                for number in range(12):
                    client.get(f"total/k{number}").signal("add", amount)
            assert [run.result(60) for run in runs] == [111] * 12


def test_debug_stops_in_the_function_and_gives_it_the_recorded_outcomes(cli):
    write("flow.py", FLOW % SYNC)
    write("go1", "")
    cli("run", "flow.py")
    os.remove("bodies")

    session = cli("debug", "last", "flow.py", "--pdb", input="n\np 'counted', counted\nc\n")

    assert "('counted', 1)" in session.stdout + session.stderr
    assert lines_of("bodies") == []


def test_replay_says_where_changed_code_would_diverge_and_fails(cli):
    write("flow.py", FLOW % SYNC)
    write("go1", "")
    cli("run", "flow.py")
    write("changed.py", FLOW % SYNC.replace("counted + hold()", "hold()"))

    assert "0 of the last 1 run" in cli("replay", "--with", "flow.py", "--last", 5).stdout
    report = cli("replay", "--with", "changed.py", "--last", 5, status=1).stdout

    assert (
        "count[1] is recorded as count(number=2), but the code asks for count(number=1)" in report
    )
    assert "changed.py:23" in report
    assert len(lines_of("bodies")) == 3


AGENT = """
    import asyncio, os
    import durable_model, script
    from pydantic_ai.models.function import FunctionModel
    from support import support

    async def reply(messages, info):
        with open("requests", "a") as log:
            print(len(messages), file=log)
        while len(messages) == 3 and not os.path.exists("killed"):
            await asyncio.sleep(0.01)
        async for piece in script.reply(messages, info):
            yield piece

    durable_model.language_model = FunctionModel(stream_function=reply)
"""


@pytest.mark.slow
def test_the_agent_goes_on_after_a_kill_without_repeating_a_finished_request(cli, client):
    shutil.copytree(ROOT / "examples/agent", ".", dirs_exist_ok=True)
    write("scripted.py", AGENT)
    worker = cli.start("worker", "scripted.py", *QUICK)
    until(lambda: "worker started" in worker.log())
    run = client.start("support", {"question": "Where is my order?"})
    until(lambda: "3" in lines_of("requests"))
    worker.kill()
    write("killed", "")
    cli.start("worker", "scripted.py")
    run.signal("approval", {"approved": True})

    assert "".join(run.stream("ask_model[2]")) == "Your order is refunded."
    assert run.result(60) == "Your order is refunded."
    assert lines_of("requests") == ["1", "3", "3", "5"]


@pytest.mark.slow
def test_the_tests_of_the_agent_pass():
    shutil.copytree(ROOT / "examples/agent", "agent")
    subprocess.run([sys.executable, "-m", "pytest", "-q", "agent"], check=True)
