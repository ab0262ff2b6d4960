"""Stores runs that were verified elsewhere, each in one atomic commit with its hashes kept."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

from ...domain.events import NO_HASH, StoredEvent
from ...domain.items.item import EffectFinished
from ...domain.items.state import ItemsState
from ...domain.named_aggregates import Roster
from ...domain.reactors.reactor import ACTIVE, ReactorPaused, ReactorStarted
from ...domain.runs.commands import PauseRun
from ...domain.runs.state import Draft
from ...domain.sources.source import ENABLED, Source, SourceDisabled, SourceStarted
from ...domain.statuses import RUN_ENDED, RUN_ENDINGS
from ...domain.stream import Drafting
from ...projections.drafts import shared_consequences
from ...projections.reactor_state import FoldedReactor
from ...projections.record import JsonRecord
from ...projections.updates import all_updates
from ..engine import Engine
from ..ports.event_store import Commit, CommitStatus
from ..retrying import COMMAND_RETRY_SECONDS, retry_for

ImportedStream = tuple[Drafting, list[StoredEvent]]
_IMPORTED = "it was imported"
_MOST_RUNS, _MOST_EVENTS, _MOST_BYTES = 128, 4096, 8 * 1024 * 1024


@dataclass
class Imported(JsonRecord):
    """What an import did."""

    imported: int = 0
    """How many histories were stored: each run's, and those of items, sources and reactors."""
    unchanged: int = 0
    """How many were here already."""
    paused: list[str] = field(default_factory=list)
    """The runs that arrived unfinished."""
    conflicts: list[str] = field(default_factory=list)
    """The runs that were left out, because another history has their id here."""


async def store_all(engine: Engine, arrivals: Iterable[ImportedStream]) -> Imported:
    """Store runs, some at a time."""
    await engine.open(writing=True)
    report, batch, events, size = Imported(), list[ImportedStream](), 0, 0
    for arrival in arrivals:
        batch.append(arrival)
        events += len(arrival[1])
        size += sum(len(event.data) for event in arrival[1])
        if len(batch) >= _MOST_RUNS or events >= _MOST_EVENTS or size >= _MOST_BYTES:
            await _store(engine, batch, report)
            batch, events, size = [], 0, 0
    await _store(engine, batch, report)
    return report


async def _store(engine: Engine, batch: list[ImportedStream], report: Imported) -> None:
    store = engine.store
    heads = ([(fold.id, fold.position, fold.position)] for fold, _ in batch)
    found = await asyncio.gather(
        *(
            retry_for(COMMAND_RETRY_SECONDS, partial(store.events.read_ranges, head))
            for head in heads
        )
    )
    commits: defaultdict[int, dict[str, Commit]] = defaultdict(dict)
    for (fold, events), [here] in zip(batch, found, strict=True):
        same_partition = commits[store.partition_of(fold.id)]
        if (here and here[0].hash == fold.head) or fold.id in same_partition:
            report.unchanged += 1
        else:
            same_partition[fold.id] = _commit(engine, fold, events)
    for partition, some in commits.items():
        receipts = await retry_for(
            COMMAND_RETRY_SECONDS, partial(store.events.commit, partition, [*some.values()])
        )
        for commit, receipt in zip(some.values(), receipts, strict=True):
            if receipt.status is not CommitStatus.STORED:
                report.conflicts.append(commit.run)
                continue
            report.imported += 1
            if commit.plan and commit.events[-1].type not in RUN_ENDINGS:
                report.paused.append(commit.run)


def _commit(engine: Engine, fold: Drafting, events: list[StoredEvent]) -> Commit:
    if not isinstance(fold, Draft):
        fold.begin(engine.store.now(0), engine.actor)
        _stand_down(fold)
        events += fold.confirm()
        return Commit(fold.id, 0, NO_HASH, events, None, shared_consequences(fold), restores=True)
    if fold.run.status not in RUN_ENDED:  # It may still be going on where it came from.
        fold.decide(PauseRun(), engine.store.now(engine.store.partition_of(fold.id)), engine.actor)
        events += fold.confirm()
    updates = all_updates(fold)
    # Its children come from the export. A resume starts any that does not.
    updates.outbox = [message for message in updates.outbox if message.kind != "child"]
    updates.watches = {}
    return Commit(fold.id, 0, NO_HASH, events, fold.plan, updates, restores=True)


def _stand_down(fold: Drafting) -> None:
    """Leave what was still to be done to where it came from."""
    if isinstance(fold, ItemsState):
        for position in sorted(fold.ledger.effects):
            fold.record(fold.ledger, EffectFinished, requested=position, error=_IMPORTED)
    elif isinstance(fold, FoldedReactor):
        for run in list(fold.reactor.owed):
            fold.record(fold.reactor, ReactorStarted, run=run, refusal=_IMPORTED)
        if fold.reactor.status == ACTIVE:
            fold.record(fold.reactor, ReactorPaused)
    elif isinstance(fold, Roster):
        for source in (one for one in fold.members.values() if isinstance(one, Source)):
            for run in sorted(source.waiting):
                fold.record(source, SourceStarted, run=run, refusal=_IMPORTED)
            if source.status == ENABLED:
                fold.record(source, SourceDisabled)
