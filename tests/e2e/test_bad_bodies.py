"""Bodies that crash, hang, fork or start daemons, and the workers that survive them."""

import os
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from tests.harness.command_line import lines_of, write
from tests.harness.servers import free_port
from tests.harness.waiting import until
from wakeline import Context, Requeue, Retry, Workflow

pytestmark = pytest.mark.slow

# `guilty` crashes its process once `innocent` tasks are under way beside it.
SEGFAULT = """
    import ctypes, os, time
    from wakeline import Retry, Workflow

    def innocent(ctx):
        open(f"began-{ctx.attempt}-{ctx.task}", "w").close()
        time.sleep(60 if ctx.attempt < 3 else 0)

    def read_address_0(ctx):
        while ctx.attempt < 3 and sum(f"began-{ctx.attempt}" in name for name in os.listdir()) < %d:
            time.sleep(0.01)
        ctypes.string_at(0)

    flow = Workflow("flow", defaults={"retry": Retry(3, delay=0)})
    flow.add("guilty", read_address_0)
    flow.add("innocent", innocent, for_each="items")

    if __name__ == "__main__":
        import wakeline
        wakeline.connect().work(flow, lease="1s", until_idle=True)
"""


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def one_task(body, **options):
    flow = Workflow("flow", output="t")
    flow.add("t", body, **options)
    return flow


def test_a_segfault_fails_only_its_task_and_the_log_shows_its_stack(cli, client):
    write("flow.py", SEGFAULT % 30)
    run = client.get(cli("start", "flow.py", "--set", f"items={list(range(30))}").stdout)
    for status in (-signal.SIGSEGV, -signal.SIGSEGV, 0):
        worker = cli.start("worker", "flow.py", "--lease", "1s", "--until-idle")
        assert worker.wait(150) == status
        assert "in read_address_0" in worker.log()
        for task in ("guilty", "innocent[29]") if status else ():
            line = f'"run": "{run.id}", "task": "{task}"'
            until(lambda: line in worker.log())  # noqa: B023
    tasks = run.state().tasks
    assert tasks["innocent"].status == "completed"
    assert "SIGSEGV" in tasks["guilty"].error.message


def test_suspects_whose_module_no_second_process_can_import_run_alone_in_the_worker(cli, client):
    only_in_a_worker = "    import sys\n    assert 'isolated' not in sys.argv[0]\n"
    write("flow.py", SEGFAULT % 2 + only_in_a_worker)
    run = client.get(cli("start", "flow.py", "--set", "items=[1, 2]").stdout)
    worker = ("worker", "flow.py", "--lease", "1s", "--until-idle")
    assert [cli.start(*worker).wait(150) for _ in range(4)] == [-signal.SIGSEGV] * 3 + [0]
    tasks = run.state().tasks
    assert (tasks["innocent"].status, tasks["guilty"].status) == ("completed", "failed")
    assert run.replay().ok


def test_in_a_users_own_program_each_suspect_runs_alone_in_the_worker(cli, client):
    write("flow.py", SEGFAULT % 5)
    run = client.get(cli("start", "flow.py", "--set", "items=[1, 2, 3, 4, 5]").stdout)
    statuses = [subprocess.run([sys.executable, "flow.py"]).returncode for _ in range(4)]
    assert statuses == [-signal.SIGSEGV] * 3 + [0]
    tasks = run.state().tasks
    assert (tasks["innocent"].status, tasks["guilty"].status) == ("completed", "failed")


def test_an_isolated_body_runs_in_a_warm_child_whose_start_is_no_part_of_its_timeout(client):
    flow = Workflow("flow")
    flow.add("first", lambda: os.getpid(), isolate="process", timeout="200ms")
    flow.add(
        "second",
        lambda ctx: [ctx.results["first"].value, os.getpid()],
        needs="first",
        isolate="process",
    )
    first, second = client.run(flow).state().tasks["second"].result
    assert first == second != os.getpid()
    until(lambda: is_gone(first))


def test_the_death_of_an_isolated_body_fails_that_attempt_alone_and_names_the_signal(client):
    def body(ctx: Context):
        if ctx.attempt == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    run = client.run(one_task(body, isolate="process", retry=Retry(2, delay=0)))
    error = run.task("t").attempts[0].error
    assert (error.code, "SIGKILL" in error.message) == ("process_crashed", True)
    assert run.state().status == "completed"


@pytest.mark.parametrize("cause", ["timeout", "cancel"])
def test_a_timeout_or_a_cancel_kills_an_isolated_body_that_never_lets_go(client, work, cause):
    def spin():
        write("pid", f"{os.getpid()}\n")
        return 9**9**9

    flow = one_task(spin, isolate="process", timeout="1s" if cause == "timeout" else "1h")
    work(flow)
    run = client.start(flow)
    [pid] = until(lambda: lines_of("pid"))
    if cause == "cancel":
        run.cancel()
    until(lambda: is_gone(pid))
    assert run.wait(60).status == {"timeout": "failed", "cancel": "cancelled"}[cause]


def test_an_isolated_body_can_see_a_stop_save_a_checkpoint_and_give_its_task_back(client, work):
    def body(ctx: Context):
        if ctx.last_checkpoint:
            return ctx.last_checkpoint
        write("began", "yes")
        until(lambda: ctx.stopping)
        ctx.checkpoint(1)
        ctx.checkpoint(2)
        raise Requeue

    flow = one_task(body, isolate="process")
    run = client.start(flow)
    worker = work(flow, grace="1h")
    until(lambda: lines_of("began"))
    worker.close()
    client.work(flow, until_idle=True)
    assert run.state().output == 2


def test_a_child_whose_worker_died_while_it_started_ends_without_a_traceback():
    command = [sys.executable, "-m", "wakeline.adapters.subprocesses.isolated"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, start_new_session=True, **pipes) as child:
        child.stdout.close()
        assert child.stderr.read() == b""


def test_a_function_that_cannot_reach_another_process_says_why(client, gate):
    error = client.run(one_task(lambda: gate.is_set(), isolate="process")).state().error
    assert (error.code, "top level of a module" in error.message) == ("isolation_failed", True)


def test_an_isolated_body_is_loaded_again_after_its_import_has_failed(cli):
    write(
        "flow.py",
        """
        import os, sys, wakeline
        if "isolated" in sys.argv[0] and not os.path.exists("tried"):
            open("tried", "w").close()
            raise ConnectionError
        flow = wakeline.Workflow("flow")

        @flow.task(isolate="process", retry={"attempts": 2, "delay": 0})
        def t(): ...
        """,
    )
    assert cli.json("run", "flow.py")["tasks"]["t"]["attempts"] == 2


def test_a_package_has_isolation_checkpoints_and_requeues_too(cli, client):
    write("workflow.yaml", "packages: packages")
    write("packages/one/package.toml", 'name = "one"\nversion = "1"\nentry = "flow.py"')
    write(
        "packages/one/flow.py",
        """
        import os, wakeline
        flow = wakeline.Workflow("flow", output="t")

        @flow.task(isolate="process", retry={"attempts": 2, "delay": 0})
        def t(ctx):
            if ctx.attempt == 1:
                ctx.checkpoint("kept")
                raise wakeline.Requeue
            if ctx.attempt == 2:
                os.abort()
            return ctx.last_checkpoint
        """,
    )
    cli("worker", "--until-idle")
    run = client.start("flow")
    cli("worker", "--until-idle")
    assert run.state().output == "kept"
    assert run.task("t").attempts[1].error.code == "process_crashed"


HANGING = """
    import os, threading, time, wakeline
    flow = wakeline.Workflow("flow")

    @flow.task(timeout="50ms", retry={"attempts": %d, "delay": 0})
    def hang():
        with open("threads", "a") as log:
            print(sum(thread.name == "wakeline" for thread in threading.enumerate()), file=log)
        time.sleep(3600)
"""


@pytest.mark.parametrize(
    "command", [("worker",), ("worker", "--processes", 2), ("serve", "--port", 0)]
)
def test_a_process_whose_abandoned_threads_pile_up_replaces_itself(cli, client, command):
    write("flow.py", HANGING % 10)
    run = client.get(cli("start", "flow.py").stdout)
    worker = cli.start(*command, "flow.py", "--concurrency", 1)
    assert run.wait(120).tasks["hang"].attempts == 10
    assert max(map(int, lines_of("threads"))) <= 8
    assert "replacing this process" in worker.log()
    assert worker.poll() is None


def test_a_process_that_replaces_itself_first_lets_a_healthy_task_finish(cli, client):
    write(
        "flow.py",
        """
        import asyncio, os, time, wakeline
        flow = wakeline.Workflow("flow")
        often = {"attempts": 20, "delay": 0}
        flow.add("hang", lambda: asyncio.to_thread(time.sleep, 3600), timeout="50ms", retry=often)

        @flow.task
        async def healthy(ctx):
            while not ctx.stopping:
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.5)
        """,
    )
    run = client.get(cli("start", "flow.py").stdout)
    cli("worker", "flow.py", "--concurrency", 2, "--grace", 0, "--until-idle")
    assert run.state().tasks["healthy"].status == "completed"


@pytest.mark.parametrize("executor", ["ThreadPoolExecutor", "ProcessPoolExecutor"])
def test_a_worker_exits_after_its_grace_though_a_body_waits_for_an_executor(cli, executor):
    write(
        "flow.py",
        f"""
        import concurrent.futures, os, time, wakeline
        flow = wakeline.Workflow("flow")

        def hang():
            with open("pid", "w") as file:
                print(os.getpid(), file=file)
            time.sleep(3600)

        flow.add("t", lambda: concurrent.futures.{executor}(1).submit(hang).result())
        """,
    )
    cli("start", "flow.py")
    worker = cli.start("worker", "flow.py", "--grace", 0)
    [pid] = until(lambda: lines_of("pid"))
    worker.terminate()
    assert worker.wait(60) == 0
    until(lambda: is_gone(pid))


def test_abandoned_threads_are_counted_by_the_doctor_and_in_the_metrics(cli, client):
    write("flow.py", HANGING % 2)
    port = free_port()
    cli("start", "flow.py")
    cli.start("worker", "flow.py", "--lease", "1s", "--metrics-port", port)
    until(lambda: "2 abandoned threads" in cli("doctor").stdout)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        assert b"wakeline_abandoned_threads 2" in reply.read()


def test_a_command_that_is_stopped_cleans_up_and_leaves_nothing_that_it_started(client, work):
    write(
        "daemon.py",
        """
        import os, signal, time
        if os.fork():
            os._exit(0)
        os.setsid()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        print(os.getpid(), flush=True)
        time.sleep(600)
        """,
    )
    script = f"""
        cd {os.getcwd()}
        trap 'sleep 0.2; head -c 500000 /dev/zero; echo done > cleaned; exit' TERM
        {sys.executable} daemon.py >> pids 2>&1
        env -i sleep 600 & echo $! >> pids
        wait
    """
    flow = one_task(None, run=script)
    work(flow)
    run = client.start(flow)
    until(lambda: len(lines_of("pids")) == 2)
    run.cancel()
    until(lambda: all(map(is_gone, lines_of("pids"))))
    assert lines_of("cleaned") == ["done"]


def test_the_next_attempt_of_a_command_waits_for_the_clean_up_of_the_last(client):
    script = f"""
        cd {os.getcwd()}
        trap 'sleep 0.3; echo cleaned >> log; exit' TERM
        echo began >> log
        sleep 600 & wait
    """
    client.run(one_task(None, run=script, timeout="1s", retry=Retry(2, delay=0)))
    assert lines_of("log") == ["began", "cleaned"] * 2


@pytest.mark.parametrize(
    "command", [("worker",), ("worker", "--processes", 2), ("serve", "--port", 0)]
)
def test_a_body_may_use_multiprocessing_and_the_worker_goes_on(cli, client, command):
    write(
        "flow.py",
        """
        import concurrent.futures, multiprocessing, time, wakeline
        flow = wakeline.Workflow("flow", output="pools")

        def square(n):
            return n * n

        @flow.task
        def pools():
            with multiprocessing.Pool(2) as pool:
                pool.apply_async(time.sleep, [600])
                squares = pool.map(square, [1, 2])
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                squares += pool.map(square, [3])
            with concurrent.futures.ProcessPoolExecutor(2) as pool:
                squares += pool.map(square, [4])
            child = multiprocessing.Process(target=lambda: time.sleep(600))
            child.start()
            child.terminate()
            child.join()
            return squares
        """,
    )
    worker = cli.start(*command, "flow.py")
    for _ in range(3):
        assert client.get(cli("start", "flow.py").stdout).wait(60).output == [1, 4, 9, 16]
    assert "letting running tasks finish" not in worker.log()


@pytest.mark.parametrize("store", ["server", "embedded"])
def test_the_sync_client_works_in_a_process_that_gevent_has_patched(store, monkeypatch):
    if store == "embedded":
        monkeypatch.delenv("WAKELINE_URL")
    program = """
        from gevent import monkey
        monkey.patch_all()
        import gevent, sys, wakeline

        flow = wakeline.Workflow("flow", output="double")
        flow.add("ask", wait_for="go")
        flow.add("double", lambda n: 2 * n, needs="ask")
        with wakeline.connect() as client:
            starts = [gevent.spawn(client.start, flow, {"n": n}) for n in range(10)]
            runs = [start.get() for start in starts]
            worker = gevent.spawn(client.work, flow, until_idle=True)
            waits = [gevent.spawn(run.wait) for run in runs]
            gevent.sleep(0)  # The waits must leave this greenlet free to send the signals.
            for run in runs:
                run.signal("go")
            print(sum(wait.get().output for wait in waits))
            worker.get()

            # gevent's own locks would lose a wake-up somewhere in so many calls between threads.
            sys.setswitchinterval(1e-5)
            readers = [gevent.spawn(lambda: [client.runs() for _ in range(50)]) for _ in range(20)]
            gevent.joinall(readers, raise_error=True)
    """
    done = subprocess.run(
        [sys.executable, write("app.py", program)], capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stdout) == (0, "90\n"), done.stderr
