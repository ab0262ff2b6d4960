"""The streams of events: one Redis stream for each run, whose entry ids are the positions."""

import secrets
from collections.abc import Sequence
from typing import Any

from ...application.ports.event_store import Commit, CommitResult, CommitStatus, EventRange
from ...domain.errors import StoreUnavailableError
from ...domain.events import StoredEvent
from ...domain.ids import REACTOR_PREFIX
from ...domain.values import decode
from ...projections.updates import ReactorRow
from .commit_batch import CommitBatch
from .connection import Command
from .errors import ReplyError
from .keys import Keys
from .namespace import RedisNamespace
from .steps import StepBuilder

# The objects of a longer page would outlive the garbage collector's young generation, which
# makes each event cost more.
_MAX_PAGE_SIZE = 512
_MIN_PAGE_SIZE = 2
_TARGET_PAGE_BYTES = 8 * 1024 * 1024
_MAX_REMEMBERED_DEFINITIONS = 10_000

# An entry has a name and a value for each field of `StoredEvent` but the position.
_FIELDS_PER_ENTRY = 6
_BLANK_VALUES = ("",) * _FIELDS_PER_ENTRY
_STORED = CommitResult(CommitStatus.STORED)


class RedisEventStore:
    """Appends with `lua/commit.lua`, and reads with XRANGE."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router
        self._writer_id = secrets.token_hex(4)
        self._sent_definitions: set[tuple[int, str]] = set()
        """The partition and digest of each definition whose text need not be sent again."""
        self._page_size = _MAX_PAGE_SIZE

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        try:
            return await self._commit(partition, commits)
        except ReplyError as error:
            if error.code != "NODEFINITION":
                raise
            # The server has lost a definition, as it can in a fail-over, and stored nothing.
            self._sent_definitions.clear()
            return await self._commit(partition, commits)

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        keys = self._namespace.keys_of(run)
        page_size = self._page_size
        command = _read_page_command(keys, run, after, page_size)
        [events] = await self._read_pages(keys, [command], page_size)
        return events, len(events) == page_size

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        first_run, _, _ = ranges[0]
        keys = self._namespace.keys_of(first_run)
        page_size = self._page_size

        commands: list[Command] = []
        range_indexes: list[int] = []  # The range that each command reads a page of.
        for index, (run, first, last) in enumerate(ranges):
            for start in range(first, last + 1, page_size):
                end = min(start + page_size - 1, last)
                commands.append(("XRANGE", keys.run(run), start, end))
                range_indexes.append(index)

        pages = await self._read_pages(keys, commands, page_size)
        events_by_range: list[list[StoredEvent]] = [[] for _ in ranges]
        for index, page in zip(range_indexes, pages, strict=True):
            events_by_range[index] += page
        return events_by_range

    async def last(self, run: str) -> StoredEvent | None:
        keys = self._namespace.keys_of(run)
        entries = await self._router.execute(
            keys.prefix, "XREVRANGE", keys.run(run), "+", "-", "COUNT", 1
        )
        events = _parse_events(entries)
        return events[0] if events else None

    async def _commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        keys = self._namespace.keys[partition]
        page_size = self._page_size
        statuses = await self._run_commit_script(partition, commits, page_size)

        # Missed events are read separately, because passing them through Lua would double their
        # cost to the server.
        reads: dict[int, Command] = {}
        for index, status in enumerate(statuses):
            if status in ("behind", "wait"):
                commit = commits[index]
                after = commit.position or await self._position_before_snapshot(commit.run)
                reads[index] = _read_page_command(keys, commit.run, after, page_size)
        missed_events: dict[int, list[StoredEvent]] = {}
        if reads:
            pages = await self._read_pages(keys, list(reads.values()), page_size)
            missed_events = dict(zip(reads, pages, strict=True))

        results = []
        for index, status in enumerate(statuses):
            if status == "stored":
                results.append(_STORED)
            else:
                results.append(CommitResult(CommitStatus(status), missed_events.get(index, ())))
        return results

    async def _run_commit_script(
        self, partition: int, commits: Sequence[Commit], page_size: int
    ) -> list[str]:
        """Send commits to the server, and return the value of a `CommitStatus` for each."""
        namespace = self._namespace
        keys = namespace.keys[partition]

        # A commit with updates waits even if it has no events. It may acknowledge a command whose
        # events were stored by an earlier commit that the replicas never confirmed.
        wait_for_replicas = namespace.settings.min_replicas > 0 and any(
            commit.updates for commit in commits
        )
        step_builder = StepBuilder(
            keys, namespace.now_ms(partition), store_watches=len(namespace.keys) > 1
        )
        batch = CommitBatch(keys, step_builder, commits, wait_for_replicas)
        unsent_definitions = {
            digest: plan.text
            for digest, plan in batch.pinned_plans.items()
            if (partition, digest) not in self._sent_definitions
        }

        arguments = batch.script_arguments(self._writer_id, page_size, unsent_definitions)
        statuses = await namespace.run_script_and_sync_clock(
            "commit", partition, batch.script_keys(), arguments, wait_for_replicas
        )

        if len(self._sent_definitions) > _MAX_REMEMBERED_DEFINITIONS:
            self._sent_definitions.clear()
        for digest in unsent_definitions:
            self._sent_definitions.add((partition, digest))
        return statuses

    async def _position_before_snapshot(self, stream: str) -> int:
        """Return the position after which a new fold begins. Only reactors have snapshots."""
        if not stream.startswith(REACTOR_PREFIX):
            return 0
        keys = self._namespace.keys[0]
        name = stream.removeprefix(REACTOR_PREFIX)
        row = await self._router.execute(keys.prefix, "HGET", keys.reactors, name)
        if not row:
            return 0
        return max(ReactorRow(*decode(row)).snapshot - 1, 0)

    async def _read_pages(
        self, keys: Keys, commands: list[Command], page_size: int
    ) -> list[list[StoredEvent]]:
        """Send XRANGE commands, and adapt the size of later pages to how these went."""
        try:
            replies = await self._router.pipeline(keys.prefix, commands)
        except StoreUnavailableError:
            # The pages may have been too large to arrive before the timeout.
            self._page_size = max(page_size // 8, _MIN_PAGE_SIZE)
            raise
        pages = list(map(_parse_events, replies))
        if any(len(page) == page_size for page in pages):
            self._page_size = _next_page_size(page_size, pages)
        return pages


def _read_page_command(keys: Keys, run: str, after: int, page_size: int) -> Command:
    return ("XRANGE", keys.run(run), after + 1, "+", "COUNT", page_size)


def _next_page_size(page_size: int, pages: list[list[StoredEvent]]) -> int:
    """Return the page size that would hold about `_TARGET_PAGE_BYTES`. It at most doubles."""
    largest_bytes = max(sum(len(event.data) for event in page) for page in pages)
    size_that_fits = page_size * _TARGET_PAGE_BYTES // (largest_bytes + 1)
    next_size = min(size_that_fits, page_size * 2, _MAX_PAGE_SIZE)
    return max(next_size, _MIN_PAGE_SIZE)


def _parse_events(entries: Sequence[Any]) -> list[StoredEvent]:
    """Return the events in a reply to XRANGE.

    An entry of the wrong shape becomes an event with blank fields, which then fails its hash check.
    """
    events = []
    for entry_id, fields in entries:
        position = int(entry_id.partition("-")[0])
        values = fields[1::2] if len(fields) == 2 * _FIELDS_PER_ENTRY else _BLANK_VALUES
        # This runs for every event, and is quicker than the named tuple's own constructor.
        events.append(tuple.__new__(StoredEvent, (position, *values)))
    return events
