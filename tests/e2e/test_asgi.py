"""The FastAPI example under uvicorn, and who may use what is mounted in it."""

import shutil
import signal

import pytest
from fastapi import FastAPI, HTTPException
from fastapi.testclient import TestClient

import wakeline
from tests.harness.command_line import ROOT
from tests.harness.programs import Programs
from tests.harness.waiting import until

STAFF = {"Cookie": "session=s3cret"}
START = {"workflow": "greet", "input": {"name": "Ada"}}


@wakeline.job
def greet(name: str) -> str:
    return name


@pytest.fixture
def programs(monkeypatch):
    shutil.copytree(ROOT / "examples/fastapi_shop", ".", dirs_exist_ok=True)
    monkeypatch.setenv("STAFF_SESSION", "s3cret")
    with Programs() as running:
        yield running


@pytest.fixture
def shop(programs):
    return programs.serve("-m", "uvicorn", "shop_app:app", "--port", "{port}")


def hosting(**options):
    host = FastAPI()
    host.mount("/ops/wake line", wakeline.asgi(greet, **options))
    return TestClient(host, base_url="http://shop.test/ops/wake%20line/")


@pytest.mark.slow
def test_the_example_works_in_its_server_and_stops_with_it(shop, client):
    assert shop.post("/orders/1/receipt?to=a").json() == "sent to a: thank you for order 1"
    for path in ("/orders/2?to=b", "/orders/2?to=b", "/orders/2/payment"):
        assert shop.post(path).status_code == 202
    [row] = until(lambda: client.runs(workflow="fulfil"))
    assert client.get(row.id).result(60) == "sent to b: thank you for order 2"
    assert shop.get(f"/wakeline/api/v1/runs/{row.id}").status_code == 403
    assert shop.get(f"/wakeline/api/v1/runs/{row.id}", headers=STAFF).json()["workflow"] == "fulfil"
    shop.process.send_signal(signal.SIGINT)
    shop.process.wait(60)
    assert shop.process.log().count("The mailer is closed.") == 1
    assert "Traceback" not in shop.process.log()


@pytest.mark.slow
def test_the_examples_own_test_passes(programs):
    assert "1 passed" in programs.run("-m", "pytest", "-q", "test_shop_app.py")


@pytest.mark.slow
def test_the_page_works_under_a_prefix(shop, page):
    shop.post("/orders/2?to=b")
    page.context.add_cookies([{"name": "session", "value": "s3cret", "url": str(shop.base_url)}])
    page.goto(f"{shop.base_url}/wakeline")
    page.get_by_role("link", name="Runs", exact=True).click()
    page.locator("tbody a[href*='run=']").first.click()
    page.get_by_role("button", name="paid: running").wait_for()
    assert "/wakeline/?run=" in page.url
    assert page.get_by_text("Sign out").count() == 0


def test_a_mount_that_nothing_guards_is_refused():
    with pytest.raises(wakeline.InputError, match="authorize="):
        wakeline.asgi()


def test_authorize_names_the_actor_and_the_role(client):
    async def authorize(request):
        if "x-role" not in request.headers:
            raise HTTPException(401, "sign in")
        return "ada", request.headers["x-role"]

    with hosting(authorize=authorize) as web:
        assert web.get("api/v1/runs").json() == {"detail": "sign in"}
        assert web.get("api/v1/runs", headers={"x-role": "read"}).status_code == 200
        assert web.post("api/v1/runs", json=START, headers={"x-role": "read"}).status_code == 403
        with pytest.raises(wakeline.InputError, match="authorize must return"):
            web.get("api/v1/runs", headers={"x-role": "admin"})
        foreign = {"x-role": "write", "origin": "http://other.test"}
        assert web.post("api/v1/runs", json=START, headers=foreign).status_code == 403
        started = web.post("api/v1/runs", json=START, headers={"x-role": "write"})
    [row] = client.runs()
    assert started.headers["location"] == f"/ops/wake%20line/api/v1/runs/{row.id}"
    assert client.get(row.id).history()[0].actor == "ada"


def test_a_token_guards_a_mount_and_its_cookie_stays_under_the_prefix(monkeypatch):
    monkeypatch.setenv("WAKELINE_TOKEN", "t0ken")
    with hosting() as web:
        assert [web.get(path).status_code for path in ("api/v1/runs", "healthz")] == [401, 200]
        bearer = {"authorization": "Bearer t0ken"}
        assert web.get("api/v1/runs", headers=bearer).status_code == 200
        assert web.get("api/v1/runs", headers=bearer | {"origin": "null"}).status_code == 403
        signed_in = web.post("sign-in", data={"token": "t0ken"})
        assert (signed_in.status_code, signed_in.url.path) == (200, "/ops/wake line/")
        assert [cookie.path for cookie in web.cookies.jar] == ["/ops/wake%20line/"]


def test_importing_wakeline_imports_no_framework(programs):
    program = "import sys, wakeline; wakeline.job; print({'django', 'fastapi'} & set(sys.modules))"
    assert programs.run("-c", program) == "set()\n"
