"""What holds for every graph, outcome and order of commands, when processes share a stream."""

import random
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from tests.harness.reference import check_transitions, expected_context
from tests.harness.simulation import plan_of, random_command, random_values, random_workflow
from wakeline import RefusedError
from wakeline.adapters.redis.locators import UrlLocator
from wakeline.adapters.redis.store import RedisStore
from wakeline.adapters.redis.urls import parse_url
from wakeline.adapters.settings import read_settings
from wakeline.adapters.wiring.history import HistoryWiring
from wakeline.adapters.wiring.services import build_services
from wakeline.application.commit.committer import Committer
from wakeline.application.commit.observers import CommitObservers
from wakeline.application.paused_workflows import PausedWorkflows
from wakeline.application.plans import PlanCache
from wakeline.application.ports.event_store import Commit, CommitStatus
from wakeline.application.session import StoreSession
from wakeline.domain.runs import commands
from wakeline.domain.runs.decision import decide
from wakeline.projections.run_state import state_of

pytestmark = pytest.mark.anyio


class Process:
    """A committer with its own cache, and no outbox relay: the tests send every command."""

    def __init__(self):
        settings = read_settings()
        self.store = RedisStore(settings, UrlLocator(parse_url(settings.url)))
        self.session = StoreSession(self.store)
        plans = PlanCache(self.session, self.store.catalog)
        history = HistoryWiring(settings, self.store, self.session, plans, lambda: None)
        paused = PausedWorkflows(self.session, self.store.catalog)
        self.committer = Committer(
            self.session, self.store.events, history.events, plans, paused, CommitObservers()
        )
        self.commands = 0
        self.decisions = 0

    async def send(self, run, command):
        def decision(unit):
            self.decisions += 1
            with suppress(RefusedError):
                unit.decide(command)
            return state_of(unit.state)

        self.commands += 1
        return await self.committer.submit(run, decision, "test")


@pytest.fixture
async def processes():
    both = [Process(), Process()]
    for process in both:
        await process.session.open(writing=True)
    yield both
    for process in both:
        await process.committer.close()
        await process.store.close()


@pytest.fixture
async def services():
    services = build_services(read_settings())
    yield services
    await services.close()


@pytest.mark.parametrize("batch", range(4))
async def test_every_run_ends_legally_and_its_stored_events_fold_to_its_live_state(
    batch, processes, services
):
    # The processes take turns, so each keeps meeting a stream that has moved on without it.
    runs = services.queries.runs
    for seed in range(batch * 60, batch * 60 + 60):
        rng = random.Random(seed)
        document = random_workflow(rng)
        run_input = random_values(rng)
        run, _ = await services.commands.starts.start(plan_of(document), run_input, "test")
        stored = await runs.fold(run)
        for _ in range(2000):
            command = random_command(rng, stored)
            live = await rng.choice(processes).send(run.id, command)
            stored = await runs.fold(run)
            assert state_of(stored) == live, seed
            if live.ended_at:
                break
        assert live.ended_at, seed
        check_transitions(document, (await runs.history(run)).events)
        for name in (name for name in document["tasks"] if live.tasks[name].attempts):
            seen = stored.contexts.seen_by(name).to_json()
            assert seen == expected_context(document, run_input, stored, name), seed
    assert all(process.decisions > process.commands for process in processes)


async def test_the_loser_of_a_conflict_writes_next_so_that_it_does_not_decide_in_vain_again(
    processes, services
):
    plan = plan_of({"name": "approval", "tasks": {"wait": {"wait_for": "go"}}})
    run, _ = await services.commands.starts.start(plan, {}, "test")
    winner, loser = processes

    async def prepare_signal():
        state = await services.queries.runs.fold(run)
        decide(state, commands.SignalRun(name="go"), datetime.now(UTC), "test")
        return Commit(run.id, *state.expected, state.pending, turn=3600)

    async def store(process, commit):
        [result] = await process.store.events.commit(0, [commit])
        return result.status

    first = await prepare_signal()
    second = await prepare_signal()
    assert await store(winner, first) is CommitStatus.STORED
    assert await store(loser, second) is CommitStatus.BEHIND

    assert await store(winner, await prepare_signal()) is CommitStatus.WAIT
    assert await store(loser, await prepare_signal()) is CommitStatus.STORED
    assert await store(winner, await prepare_signal()) is CommitStatus.STORED
