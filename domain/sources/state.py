"""All sources, folded from their one stream, and the starts that they owe."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from rpds import HashTrieMap, HashTrieSet

from ..errors import NotFoundError
from ..named_aggregates import NamedAggregates, StreamRoot
from ..owed_start import OwedStart
from ..values import JsonObject
from ..wording import quote, suggestion
from .definition import SOURCES
from .source import Source


class SourcesState(NamedAggregates[Source]):
    """The sources of a namespace."""

    snapshot_class = StreamRoot.SourcesSnapshot

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(SOURCES, Source, audit_key)

    def existing(self, name: str) -> Source:
        """Return a source that is defined, or raise `NotFoundError`."""
        source = self.by_name.get(name)
        if source and source.exists:
            return source
        names = (source.id for source in self.by_name.values() if source.exists)
        hint = suggestion(name, names) or ' "serve" and "worker" load those of workflow.yaml.'
        raise NotFoundError(f"there is no source {quote(name)}.{hint}")

    def abandon_work(self, reason: str) -> None:
        """Refuse all waiting work, and disable every source."""
        for source in self.by_name.values():
            for run in sorted(source.waiting):
                source.acknowledge_start(run, refusal=reason)
            source.set_enabled(False)

    def _weight(self) -> int:
        return sum(1 + len(one.waiting) + len(one.skipped) for one in self.by_name.values())

    def _dump_one(self, source: Source) -> JsonObject:
        waiting = sorted(source.waiting.values(), key=lambda work: work.position)
        return {
            "status": source.status,
            "definition": source.stored_definition,
            "origin": source.origin,
            "epoch": source.epoch,
            "since": source.since.isoformat(),
            "cursor": source.cursor,
            "waiting": [work.to_snapshot() for work in waiting],
            "active": list(source.active),
            "skipped": sorted(source.skipped),
            "last_run": source.last_run,
            "error": source.error,
        }

    def _restore_one(self, source: Source, fields: JsonObject) -> None:
        waiting = [Source.Queued.from_snapshot(source, work) for work in fields["waiting"]]
        source.status = fields["status"]
        source.adopt(fields["definition"])
        source.origin = fields["origin"]
        source.epoch = fields["epoch"]
        source.since = datetime.fromisoformat(fields["since"])
        source.cursor = fields["cursor"]
        source.waiting = HashTrieMap({work.run: work for work in waiting})
        source.active = tuple(fields["active"])
        source.skipped = HashTrieSet(fields["skipped"])
        source.last_run = fields["last_run"]
        source.error = fields["error"]


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceStart(OwedStart):
    """The start that a source owes for a piece of work."""

    source: str
    ended_runs: Sequence[str]
    """The source's runs that have ended, and so made room for this one."""

    def acknowledge(self, state: SourcesState, refusal: str | None) -> None:
        """Take the work off the source's queue."""
        state[self.source].acknowledge_start(self.run, refusal, self.ended_runs)


def next_starts(source: Source, ended_runs: Sequence[str], batch_size: int) -> list[SourceStart]:
    """Return the starts of the oldest waiting work that `max_active` has room for.

    Every process picks from the front of the same queue, so together they never pass `max_active`.
    """
    room = batch_size
    if limit := source.definition.max_active:
        room = min(room, limit - len(source.active) + len(ended_runs))
    oldest = heapq.nsmallest(max(room, 0), source.waiting.values(), key=lambda work: work.position)
    return [
        SourceStart(
            stream=SOURCES,
            run=work.run,
            workflow=work.workflow,
            # An upgrade may have renamed the workflow since the work was stored.
            fallback_workflow=source.definition.workflow,
            input=work.input,
            key=f"{source.id}:{work.source_id or work.input['source_id']}",
            cause={"source": source.id, "depth": work.depth, "position": work.position},
            requested_at=work.timestamp,
            source=source.id,
            ended_runs=ended_runs,
        )
        for work in oldest
    ]
