"""The `wakeline` command, with a bug injected if the chaos checker itself is being tested.

The first argument names the bug, and the rest are the command's own.
"""

import sys
from dataclasses import replace

import anyio

from wakeline.__main__ import main
from wakeline.adapters.history.writer import SqlHistoryWriter
from wakeline.adapters.redis.event_store import RedisEventStore
from wakeline.application.ports.event_store import CommitStatus
from wakeline.application.ports.history import Batch
from wakeline.domain.runs.task import Task

SECONDS_BETWEEN_STEPS = 0.02
SECONDS_BETWEEN_TRANSACTIONS = 0.4


def break_nothing():
    pass


def break_fence():
    """Accept an outcome from any attempt."""
    Task.is_held = lambda task, started, holder: task.status == "running"


def break_append():
    """Store a commit's events first, and its updates of derived data a moment later."""
    commit_atomically = RedisEventStore.commit

    async def commit_in_two_steps(store, partition, commits):
        events_only = [replace(commit, updates=None) for commit in commits]
        results = await commit_atomically(store, partition, events_only)
        await anyio.sleep(SECONDS_BETWEEN_STEPS)
        updates_only = [
            without_events(commit)
            for commit, result in zip(commits, results, strict=True)
            if result.status is CommitStatus.STORED
        ]
        await commit_atomically(store, partition, updates_only)
        return results

    RedisEventStore.commit = commit_in_two_steps


def without_events(commit):
    """Return what is left of a commit once its events have been stored."""
    if not commit.events:
        return commit
    last = commit.events[-1]
    return replace(commit, position=last.position, head=last.hash, events=())


def break_copy():
    """Store how far the copier has got first, and the events a moment later."""
    append_atomically = SqlHistoryWriter.append

    async def append_in_two_steps(writer, partition, progress, batch):
        await append_atomically(writer, partition, progress, Batch(entries=batch.entries))
        await anyio.sleep(SECONDS_BETWEEN_TRANSACTIONS)
        # Another partition's progress, so that the first step is not in the way.
        await append_atomically(writer, partition + 1, progress, replace(batch, entries=()))

    SqlHistoryWriter.append = append_in_two_steps


BUGS = {"none": break_nothing, "fence": break_fence, "append": break_append, "copy": break_copy}

if __name__ == "__main__":
    inject_bug = BUGS[sys.argv.pop(1)]
    inject_bug()
    main()
