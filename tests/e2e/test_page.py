"""The page, in a real browser."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.harness.command_line import ROOT, write
from tests.harness.page import press, task
from tests.harness.service import serve

pytestmark = pytest.mark.slow

ORDERS = ROOT / "examples/orders.yaml"
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def test_a_newcomer_starts_watches_travels_forks_and_compares(cli, page):
    page.goto(serve(cli, ORDERS, "--no-worker").root)
    press(page, "Start orders")
    page.get_by_label("Input").fill("{oops")
    press(page, "Start")
    expect(page.get_by_role("dialog")).to_contain_text("not valid JSON")
    page.get_by_label("Input").fill('{"quantity": 1}')
    press(page, "Start")
    expect(task(page, "ship", "pending")).to_be_visible()
    expect(page.get_by_label("Details")).to_contain_text("no live worker")
    cli.start("worker", ORDERS)
    expect(task(page, "release", "completed")).to_be_visible()

    slider = page.get_by_label("Position").bounding_box()
    middle = slider["y"] + slider["height"] / 2
    page.mouse.move(slider["x"] + slider["width"] - 8, middle)
    page.mouse.down()
    page.mouse.move(slider["x"] + slider["width"] * 0.24, middle, steps=8)
    page.mouse.up()
    expect(task(page, "charge", "pending")).to_be_visible()
    expect(page.get_by_label("Details")).to_contain_text('reservation"A1x1"')
    expect(page.get_by_label("Details")).not_to_contain_text("payment")
    page.get_by_label("Position").fill("15")
    task(page, "review", "pending").click()
    page.keyboard.press("ArrowRight")
    expect(page.get_by_label("Details")).to_contain_text("total = 320, written by charge")
    expect(page).to_have_url(re.compile(r"\?run=\w{24}&at=16&task=review$"))
    page.reload()
    expect(page.locator(".event[aria-current]")).to_contain_text("task.skipped")

    page.keyboard.press("ArrowLeft")
    press(page, "Fork from here")
    page.get_by_label("Values to set").fill('{"total": 2000}')
    press(page, "Fork")
    expect(task(page, "review", "completed")).to_be_visible()
    press(page, "Timeline")
    expect(page.locator(".lane")).to_have_count(3)
    page.get_by_text("Compare with origin").click()
    expect(page.get_by_text("They part at review.")).to_be_visible()
    expect(task(page, "review", "skipped")).to_be_visible()
    page.get_by_role("link", name="Runs", exact=True).click()
    expect(page.locator("tbody tr")).to_have_count(2)
    page.get_by_role("link", name="Workers", exact=True).click()
    expect(page.locator("tbody tr").first).to_contain_text("orders")


def test_markup_in_an_input_a_result_or_an_error_shows_as_text(cli, page):
    tasks = {"good": {"run": ["echo", MARKUP], "description": MARKUP}}
    tasks["bad"] = {"run": f"echo '{MARKUP}' >&2; false"}
    api = serve(cli, write("flow.json", json.dumps({"name": "flow", "tasks": tasks})))
    body = {"workflow": "flow", "input": {MARKUP: MARKUP}}
    run = api.post("runs?wait=60s", json=body, headers={"Idempotency-Key": MARKUP}).json()["id"]
    for query, place in [
        ("view=runs", "td"),
        (f"run={run}", "dt"),
        (f"run={run}&task=good", "pre"),
        (f"run={run}&task=bad", "pre.error"),
    ]:
        page.goto(f"{api.root}/?{query}")
        expect(page.locator(place, has_text=MARKUP).first).to_be_visible()
        assert page.locator("main img, main b:text-is('bold')").count() == 0


def test_a_run_is_steered_after_signing_in(cli, page, monkeypatch):
    monkeypatch.setenv("WAKELINE_TOKEN", "secret")
    api = serve(cli, ORDERS, "--no-worker")
    run = cli("start", "orders").stdout.strip()
    page.goto(f"{api.root}/?run={run}")
    for token in ("wrong", "secret"):
        page.get_by_label("Token").fill(token)
        press(page, "Sign in")
    for buttons, status in [
        (["Pause"], "paused"),
        (["Resume"], "running"),
        (["Cancel", "Cancel the run"], "cancelled"),
        (["Retry"], "cancelled"),
    ]:
        for button in buttons:
            press(page, button)
        expect(page.locator("[data-role=status]")).to_contain_text(status)
    page.get_by_role("dialog").get_by_role("button", name="Retry").click()
    expect(page.get_by_text("retry of")).to_be_visible()
    page.goto(f"{api.root}/?run=abc")
    expect(page.get_by_text("no run has the id abc")).to_be_visible()
    statuses = [re.search(r"status of (\d+)", error)[1] for error in page.errors]
    assert statuses == ["401", "401", "404"]
    page.errors.clear()


def test_a_graph_of_thousands_is_searched_and_played(cli, page):
    tasks = {"first": None} | {f"part{n}": {"needs": "first"} for n in range(2200)}
    api = serve(cli, write("wide.json", json.dumps({"name": "wide", "tasks": tasks})))
    api.post("runs?wait=60s", json={"workflow": "wide"})
    page.goto(f"{api.root}/?run=last")
    expect(page.locator(".node.completed")).to_have_count(2201)
    page.get_by_label("Find a task").fill("part1234")
    page.keyboard.press("Enter")
    expect(page.locator(".node .name", has_text="part1234")).to_be_in_viewport()
    expect(page.get_by_label("Details")).to_contain_text("part1234 ran and completed")
    press(page, "Play")
    expect(task(page, "part1234", "pending")).to_be_visible()
    expect(task(page, "part3", "completed")).to_be_attached()


def test_the_board_shows_why_a_move_is_denied_and_the_triggers_behind_a_change(cli, page):
    api = serve(cli, "--config", ROOT / "examples/board/workflow.yaml")
    [part] = api.post("items", json={"title": MARKUP}).json()["changed"]
    api.post("items", json={"title": "Launch", "type": "epic", "dependsOn": [part]})
    page.goto(f"{api.root}/?view=items")
    done = page.get_by_role("region", name="done")
    page.get_by_role("link", name="Launch").drag_to(done)
    expect(page.get_by_role("main").get_by_role("alert")).to_contain_text("open dependencies")
    page.get_by_role("link", name=MARKUP).click()
    page.get_by_label("Move to").select_option("done")
    done.get_by_role("link", name="Launch").click()
    expect(page.get_by_label("Details")).to_contain_text("an epic completes with its last item")
    expect(page.get_by_label("What led to it")).to_contain_text(f'{part} status = "done"')
    assert "status of 409" in page.errors.pop()


def test_leaving_a_view_while_it_refreshes_after_an_action_is_no_error(cli, page):
    api = serve(cli)
    api.post("items", json={"title": "Launch"})
    page.goto(f"{api.root}/?view=items")
    page.get_by_role("link", name="Launch").click()
    expect(page.get_by_label("Move to")).to_be_visible()
    page.route("**/api/v1/items?*", lambda _: None)  # The refresh gets no answer.
    with page.expect_request("**/api/v1/items?*"):
        page.get_by_label("Move to").select_option("done")
    page.get_by_role("link", name="Sources").click()
    expect(page.get_by_role("link", name="Sources")).to_have_attribute("aria-current", "page")
    assert page.errors == []


def test_a_source_is_fired_and_disabled_on_the_page(cli, page):
    source = {"workflow": "orders", "trigger": {"type": "cron", "expression": "0 0 1 1 *"}}
    write("workflow.yaml", json.dumps({"sources": {"yearly": source}}))
    page.goto(serve(cli, ORDERS).root)
    page.get_by_role("link", name="Sources").click()
    press(page, "Fire")
    page.get_by_role("dialog").get_by_role("button", name="Fire").click()
    press(page, "Disable")
    expect(page.get_by_role("row", name="yearly")).to_contain_text("disabled")
    page.get_by_role("link", name=cli.lines("runs")[0]["id"][:8]).click()
    expect(task(page, "release", "completed")).to_be_visible()


def test_a_reactor_is_fired_and_seen_at_a_past_position(cli, client, page):
    page.goto(serve(cli, ROOT / "examples/graphs/prices.py").root)
    client.emit("price", 101)
    page.get_by_role("link", name="Reactors").click()
    page.get_by_role("link", name="prices").click()
    press(page, "Fire")
    expect(page.get_by_role("main")).to_contain_text("Inputs of firing 2")
    page.get_by_label("Position").fill("2")
    expect(page.get_by_role("main")).to_contain_text("It has not fired yet.")
    press(page, "Pause")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()


def test_a_run_is_signalled_and_an_element_is_explained(cli, client, page):
    tasks = {
        "ask": {"wait_for": "go"},
        "each": {"for_each": "items", "needs": "ask", "run": "true"},
    }
    api = serve(cli, write("a.json", json.dumps({"name": "a", "tasks": tasks})))
    page.goto(f"{api.root}/?run={client.start('a').id}")
    expect(task(page, "ask", "running")).to_be_visible()
    press(page, "Signal")
    page.get_by_label("Payload").fill('{"items": ["x", "y"]}')
    press(page, "Send")
    task(page, "each", "completed").click()
    page.get_by_label("Details").get_by_role("button", name="each[1]").click()
    expect(page.get_by_label("Details")).to_contain_text("it is an element of each")
    expect(page.locator("[data-role=status]")).to_contain_text("completed")


DURABLE = """
    import asyncio, wakeline

    @wakeline.step
    def echo(text: str) -> str:
        return text

    @wakeline.durable
    async def chat(ctx, turns: int = 0):
        for turn in range(turns):
            await echo(str(turn))
        text = await ctx.wait_for("message", str)
        await asyncio.gather(echo(text), echo("beside"))
        ctx.set_status(text)
        await ctx.wait_for("again")
        ctx.restart(100)
"""


def test_a_durable_functions_steps_are_drawn_as_they_appear(cli, client, page):
    api = serve(cli, write("chat.py", DURABLE))
    run = client.start("chat")
    page.goto(f"{api.root}/?run={run.id}")
    expect(task(page, "message[0]", "running")).to_be_visible()
    expect(page.locator(".node")).to_have_count(2)

    press(page, "Signal")
    page.get_by_label("Payload").fill(MARKUP)
    press(page, "Send")
    expect(page.get_by_label("Details")).to_contain_text(MARKUP)
    first, second = (task(page, f"echo[{index}]", "completed") for index in (0, 1))
    expect(task(page, "again[0]", "running")).to_be_visible()
    assert first.bounding_box()["y"] == second.bounding_box()["y"]
    second.click()
    expect(page.get_by_label("Details")).to_contain_text('text"beside"')
    page.get_by_label("Position").fill("4")
    expect(page.locator(".node")).to_have_count(1)
    expect(page.get_by_label("Details")).to_contain_text("It has not been called yet.")

    run.signal("again")
    page.get_by_text("restarted as").get_by_role("link").click()
    expect(page.get_by_text("restarted from")).to_be_visible()
    expect(page.get_by_text("The latest 7 of 101 steps.")).to_be_visible()
    task(page, "chat", "running").click()
    page.get_by_label("Details").get_by_role("button", name="echo[3]").click()
    press(page, "Fork from here")
    press(page, "Fork")
    page.get_by_text("Compare with origin").click()
    expect(task(page, "echo[99]", "completed")).to_have_count(2)
