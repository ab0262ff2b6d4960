"""Makes all derived data again from the streams."""

import asyncio
from dataclasses import dataclass, field
from functools import partial

from ..domain.errors import HistoryError, NotFoundError
from ..domain.ids import is_shared_stream
from ..domain.stream_kinds import blank_draft
from ..projections.drafts import shared_consequences
from ..projections.record import JsonRecord
from ..projections.updates import all_updates
from .engine import Engine
from .ports.event_store import Commit, CommitStatus
from .retrying import COMMAND_RETRY_SECONDS, retry_for

_AT_ONCE = 64


@dataclass
class Rebuilt(JsonRecord):
    """What a rebuild did."""

    runs: int = 0
    unfinished: int = 0
    damaged: list[str] = field(default_factory=list)
    """Why each run that could not be folded was left out."""


async def rebuild(engine: Engine) -> Rebuilt:
    """Drop what is derived and make it again. If it is interrupted, it is simply run again."""
    await engine.open(writing=True)
    store, report = engine.store, Rebuilt()
    # All go first, since a run restores its places in limits, which are in any partition.
    for partition in range(store.partitions):
        await retry_for(COMMAND_RETRY_SECONDS, partial(store.maintenance.drop_derived, partition))
    for partition in range(store.partitions):
        async for runs in store.maintenance.streams(partition):
            while runs:
                runs = await _restore(engine, partition, runs[:_AT_ONCE], report) + runs[_AT_ONCE:]
    return report


async def _restore(engine: Engine, partition: int, runs: list[str], report: Rebuilt) -> list[str]:
    """Store some runs' derived data, and return those that moved on meanwhile."""
    prepared = await asyncio.gather(*(_prepare(engine, run, report) for run in runs))
    commits = [commit for commit in prepared if commit]
    receipts = await retry_for(
        COMMAND_RETRY_SECONDS, partial(engine.store.events.commit, partition, commits)
    )
    moved = []
    for commit, receipt in zip(commits, receipts, strict=True):
        if receipt.status is CommitStatus.STORED:
            summary = commit.updates and commit.updates.summary
            report.runs += bool(summary)
            await _restore_places(engine, commit)
            report.unfinished += bool(summary and not summary.ended_at)
        else:
            moved.append(commit.run)
    return moved


async def _restore_places(engine: Engine, commit: Commit) -> None:
    """Let tasks have their places in limits again, before any worker can grant them to others."""
    for message in commit.updates.outbox if commit.updates else ():
        if message.limit:
            await engine.courier.limiting.restore(message, engine.actor)


async def _prepare(engine: Engine, run: str, report: Rebuilt) -> Commit | None:
    try:
        if is_shared_stream(run):
            stream = blank_draft(run, None)
            async for page in engine.reader.pages(run):
                stream.apply(page)
            derived = shared_consequences(stream)
            return Commit(run, stream.position, stream.head, (), None, derived, restores=True)
        fold = await engine.reader.fold(run)
    except NotFoundError:
        return None
    except HistoryError as error:
        report.damaged.append(str(error) if run in str(error) else f"run {run}: {error}")
        return None
    return Commit(run, fold.position, fold.head, (), fold.plan, all_updates(fold), restores=True)
