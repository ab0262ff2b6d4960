"""Entities from processes that lack their code, from many processes at once, and on the page."""

import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect

import wakeline
from tests.harness.command_line import ROOT, write
from tests.harness.entities import Counter, count_up
from tests.harness.page import press
from tests.harness.servers import Cluster
from tests.harness.service import serve
from tests.harness.waiting import until

MARKUP = "<img src=x onerror=alert(1)>/a b"


@pytest.fixture
def file():
    return shutil.copy(ROOT / "tests/harness/entities.py", "counters.py")


def test_the_command_line_sends_through_a_worker_and_says_what_is_wrong(cli, client, work):
    count_up(client, "k", 1)
    send = ("entities", "send", "Counter", "k")
    assert "no live worker has the entity" in cli(*send, "add", status=2).stderr
    work(Counter)
    until(lambda: cli.lines("entities")[0]["commands"])

    for _ in range(2):
        assert cli.json(*send, "add", "--set", "amount=4", "--key", "once") == {"reply": 5}
    assert "no command" in cli(*send, "reset", status=2).stderr
    assert "amount" in cli(*send, "add", "--set", "amount=many", status=2).stderr
    assert "invalid_state" in cli(*send, "add", "--set", "amount=-9", status=1).stderr
    assert 'Did you mean "Counter"' in cli("entities", "show", "Countr", "k", status=2).stderr
    first, second = cli.lines("entities", "history", "Counter", "k")
    assert first["actor"] == second["actor"]
    assert "s0 --> s1: switch" in cli("entities", "diagram", "Counter").stdout
    assert first["hash"] in cli("export", "entity.Counter/k").stdout


@pytest.mark.parametrize("has_class", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_api_commands_and_reads_entities(cli, client, file, has_class):
    if not has_class:
        worker = cli.start("worker", file)
        until(lambda: "worker started" in worker.log())
    with serve(cli, *[file] * has_class) as api:
        path = "/entities/Counter/a%2Fstate"
        for _ in range(2):
            reply = api.post(f"{path}/add", json={"amount": 2}, headers={"Idempotency-Key": "k"})
            assert reply.json() == {"reply": 2}
        assert api.post("/entities/Counter/b/add").json() == {"reply": 1}
        api.post(f"{path}/switch", json={"is_on": False})
        refusal = api.post(f"{path}/add")
        assert (refusal.status_code, refusal.json()["code"]) == (409, "wrong_status")
        for command, status in [("reset", 404), ("model_dump", 404), ("switch", 422)]:
            assert api.post(f"{path}/{command}").status_code == status
        assert api.get(f"{path}/state?at=1").json()["state"] == {"status": "on", "count": 2}
        assert api.get(f"{path}/events?limit=1").json()["next"] == 1
        assert api.get("/entities/Counter/nobody/state").status_code == 404
        assert api.get("/entities/Counter?limit=1").json()["next"] == "a/state"
        [found] = api.get("/entities/Counter?where=status=on").json()["items"]
    assert found["key"] == "b"
    assert bool(client.runs()) != has_class


@pytest.mark.slow
def test_a_timer_is_fired_through_a_worker_that_has_the_class_by_one_that_does_not(client, work):
    counter = client.entity(Counter, "k")
    for _ in range(20):
        counter.call(Counter.add_later, "2s")
    work(wakeline.job(name="other")(lambda: None))
    work(Counter)

    until(lambda: not client.entities(Counter)[0].timers)
    assert counter.state().count == 20


CALLER = """
    import os, sys, time
    import wakeline
    from counters import Counter

    with wakeline.connect(actor=sys.argv[1]) as client:
        counter = client.entity(Counter, "busy")
        while not os.path.exists("stop"):
            print(counter.call(Counter.add), flush=True)
"""


@pytest.mark.slow
def test_eight_processes_on_one_key_all_make_progress_and_lose_and_double_nothing(client, file):
    write("caller.py", CALLER)
    logs = [write(f"{number}.log", "") for number in range(8)]
    callers = []
    try:
        for number, log in enumerate(logs):
            with log.open("w") as output:
                callers.append(
                    subprocess.Popen([sys.executable, "caller.py", str(number)], stdout=output)
                )

        def counts():
            return [len(log.read_text().split()) for log in logs]

        until(lambda: all(counts()))
        begun = counts()  # From here on, each has seven rivals that never pause.
        until(lambda: all(now >= then + 100 for now, then in zip(counts(), begun, strict=True)))
    finally:
        write("stop", "")
        statuses = [caller.wait(60) for caller in callers]

    replies = sorted(int(reply) for log in logs for reply in log.read_text().split())
    assert statuses == [0] * 8
    assert replies == list(range(1, client.entity(Counter, "busy").state().count + 1))


@pytest.mark.slow
def test_on_a_cluster_entities_spread_and_send_across_partitions(tmp_path, monkeypatch):
    with Cluster(tmp_path / "servers") as cluster:
        monkeypatch.setenv("WAKELINE_URL", cluster.url)
        with wakeline.connect() as client:
            keys = [f"k{number:02}" for number in range(30)]
            for key in keys:
                client.entity(Counter, key).call(Counter.pass_on, "total", [1, 2])
            until(lambda: client.entity(Counter, "total").state().count == 90)

            assert [one.key for one in client.entities(Counter)] == [*keys, "total"]
            primaries = [server for server in cluster.servers if server.is_primary]
            assert all(server.client.keys("*:run:entity.*") for server in primaries)


@pytest.mark.slow
def test_the_page_lists_entities_travels_through_one_and_commands_it(cli, client, file, page):
    count_up(client, MARKUP, 3).call(Counter.switch, False)
    count_up(client, "other", 1)
    page.goto(serve(cli, file).root)
    page.get_by_role("link", name="Entities").click()
    page.get_by_role("link", name="Counter").click()
    page.get_by_label("Where").fill("status=off")
    page.keyboard.press("Enter")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name=MARKUP).click()

    current = page.locator(".statuses [aria-current]")
    expect(current).to_have_text("off")
    page.get_by_label("Position").fill("2")
    expect(current).to_have_text("on")
    page.reload()
    expect(page.locator("pre")).to_contain_text('"count": 2')
    page.get_by_label("Position").fill("4")
    press(page, "Send a command")
    press(page, "Send")
    expect(page.get_by_role("dialog")).to_contain_text("wrong_status")
    assert "status of 409" in page.errors.pop()
    page.get_by_role("combobox").select_option("pass_on")
    page.get_by_label("Key").fill("other")
    page.get_by_label("Amounts").fill("[5]")
    press(page, "Send")
    expect(page.locator("tbody")).to_contain_text('pass_on(key="other", amounts=[5])')
    assert page.locator("main img").count() == 0
