"""Packages, loaded into a real `serve`."""

import os
import shutil
import signal
import threading
import zipfile
from pathlib import Path

import pytest

import wakeline
from tests.harness.command_line import write
from tests.harness.service import serve
from tests.harness.waiting import until
from wakeline import InputError, NotFoundError
from wakeline.adapters.packages.folder import LocalPackageCopy

pytestmark = pytest.mark.slow

SCORING = """
    import os, subprocess, time
    from wakeline import Context, Graph, Retry, TaskError, Workflow

    print("noise at import")
    scoring = Graph("scoring")

    @scoring.node
    def score(n: int, act: str = ""):
        print('{"id": 1}'), os.write(1, b"\\xff\\n"), subprocess.run(["cat"])
        if act in ("die", "freeze") and not os.path.exists(act):
            open(act, "x").close()
            os.kill(os.getpid(), 9 if act == "die" else 19)
        return 10 // n

    def silent(ctx: Context):
        if ctx.attempt == 1:
            raise TaskError("declined")
        return [ctx.results["score"].value, ctx.idempotency_key, ctx["n"]]

    def note(error):
        open("heard", "a").write(error.code + " ")

    flow = Workflow("flow", defaults={"retry": Retry(2, delay=0)})
    flow.add("score", invokes=scoring)
    flow.add("silent", silent, needs="score", on_failure=note)
"""


def package(name, code="", version="1", manifest="", folder=None):
    """Put a package in place in one step, as a deploy would."""
    write("staging/main.py", code)
    write("staging/package.toml", f'name="{name}"\nversion="{version}"\nentry="main"\n{manifest}')
    write("workflow.yaml", "packages: packages").with_name("packages").mkdir(exist_ok=True)
    return Path("staging").rename(f"packages/{folder or name}")


def listed(api):
    return {one["name"]: one for one in api.get("/packages").json()["items"]}


def test_a_graph_gives_the_same_results_and_errors_in_a_package(cli, client):
    here = wakeline.load(package("one", SCORING) / "main.py")
    package("two", 'from wakeline import *\nw = Workflow("other"); w.add("a", invokes="scoring")')
    inputs = [{"n": 2}, {"n": 0}, {"n": "x"}]
    local = [client.run(here, one).state().tasks["score"] for one in inputs]
    serve(cli)
    for one, expected in zip(inputs, local, strict=True):
        for name, task in (("flow", "score"), ("other", "a")):
            found = client.start(name, one).wait().tasks[task]
            assert (found.result, str(found.error)) == (expected.result, str(expected.error))
    assert str(local[1].error) == "graph_failed: integer division or modulo by zero"
    write("own.yaml", "{name: own, tasks: {a: {invokes: scoring}}}")
    assert cli.json("run", "own.yaml", "--set", "n=5")["output"]["score"] == 2


@pytest.mark.parametrize("invokes", ["graph", "'aware'"], ids=["by object", "by name"])
def test_a_node_in_a_package_takes_the_tasks_context(cli, client, invokes):
    code = f"""
        from wakeline import Context, Graph, Retry, Workflow

        graph = Graph("aware")

        @graph.node
        def seen(ctx: Context):
            ctx.checkpoint("kept")
            assert ctx.attempt == 2
            return [dict(ctx), ctx.results["first"].value, ctx.last_checkpoint]

        flow = Workflow("flow", output="second", defaults=dict(retry=Retry(2, delay=0)))
        flow.add("first", lambda: dict(a=1))
        flow.add("second", lambda: dict(b=2), needs="first", invokes={invokes})
    """
    package("one", code)
    serve(cli)
    assert client.start("flow").wait().output["seen"] == [{"a": 1, "b": 2}, {"a": 1}, "kept"]


@pytest.mark.parametrize(("act", "cause"), [("die", "died"), ("freeze", "did not answer")])
def test_a_reported_failure_and_a_lost_process_are_told_apart_and_retried(cli, client, act, cause):
    package("one", SCORING)
    serve(cli, "--lease", "2s")
    run = client.start("flow", {"n": 5, "act": act})
    result = run.wait().tasks["silent"].result
    assert (result[0], len(result[1]), result[2]) == ({"score": 2}, 24, 5)
    lost, reported = (run.task(name).attempts[0].error for name in ("score", "silent"))
    assert (lost.code, cause in lost.message) == ("package_unavailable", True)
    assert str(reported) == 'declined: the package "one" reported a failure, and no message'
    assert until(lambda: Path("heard").read_text()) == "declined "


def test_a_package_is_upgraded_and_removed_under_load_with_no_failed_or_lost_run(cli, client):
    def version(number):
        code = f"""
            import asyncio, os
            from wakeline import Workflow

            async def step():
                await asyncio.sleep(0.2)
                return [{number}, os.getpid()]

            flow = Workflow("flow")
            flow.add("a", step)
            flow.add("only-in-{number}", step, needs="a")
        """
        tick = '[sources.tick]\nworkflow="flow"\ntrigger={type="cron", expression="* * * * * *"}'
        return package("one", code, f"1.{number}", tick, folder=f"v{number}")

    def load():
        with pytest.raises(NotFoundError):  # noqa: PT012
            while not threading.Event().wait(0.03):
                runs.append(client.start("flow"))

    version(9)
    api, runs, loader = serve(cli), [], threading.Thread(target=load)
    loader.start()
    until(lambda: len(runs) > 20)
    version(10)
    until(lambda: "only-in-10" in runs[-1].state().tasks)
    until(lambda: listed(api)["one"]["version"] == "1.10")
    Path("packages").rename("old"), Path("packages").mkdir()
    until(lambda: listed(api)["one"]["status"] == "unloaded")
    loader.join()
    assert {row.status for row in client.runs()} == {"completed"}
    results = {tuple(task.result) for run in runs for task in run.state().tasks.values()}
    assert sorted(number for number, _ in results) == [9, 10]
    until(lambda: not any(os.path.exists(f"/proc/{pid}") for _, pid in results))
    assert api.get("/sources").json()["items"] == api.get("/workflows").json()["items"] == []


WHOLE = """
    from wakeline import *
    reactor = Reactor("reactor{0}", ["value{0}"])
    invoked, bound = Graph("invoked{0}"), Graph("bound{0}", reactor=reactor)
    invoked.node("n")(lambda: {0}), bound.node("n")(lambda value{0}: 1)
    flow = Workflow("flow{0}", output="a")
    flow.add("a", invokes="invoked{0}")
"""
SOURCES = """
    sources.clock{0} = {{workflow="flow{0}", trigger={{type="cron", expression="0 0 1 1 *"}}}}
    sources.hook{0} = {{workflow="flow{0}", trigger={{type="webhook"}}}}
"""
FAULTS = [
    ("sources.hook3", "colour = 1\nsources.hook3", 'unknown key "colour"'),
    ("0 0 1 1 *", "often", "no cron expression"),
    ("hook3", "hook2", 'the source "hook2" exists'),
    ("from wakeline", "import absent; from wakeline", "No module named 'absent'"),
    ("from wakeline", "import os; os._exit(1); from wakeline", "died"),
    ("reactor3", "reactor2", 'the reactor "reactor2" is already in the package "two"'),
    ('Graph("invoked3")', 'Graph("invoked2")', 'the graph "invoked2" is already'),
    ("lambda value3", "lambda other", "no accumulator"),
    ('Workflow("flow3"', 'Workflow("flow2"', 'the workflow "flow2" is already'),
    ('invokes="invoked3"', 'invokes="nothing"', "no loaded graph"),
    ('workflow="flow3"', 'workflow="flow1"', "which it no longer has"),
    ('workflow="flow3"', 'workflow="nothing"', 'no workflow named "nothing"'),
]


def test_a_load_that_fails_at_any_step_leaves_nothing_behind(cli, client):
    def namespace():
        paths = ("/sources", "/reactors", "/workflows")
        children = Path(f"/proc/{api.process.pid}/task").glob("*/children")
        processes = sorted(pid for file in children for pid in file.read_text().split())
        return processes, [api.get(path).json() for path in paths]

    package("one", WHOLE.format(1), manifest=SOURCES.format(1))
    package("two", WHOLE.format(2), manifest=SOURCES.format(2))
    api = serve(cli)
    before = namespace()
    for good, bad, cause in FAULTS:
        code, manifest = (text.format(3).replace(good, bad) for text in (WHOLE, SOURCES))
        shutil.rmtree("packages/one")
        package("one", code, "2", manifest)
        until(lambda cause=cause: cause in (listed(api)["one"]["error"] or ""))
        assert (listed(api)["one"]["version"], namespace()) == ("1", before), cause
    assert client.start("flow1").wait().output == {"n": 1}


def test_a_reactor_stays_until_no_other_package_uses_it(cli, client):
    user = 'from wakeline import *\ng = Graph("user", reactor="reactor1"); g.node("n")(lambda: 2)'
    package("a-user", user), package("owner", WHOLE.format(1))
    api = serve(cli)
    shutil.rmtree("packages/owner")
    until(lambda: not api.get("/workflows").json()["items"])

    def outputs():
        client.emit("value1", 1)
        return (client.reactor("reactor1").last or {}).get("outputs")

    until(lambda: outputs() == {"user": {"n": 2}})
    assert listed(api)["owner"]["status"] == "loaded"
    shutil.rmtree("packages/a-user")
    until(lambda: listed(api)["owner"]["status"] == "unloaded")
    assert client.reactor("reactor1").status == "removed"


def test_a_roll_back_lets_running_tasks_finish_and_a_pre_release_ranks_lower(cli, client):
    code = 'from wakeline import *\nw = Workflow("flow")\n'
    code += 'w.add("a", run="until [ -e $CTX_f ]; do sleep .05; done")'
    package("one", code, "1.0"), package("one", code, "1.0-rc2", folder="rc")
    api = serve(cli)
    run = client.start("flow", {"f": os.path.abspath("go")})
    until(lambda: run.state().tasks["a"].status == "running")
    package("one", code, "2", folder="next")
    until(lambda: listed(api)["one"]["version"] == "2")
    shutil.rmtree("packages/next")
    until(lambda: listed(api)["one"]["version"] == "1.0")
    Path("go").touch()
    assert run.wait().status == "completed"


def test_a_worker_stops_while_an_import_hangs_and_leaves_no_copy(cli, monkeypatch):
    package("one", "import time; open('began', 'x'); time.sleep(999)")
    write("tmp/wakeline-package-left/a", ""), os.utime("tmp/wakeline-package-left", (0, 0))
    monkeypatch.setenv("TMPDIR", os.path.abspath("tmp"))
    worker = cli.start("worker")
    until(Path("began").exists)
    worker.terminate()
    assert (worker.wait(30), os.listdir("tmp")) == (1, [])


def test_a_package_that_left_while_no_worker_ran_is_withdrawn(cli):
    package("one", WHOLE.format(1), manifest=SOURCES.format(1))
    api = serve(cli)
    api.process.send_signal(signal.SIGKILL)
    shutil.rmtree("packages/one")
    cli("worker", "--until-idle")
    assert cli.lines("sources") == cli.lines("reactors") == []
    assert "unloaded" in cli("packages").stdout


@pytest.mark.parametrize(
    ("name", "size", "cause"),
    [
        ("../escape.py", 1, "leads outside"),
        ("/tmp/escape.py", 1, "leads outside"),
        ("a\\..\\..\\escape.py", 1, "leads outside"),
        ("zeros", 257, "larger than 256 MiB"),
        ("main.py", 1, "no package.toml"),
    ],
)
def test_a_hostile_zip_is_refused(name, size, cause):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("other.py", "")
        with archive.open(name, "w") as entry:
            entry.writelines([bytes(2**20)] * size)
    with pytest.raises(InputError, match=cause):
        LocalPackageCopy(Path("a.zip"))


def test_a_damaged_zip_is_refused():
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("main.py", str(list(range(999))))
    data = Path("a.zip").read_bytes()
    Path("a.zip").write_bytes(data[:60] + bytes(20) + data[80:])
    with pytest.raises(InputError, match="cannot be read"):
        LocalPackageCopy(Path("a.zip"))


def test_a_zip_of_the_folder_is_the_same_package_and_a_bad_one_is_not_packed(cli):
    folder = package("one", "import absent")
    assert (
        LocalPackageCopy(Path(shutil.make_archive("z", "zip", "packages"))).digest
        == LocalPackageCopy(folder).digest
    )
    assert "No module named 'absent'" in cli("pack", folder, status=2).stderr
    assert list(Path().glob("one*")) == []


def test_a_package_with_a_durable_function_is_refused_with_the_cure(cli):
    package("loop", "import wakeline\n\n@wakeline.durable\ndef loop(ctx): ...")
    with serve(cli) as api:
        [refused] = until(lambda: listed(api).values())
    assert "Give its file to the worker, and not in a package" in str(refused)
