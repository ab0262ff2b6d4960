"""What holds for every graph, outcome, order of completion and command."""

import random
from contextlib import suppress
from functools import partial

import pytest

from tests.harness.reference import check_transitions, expected_context
from tests.harness.simulation import plan_of, random_command, random_values, random_workflow
from wakeline import RefusedError
from wakeline.adapters.settings import read_settings
from wakeline.adapters.wiring import Connection
from wakeline.projections.run_state import state_of

pytestmark = pytest.mark.anyio


def decide(command, unit):
    with suppress(RefusedError):
        unit.decide(command)
    return state_of(unit.fold)


@pytest.mark.parametrize("batch", range(4))
async def test_every_run_ends_legally_and_its_stored_events_fold_to_its_live_state(batch):
    # Two engines take turns, so each keeps meeting a stream that has moved on without it.
    connections = [Connection(read_settings()) for _ in range(2)]
    engines = [connection.engine for connection in connections]
    for engine in engines:
        await engine.open(writing=True)
        engine.committer.observers.clear()  # The test is the courier.
    for seed in range(batch * 60, batch * 60 + 60):
        rng = random.Random(seed)
        document, run_input = random_workflow(rng), random_values(rng)
        run = (await engines[0].start(plan_of(document), run_input, None)).run
        fold = await engines[0].reader.fold(run)
        for _ in range(2000):
            intent = partial(decide, random_command(rng, fold))
            live = await rng.choice(engines).committer.submit(run, intent, "test")
            fold = await engines[0].reader.fold(run)
            assert state_of(fold) == live, seed
            if live.ended_at:
                break
        assert live.ended_at, seed
        check_transitions(
            document, [e async for page in engines[0].reader.pages(run) for e in page]
        )
        for name in (name for name in document["tasks"] if live.tasks[name].attempts):
            seen = fold.contexts.seen_by(name).to_json()
            assert seen == expected_context(document, run_input, fold, name), seed
    assert all(engine.committer.conflicts for engine in engines)
    for connection in connections:
        await connection.close()
