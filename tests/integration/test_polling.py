"""Polls that fail, in a worker."""

import asyncio
from contextlib import suppress

import anyio
import pytest

import wakeline
from tests.harness.github import GitHub, entry
from tests.harness.waiting import until
from wakeline import Work
from wakeline.adapters.settings import read_settings
from wakeline.adapters.sources.discovery import source_types
from wakeline.adapters.wiring.services import build_services
from wakeline.application.sources import strategies
from wakeline.domain.backoff import Backoff
from wakeline.domain.sources.definition import SourceDefinition


@pytest.fixture
def create(client, work, monkeypatch):
    """Start a worker, and return a function that gives it a source."""
    monkeypatch.setattr(strategies, "EXTERNAL_BACKOFF", Backoff("linear", first=0, longest=0))
    flow = wakeline.load({"name": "echo", "tasks": {"a": None}})
    client.work(flow, until_idle=True)
    work(flow)

    async def create_source(name, definition):
        services = build_services(read_settings())
        await services.commands.sources.create(name, definition, "test")
        await services.close()

    return lambda name, **keys: anyio.run(
        create_source, name, SourceDefinition(workflow="echo", **keys)
    )


def first_error(client):
    failures = client.subscribe("test", "source.failed", until_idle=True)
    return next((event.data["error"] for event in failures), None)


class Blocks:
    def __init__(self, gate):
        self.gate = gate
        self.calls = 0

    def fetch(self):
        self.calls += 1
        if self.calls == 1:
            self.gate.wait()
        return [Work("found")]


class Waits(Blocks):
    async def fetch(self):
        self.calls += 1
        if self.calls == 1:
            await self.hang()
        return [Work("found")]

    async def hang(self):
        await asyncio.Future()


class IgnoresItsCancellation(Waits):
    async def hang(self):
        with suppress(asyncio.CancelledError):
            await asyncio.Future()
        await asyncio.Future()


class ReturnsAnAwaitable(Waits):
    def fetch(self):
        return super().fetch()


@pytest.mark.parametrize("kind", [Blocks, Waits, IgnoresItsCancellation, ReturnsAnAwaitable])
def test_a_fetch_that_hangs_is_a_failed_poll_and_the_next_poll_follows(
    client, create, gate, monkeypatch, kind
):
    monkeypatch.setitem(source_types(), "hangs", lambda *_: kind(gate))
    create("one", trigger={"type": "hangs"}, poll_interval="20ms", fetch_timeout="100ms")
    until(client.runs)
    assert "TimeoutError: the fetch took longer than 100ms" in first_error(client)


def test_a_sync_fetch_that_hangs_holds_up_no_other_source(client, create, gate, monkeypatch):
    stuck = Blocks(gate)
    monkeypatch.setitem(source_types(), "hangs", lambda *_: stuck)
    create("stuck", trigger={"type": "hangs"})
    until(lambda: stuck.calls)
    create("other", trigger={"type": "delay", "run_at": "2020-01-01"})
    [run] = until(client.runs)
    assert client.get(run.id).state().input["source_id"] == "delay:other"


def test_the_issues_before_a_rate_limit_start_their_runs_and_the_limit_is_reported(
    client, create, monkeypatch
):
    with GitHub() as github:
        monkeypatch.setenv("GITHUB_API_URL", github.url)
        github.entries = [entry(0), *(entry(number, pull_request={}) for number in range(1, 101))]
        github.refusals = [None, (429, {"retry-after": 3600})]
        create("issues", trigger={"type": "github_issues", "owner": "acme", "repo": "shop"})
        assert "rate limit" in until(lambda: first_error(client))
        assert len(until(client.runs, 20)) == 1
