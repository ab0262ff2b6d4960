"""The debounced starts of a chaos run, and the promises of `concurrency`, `debounce` and events."""

import asyncio
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import accumulate, pairwise

import wakeline
from tests.chaos.workflows import PLACES

LANES = 3
STARTS_A_SECOND = 10


async def debounce(client, rng, seconds):
    """Make starts that have no key, and return the run and the number of each acknowledged one."""
    acknowledged = []

    async def one(n, lane):
        with suppress(wakeline.StoreUnavailableError):
            run = await client.start("debounced", {"n": n, "lane": lane})
            acknowledged.append((run.id, n))

    async with asyncio.TaskGroup() as group:
        for n in range(int(seconds * STARTS_A_SECOND)):
            group.create_task(one(n, rng.randrange(LANES)))
            await asyncio.sleep(1 / STARTS_A_SECOND)
    return acknowledged


def violations(histories, debounced_starts, is_durable):
    by_workflow = defaultdict(list)
    for events in histories.values():
        by_workflow[events[0]["data"]["workflow"]].append(events)
    yield from _of_events(by_workflow["listener"], by_workflow["follower"], is_durable)
    if is_durable:  # A fail-over may lose a group's decision just as it is being acted on.
        yield from _of_concurrency(by_workflow["queued"])
        yield from _of_debounce(by_workflow["debounced"])
        yield from _of_debounced_starts(histories, debounced_starts)
    for workflow in ("queued", "debounced", "listener", "follower"):
        if not by_workflow[workflow]:
            yield "lost", f"every run of {workflow}"


def _time_of(events, kind):
    return next((event["time"] for event in events if event["type"] == kind), None)


def _of_concurrency(runs):
    changes = []
    for events in runs:
        if released := _time_of(events, "run.released"):
            changes += [(released, 1), (events[-1]["time"], -1)]
    if max(accumulate(step for _, step in sorted(changes)), default=0) > PLACES:
        yield "wrong", "the concurrency of a workflow was passed"


def _of_debounce(runs):
    lanes = defaultdict(list)
    for events in runs:
        closed = _time_of(events, "run.released") or events[-1]["time"]
        lanes[events[0]["data"]["input"]["lane"]].append((events[0]["time"], closed))
    for lane, periods in lanes.items():
        if any(opened < closed for (_, closed), (opened, _) in pairwise(sorted(periods))):
            yield "doubled", f"two runs collected the starts of lane {lane} at once"


def _of_debounced_starts(histories, acknowledged):
    unrecorded = Counter()
    for run, n in acknowledged:
        inputs = [event["data"].get("input", {}) for event in histories.get(run, ())]
        unrecorded[run] += n not in [one.get("n") for one in inputs]
    for run, starts in unrecorded.items():
        # The start that chose a run's id may be overtaken by a later one, which creates the run.
        if starts > 1 or run not in histories:
            yield "lost", f"an acknowledged start of {run}"


def _of_events(listeners, followers, is_durable):
    followed = Counter(events[0]["data"]["input"]["n"] for events in followers)
    yield from (
        ("doubled", f"event {n} started {runs} runs") for n, runs in followed.items() if runs > 1
    )
    for events in listeners:
        n = events[0]["data"]["input"]["n"]
        outcomes = [
            one for one in events if (one["type"], one["task"]) == ("task.completed", "ask")
        ]
        if any(outcome["data"]["result"] != {"n": n} for outcome in outcomes):
            yield "wrong", f"the listener {n} took another's event"
        if is_durable and not followed[n]:
            yield "lost", f"the run that event {n} owed"
