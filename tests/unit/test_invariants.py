"""What holds for every graph, outcome, order of completion and command."""

import random
from contextlib import suppress
from datetime import timedelta

from tests.harness.reference import check_transitions, expected_context
from tests.harness.simulation import plan_of, random_command, random_values, random_workflow, seeds
from tests.unit.drivers import Run
from wakeline.domain.errors import RefusedError
from wakeline.domain.runs import commands
from wakeline.domain.runs.decision import decide
from wakeline.projections.run_state import state_of
from wakeline.projections.stream_updates import all_updates


def random_run(seed, before_each_command=lambda run: None, after_each_command=lambda run: None):
    rng = random.Random(seed)
    document = random_workflow(rng)
    run = Run(commands.CreateRun(plan=plan_of(document), input=random_values(rng)))
    after_each_command(run)
    for _ in range(2000):
        if run.state.run.ended_at:
            return document, run
        run.now += timedelta(milliseconds=1)
        before_each_command(run)
        with suppress(RefusedError):
            run.decide(random_command(rng, run.state))
        after_each_command(run)
    raise AssertionError(f"the run of seed {seed} did not end")


def test_every_run_ends_by_legal_transitions_and_each_task_sees_the_reference_context():
    for seed in seeds(100):
        document, run = random_run(seed)
        check_transitions(document, run.events)
        assert state_of(run.history.state) == run.view, seed
        for name in document["tasks"]:
            if run[name].attempts:
                expected = expected_context(document, run.state.run.created.input, run.state, name)
                assert run.context(name) == expected, seed


def test_commands_that_are_undone_leave_no_trace_in_the_events_that_follow():
    rng = random.Random(0)

    def decide_and_undo(run):
        for _ in range(3):
            if not run.state.run.ended_at:
                with suppress(RefusedError):
                    decide(run.state, random_command(rng, run.state), run.now, "loser")
        run.state.undo()

    for seed in seeds(40):
        _, disturbed = random_run(seed, before_each_command=decide_and_undo)
        _, undisturbed = random_run(seed)
        assert disturbed.events == undisturbed.events, seed


def test_the_updates_of_all_commits_add_up_to_what_a_rebuild_derives():
    offers = {}
    holders = {}
    timers = {}

    def present(entries):
        return {key: value for key, value in entries.items() if value}

    def store_and_compare(run):
        offers.update(run.updates.offers)
        holders.update(run.updates.holders)
        timers.update(run.updates.timers)
        rebuilt = all_updates(run.state)
        assert present(offers) == present(rebuilt.offers)
        assert present(holders) == present(rebuilt.holders)
        # A run's own timer stays while it compensates. Firing it then does nothing.
        assert present(timers).items() >= present(rebuilt.timers).items()

    for seed in seeds(100):
        random_run(seed, after_each_command=store_and_compare)
        assert not present(offers | holders | timers), seed
