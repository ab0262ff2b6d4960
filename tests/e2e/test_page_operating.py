"""Operating many runs on the page, in a real browser."""

import json
import re
import runpy

import pytest
from playwright.sync_api import expect

from tests.harness.command_line import ROOT, write
from tests.harness.page import press, task
from tests.harness.service import serve
from tests.harness.waiting import until

pytestmark = pytest.mark.slow

NIGHT = ROOT / "examples/night.py"
FLOW = {
    "name": "flow",
    "input": {"type": "object", "properties": {"n": {"type": "integer"}}, "required": ["n"]},
    "tasks": {"ask": {"wait_for": "go"}},
}


def link(page, name):
    return page.get_by_role("link", name=name, exact=isinstance(name, str))


def serve_flow(cli, *words):
    return serve(cli, write("flow.json", json.dumps(FLOW)), *words)


def test_the_night_is_found_understood_and_repaired(sqlite_history, cli, client, page, monkeypatch):
    monkeypatch.setenv("WAKELINE_TOKEN", "secret")
    runpy.run_path(str(NIGHT), run_name="__main__")
    page.goto(serve(cli, NIGHT).root)
    page.get_by_label("Token").fill("secret")
    press(page, "Sign in")

    expect(link(page, re.compile("^Failed"))).to_contain_text("6020% of the runs")
    page.get_by_label("Failures by hour").get_by_role("link").first.click()
    expect(page.locator("tbody tr").first).to_contain_text("failed")
    page.go_back()
    link(page, "http_402").click()
    press(page, "What do these have in common?")
    common = page.get_by_role("region", name="In common")
    expect(common).to_contain_text("60 failed in charge with http_402")
    expect(common.locator("tbody tr")).to_have_text(['currency = "JPY"100%0%'])

    common.locator("a.mono").click()
    task(page, "charge", "failed").click()
    expect(page.get_by_role("log")).to_contain_text("this account is not enabled for JPY")
    page.go_back()
    press(page, "Retry all")
    page.get_by_label("Values to set").fill('{"bank": "backup"}')
    press(page, "Retry 60 runs")
    expect(page.locator("[data-role=status]")).to_contain_text("completed")
    until(lambda: client.count(status="completed", where={"currency": "JPY"}) == 60)
    link(page, "Home").click()
    expect(page.get_by_label("Largest errors")).to_contain_text("There are none.")

    link(page, "Inbox").click()
    expect(page.get_by_role("article")).to_contain_text("Accept 2500 EUR?")
    press(page, "Answer")
    page.get_by_label("Approved").select_option("Yes")
    press(page, "Send")
    expect(page.get_by_text("Nothing awaits an answer")).to_be_visible()
    approved = client.get("payments/large-1")
    assert approved.wait().tasks["review"].result == {"approved": True}
    [answer] = [event for event in approved.history() if event.type == "run.signalled"]
    expect(page.locator("#session")).to_contain_text(answer.actor)

    press(page, "Sign out")
    expect(page.get_by_label("Token")).to_be_visible()
    page.reload()
    expect(page.get_by_label("Token")).to_be_visible()
    page.errors[:] = [error for error in page.errors if "status of 401" not in error]


def test_twenty_tabs_follow_a_run_whose_signal_is_sent_as_it_is_shown(cli, client, page):
    api = serve_flow(cli)
    page.goto(api.root)
    press(page, "Start flow")
    page.get_by_label("n", exact=True).fill("12345678901234567890")
    page.get_by_label("Tags").fill("shop=eu")
    press(page, "Start")
    expect(task(page, "ask", "running")).to_be_visible()
    tabs = [page.context.new_page() for _ in range(19)]
    for tab in tabs:
        tab.goto(page.url)
        expect(task(tab, "ask", "running")).to_be_visible()

    press(page, "Signal")
    shown = page.get_by_label("Payload").input_value()
    press(page, "Send")
    for tab in tabs:
        expect(task(tab, "ask", "completed")).to_be_visible()
    state = client.get("last").state()
    assert (state.input, state.tags) == ({"n": 12345678901234567890}, {"shop": "eu"})
    assert state.tasks["ask"].result == json.loads(shown)


def test_the_list_is_worked_by_keyboard_and_keeps_the_focus_as_it_refreshes(cli, client, page):
    api = serve_flow(cli, "--no-worker")
    runs = [client.start("flow", {"n": n % 2, "title": "a\u202eb"}) for n in range(3)]
    page.goto(f"{api.root}/?view=runs")
    page.get_by_role("button", name="Filter").press("Enter")
    page.get_by_label("Tag or input").press_sequentially("n=0")
    page.keyboard.press("Enter")
    expect(page).to_have_url(re.compile("where=n%3D0"))
    expect(page.locator("tbody tr")).to_have_count(2)

    box = page.get_by_label(f"Select {runs[0].id}")
    box.press("Space")
    client.start("flow", {"n": 0})
    expect(page.locator("tbody tr")).to_have_count(3)
    expect(box).to_be_focused()
    expect(box).to_be_checked()
    page.get_by_role("button", name="Cancel selected").press("Enter")
    page.get_by_role("button", name="Cancel 1 run").press("Enter")
    expect(page.locator("[data-role=status]")).to_contain_text("completed")
    assert [run.state().status for run in runs] == ["cancelled", "pending", "pending"]
    page.goto(f"{api.root}/?view=runs&group_by=title")
    expect(link(page, r"a\u202eb")).to_be_visible()


def test_a_migrated_run_is_seen_on_each_side_and_its_workflow_is_paused(cli, client, page):
    api = serve_flow(cli)
    run = client.start("flow", {"n": 1})
    newer = FLOW | {"tasks": FLOW["tasks"] | {"added": {"needs": "ask"}}}
    cli.start("worker", write("newer.json", json.dumps(newer)))
    until(lambda: run.migrate("flow", dry_run=True).added)
    page.goto(f"{api.root}/?run={run.id}")
    press(page, "Migrate")
    expect(page.get_by_role("dialog")).to_contain_text("Tasks added: added")
    page.get_by_role("dialog").get_by_role("button", name="Migrate").click()
    expect(task(page, "added", "pending")).to_be_visible()
    page.get_by_label("Position").fill("1")
    expect(page.locator(".node")).to_have_count(1)

    link(page, "Workflows").click()
    press(page, "Pause")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    assert "is paused" in client.start("flow", {"n": 3}).why().reason


def test_every_view_fits_a_phone(cli, client, page):
    api = serve_flow(cli)
    run = client.start("flow", {"n": 1, "text": "x" * 300}, key="k" * 150, tags={"t": "v" * 150})
    until(client.waiting)
    page.set_viewport_size({"width": 390, "height": 800})
    sections = ("home", "runs", "inbox", "workflows", "items", "sources", "reactors", "workers")
    queries = [f"view={name}" for name in sections] + ["view=runs&group_by=t&why=1"]
    queries += [f"run={run.id}", f"run={run.id}&task=ask", f"run={run.id}&compare={run.id}"]
    for query in queries:
        page.goto(f"{api.root}/?{query}")
        expect(page.locator("main > div")).to_be_visible()
        widths = page.locator("html, main").evaluate_all("all => all.map(one => one.scrollWidth)")
        assert widths == [390, 390], query
