"""The streams of events: one for each run, whose entry ids are the positions."""

import secrets
from collections.abc import Sequence
from typing import Any

from pydantic_core import to_json

from ...application.ports.event_store import Commit, CommitResult, CommitStatus, EventRange
from ...domain.definitions.plan import Plan
from ...domain.errors import StoreUnavailableError
from ...domain.events import StoredEvent
from ...domain.ids import REACTOR_PREFIX
from ...domain.values import decode
from ...projections.updates import ReactorRow
from .connection import Call, ReplyError
from .keys import Keys
from .namespace import RedisNamespace
from .steps import Step, StepBuilder

# A longer page would outlive the young generation of the collector, and cost more for each event.
_LONGEST_PAGE, _PAGE_BYTES = 512, 8 * 1024 * 1024
_MOST_REMEMBERED = 10_000
_STORED = CommitResult(CommitStatus.STORED)
_VOID = ("",) * 6


class _Batch:
    """The keys and arguments of one call of the commit script."""

    def __init__(self, keys: Keys, effects: StepBuilder, commits: Sequence[Commit]) -> None:
        self._effects = effects
        self.declare = effects.declare
        self.declare(keys.archived, "hash")
        self.declare(keys.definitions, "hash")
        self.declare(keys.feed, "stream")
        self.pinned: dict[str, Plan] = {}
        self.fields: list[str | int] = []
        self.rows = [self._row(commit) for commit in commits]
        self.own_keys = [name(commit.run) for name in (keys.run, keys.turn) for commit in commits]

    def _row(self, commit: Commit) -> tuple[object, ...]:
        run, position, steps = commit.run, commit.position, list[Step]()
        if (plan := commit.plan) and (updates := commit.updates):
            if commit.restores:
                steps = self._effects.of_restoration(run, updates)
            steps += self._effects.of_updates(run, plan.name, updates)
            if not position:
                self.pinned.update(plan.family())
        elif commit.updates and commit.updates.listing:
            steps = self._effects.of_listing(run, commit.updates.listing)
        first = len(self.fields) + 2  # Lua counts from 1, and the batch itself comes first.
        for event in commit.events:
            self.fields += event
        since, until = 1 if commit.restores else position + 1, position
        if commit.events:
            since, until = commit.events[0].position, commit.events[-1].position
        pointer = since <= until and f"{run}:{since}-{until}"
        expected = (position, commit.head, commit.turn > 0 and str(int(commit.turn * 1000)))
        return (run, *expected, first, len(self.fields) + 1, steps, pointer, commit.restores)


class RedisEventStore:
    """Appends through one script, and reads with XRANGE."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._writer = secrets.token_hex(4)
        self._sent: set[tuple[int, str]] = set()
        self._page = _LONGEST_PAGE

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        try:
            return await self._commit(partition, commits)
        except ReplyError as error:
            if error.code != "NODEFINITION":
                raise
            self._sent.clear()  # The server has forgotten one, as it may in a fail-over.
            return await self._commit(partition, commits)

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        keys, most = self._namespace.keys_of(run), self._page
        [events] = await self._read(keys, [(run, after)], most)
        return events, len(events) == most

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        keys, most = self._namespace.keys_of(ranges[0][0]), self._page
        pieces: list[tuple[int, Call]] = [
            (index, ("XRANGE", keys.run(run), start, min(start + most - 1, last)))
            for index, (run, first, last) in enumerate(ranges)
            for start in range(first, last + 1, most)
        ]
        found: list[list[StoredEvent]] = [[] for _ in ranges]
        pages = await self._ranges(keys, [call for _, call in pieces], most)
        for (index, _), page in zip(pieces, pages, strict=True):
            found[index] += page
        return found

    async def last(self, run: str) -> StoredEvent | None:
        keys = self._namespace.keys_of(run)
        call = ("XREVRANGE", keys.run(run), "+", "-", "COUNT", 1)
        return next(iter(events_in(await self._namespace.link.call(keys.prefix, *call))), None)

    async def _commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        namespace, keys, page = self._namespace, self._namespace.keys[partition], self._page
        batch = _Batch(
            keys, StepBuilder(keys, namespace.now(partition), len(namespace.keys) == 1), commits
        )
        new = {
            digest: plan.text
            for digest, plan in batch.pinned.items()
            if (partition, digest) not in self._sent
        }
        # Even a commit with no event may acknowledge a command that an unconfirmed one carried out.
        replicated = namespace.settings.min_replicas > 0 and any(c.updates for c in commits)
        heading = {
            "writer": self._writer,
            "mark": replicated and batch.declare(keys.mark, "string"),
            "page": page,
            "types": batch.declare.types,
            "pinned": list(batch.pinned),
            "definitions": new,
            "commits": batch.rows,
        }
        declared = [*batch.declare.indexes, *batch.own_keys]
        answers = await namespace.timed_script(
            "commit", partition, declared, [to_json(heading), *batch.fields], replicated
        )
        if len(self._sent) > _MOST_REMEMBERED:
            self._sent.clear()
        self._sent.update((partition, digest) for digest in new)
        # Missed events are fetched apart, because passing them through Lua costs the server double.
        behind = {
            index: (commit.run, commit.position or await self._before_snapshot(commit.run))
            for index, commit in enumerate(commits)
            if answers[index] in ("behind", "wait")
        }
        missed = dict(zip(behind, await self._read(keys, [*behind.values()], page), strict=True))
        return [
            _STORED
            if answer == "stored"
            else CommitResult(CommitStatus(answer), missed.get(index, ()))
            for index, answer in enumerate(answers)
        ]

    async def _before_snapshot(self, stream: str) -> int:
        """Return the position after which a new fold of a stream begins."""
        if not stream.startswith(REACTOR_PREFIX):
            return 0
        keys, name = self._namespace.keys[0], stream.removeprefix(REACTOR_PREFIX)
        row = await self._namespace.link.call(keys.prefix, "HGET", keys.reactors, name)
        return max(ReactorRow(*decode(row)).snapshot - 1, 0) if row else 0

    async def _read(
        self, keys: Keys, starts: Sequence[tuple[str, int]], most: int
    ) -> list[list[StoredEvent]]:
        calls: list[Call] = [
            ("XRANGE", keys.run(run), after + 1, "+", "COUNT", most) for run, after in starts
        ]
        return await self._ranges(keys, calls, most) if calls else []

    async def _ranges(self, keys: Keys, calls: list[Call], most: int) -> list[list[StoredEvent]]:
        """Return pages of events. They shrink where events are large, or come too slowly."""
        try:
            pages = list(map(events_in, await self._namespace.link.pipeline(keys.prefix, calls)))
        except StoreUnavailableError:
            self._page = max(most // 8, 2)
            raise
        if any(len(page) == most for page in pages):
            size = max(sum(len(event.data) for event in page) for page in pages)
            self._page = max(min(most * 2, most * _PAGE_BYTES // (size + 1), _LONGEST_PAGE), 2)
        return pages


def events_in(entries: Sequence[Any]) -> list[StoredEvent]:
    """Return the events in a reply to XRANGE. An entry of another shape becomes a void event."""
    events = []
    for entry, fields in entries:
        values = fields[1::2] if len(fields) == 12 else _VOID
        events.append(tuple.__new__(StoredEvent, (int(entry.partition("-")[0]), *values)))
    return events
