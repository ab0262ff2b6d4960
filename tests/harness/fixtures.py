"""The fixtures of every tier but the unit tier.

Each test has a folder and a namespace of its own, on a real server.
"""

import os
import secrets
import sys
import threading

import pytest
import structlog

import wakeline
from tests.harness.command_line import CommandLine
from tests.harness.databases import Postgres, SQLiteDatabase, postgres_programs
from tests.harness.real_graphs import FOLDER
from tests.harness.servers import Server
from tests.harness.service import chromium, chromium_path
from wakeline.adapters import settings
from wakeline.adapters.jobs import default_client
from wakeline.application.code import middleware
from wakeline.application.history import retainer

__all__ = [
    "_own_place",
    "anyio_backend",
    "cli",
    "client",
    "gate",
    "harness",
    "history",
    "own",
    "page",
    "postgres",
    "real_graphs",
    "server",
    "sqlite_history",
    "stored_keys",
    "work",
]


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture(autouse=True)
def _own_place(server, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WAKELINE_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("WAKELINE_URL", server.url)
    monkeypatch.setenv("WAKELINE_NAMESPACE", secrets.token_hex(4))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    structlog.reset_defaults()  # `capture_logs` leaves it configured.
    yield
    middleware.installed.clear()
    settings.configured.clear()
    default_client.close_default()


@pytest.fixture
def own(_own_place, tmp_path, monkeypatch):
    """A server for this test alone. Ask for it before any client."""
    with Server(tmp_path / "own") as server:
        monkeypatch.setenv("WAKELINE_URL", server.url)
        yield server


@pytest.fixture(scope="session")
def postgres():
    if not postgres_programs():
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def history(request, _own_place, tmp_path, monkeypatch):
    """A history database for this test alone, of each kind. Ask for it before any client."""
    if request.param == "sqlite":
        return request.getfixturevalue("sqlite_history")
    return _use_history(request.getfixturevalue("postgres").new_database(), monkeypatch)


@pytest.fixture
def sqlite_history(_own_place, tmp_path, monkeypatch):
    """The same, for a test that does not depend on the kind."""
    return _use_history(SQLiteDatabase(tmp_path / "history.db"), monkeypatch)


def _use_history(database, monkeypatch):
    monkeypatch.setenv("WAKELINE_HISTORY_URL", database.url)
    # Tests rely on `client.run` to copy its run, which a busy machine must not cut short.
    monkeypatch.setattr(retainer, "_SHARE_SECONDS", 30.0)
    return database


@pytest.fixture
def stored_keys(server):
    return lambda: server.client.keys(f"wakeline:{{{os.environ['WAKELINE_NAMESPACE']}:*")


@pytest.fixture
def client():
    with wakeline.connect() as connected:
        yield connected


@pytest.fixture
def work():
    """Return a function that starts a worker in this process, until the test ends."""
    started = []

    def start(*workflows, **options):
        client = wakeline.connect()
        options = {"grace": 0, **options}
        thread = threading.Thread(target=client.work, args=workflows, kwargs=options)
        thread.start()
        started.append((client, thread))
        return client

    yield start
    for client, thread in started:
        client.close()
        thread.join()


@pytest.fixture
def harness(wakeline_harness):
    """A harness, each of whose runs must in the end be sound, explicable and true to the rules."""
    yield wakeline_harness
    for summary in wakeline_harness.client.runs():
        run = wakeline_harness.client.get(summary.id)
        assert run.replay().problem is None
        assert run.verify().ok
        assert run.why().reason
        for name in run.state().tasks:
            assert run.why(name).reason


@pytest.fixture
def gate():
    """An event that a body can wait on. It is opened when the test ends, so no thread is left."""
    event = threading.Event()
    yield event
    event.set()


@pytest.fixture
def cli():
    command_line = CommandLine()
    yield command_line
    command_line.close()


@pytest.fixture
def page():
    """A tab of a real browser. An error in its console fails the test."""
    if not chromium_path():
        pytest.skip("Chromium is not installed")
    with chromium() as browser:
        tab = browser.new_context(viewport={"width": 1360, "height": 860}).new_page()
        tab.errors = []
        tab.on(
            "console", lambda message: message.type == "error" and tab.errors.append(message.text)
        )
        tab.on("pageerror", lambda error: tab.errors.append(str(error)))
        yield tab
    assert tab.errors == [], tab.errors


@pytest.fixture
def real_graphs():
    """The folder of the real graphs. A test that uses it needs the mark of the same name."""
    return FOLDER


@pytest.fixture
def anyio_backend():
    return "asyncio"
