"""The streams of events: one Redis stream for each run, whose entry ids are the positions."""

import secrets
from collections.abc import Iterator, Sequence
from typing import Any

from ...application.concurrency import map_concurrently
from ...application.ports.event_store import (
    MAX_CALL_SIZE,
    MAX_CALL_STREAMS,
    MAX_COMMIT_BYTES,
    Commit,
    CommitResult,
    CommitStatus,
    EventRange,
)
from ...domain.errors import HistoryError
from ...domain.events import StoredEvent
from ...domain.ids import REACTOR_PREFIX, is_shared_stream, is_transient_stream
from ...domain.values import decode
from ...projections.updates import ReactorRow
from .commit_batch import CommitBatch, needs_room
from .errors import (
    ReplyError,
    TransientReplyError,
    damaged_key_error,
    damaged_stream_key_error,
    full_store_error,
)
from .event_reader import FEW_EVENTS, EventReader
from .namespace import RedisNamespace
from .pieces import PieceWriter
from .steps import StepBuilder

_MAX_REMEMBERED_DEFINITIONS = 10_000
_STORED = CommitResult(CommitStatus.STORED)

_Outcome = Any
"""What `lua/commit.lua` says of one commit: a word, or a word and a detail."""


class RedisEventStore:
    """Appends with `lua/commit.lua`, in calls that each keep the server for only a moment."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router
        self._reader = EventReader(namespace)
        self._pieces = PieceWriter(namespace)
        self._writer_id = secrets.token_hex(4)
        self._sent_definitions: set[tuple[int, str]] = set()
        """The partition and digest of each definition whose text need not be sent again."""

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        outcomes: list[_Outcome] = []
        for group in _in_calls(commits):
            outcomes += await self._commit(partition, group)

        results = [_STORED] * len(commits)

        async def explain(index: int) -> None:
            results[index] = await self._result_of(commits[index], outcomes[index])

        # Missed events are read separately, so that the script's reply stays small.
        if outcomes.count("stored") < len(outcomes):
            unstored = [index for index, outcome in enumerate(outcomes) if outcome != "stored"]
            await map_concurrently(explain, unstored)
        return results

    async def wait_for_commit(self, run: str) -> None:
        await self._pieces.wait(run)

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        page = await self._reader.page(run, after)
        while page.is_in_pieces and not page.has_more:
            await self._pieces.wait(run)
            page = await self._reader.page(run, after)
        return page.events, page.has_more

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        return await self._reader.ranges(ranges)

    async def read_small_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        return await self._reader.small_ranges(ranges)

    async def latest_snapshot(self, stream: str) -> int:
        keys = self._namespace.keys_of(stream)
        if stream.startswith(REACTOR_PREFIX):
            name = stream.removeprefix(REACTOR_PREFIX)
            row = await self._router.execute(keys.prefix, "HGET", keys.reactors, name)
            return ReactorRow(*decode(row)).snapshot if row else 0
        if is_shared_stream(stream) and not is_transient_stream(stream):
            return int(
                await self._router.execute(keys.prefix, "HGET", keys.snapshots_of(stream), stream)
                or 0
            )
        return 0

    async def last(self, run: str) -> StoredEvent | None:
        return await self._reader.last(run)

    async def _commit(
        self, partition: int, commits: list[Commit], is_store_full: bool = False
    ) -> list[_Outcome]:
        try:
            return await self._run_script(partition, commits, is_store_full)
        except (ReplyError, TransientReplyError) as error:
            if error.code == "OOM" and not is_store_full:
                return await self._commit(partition, commits, is_store_full=True)
            if error.code != "NODEFINITION":
                raise
        # The server has lost a definition, as it can in a fail-over, and stored nothing.
        self._sent_definitions.clear()
        return await self._run_script(partition, commits, is_store_full)

    async def _run_script(
        self, partition: int, commits: list[Commit], is_store_full: bool
    ) -> list[_Outcome]:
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
        batch = CommitBatch(keys, step_builder, commits, wait_for_replicas, is_store_full)
        unsent_definitions = {
            digest: plan.text
            for digest, plan in batch.pinned_plans.items()
            if (partition, digest) not in self._sent_definitions
        }

        if commits[0].is_large:
            outcomes = [await self._store_in_pieces(batch, commits[0], unsent_definitions)]
        else:
            script_keys = batch.script_keys()
            argument = batch.script_argument(self._writer_id, unsent_definitions, batch.rows)
            del batch  # What lives through a round trip costs the garbage collector dearly.
            outcomes = await namespace.run_script_and_sync_clock(
                "commit", partition, script_keys, [argument], wait_for_replicas, is_store_full
            )

        if len(self._sent_definitions) > _MAX_REMEMBERED_DEFINITIONS:
            self._sent_definitions.clear()
        for digest in unsent_definitions:
            self._sent_definitions.add((partition, digest))
        return outcomes

    async def _store_in_pieces(
        self, batch: CommitBatch, commit: Commit, definitions: dict[str, str]
    ) -> _Outcome:
        if await self._has_last_event(commit):  # It has been sent before.
            await self._pieces.wait(commit.run)
            return "stored"
        outcome = await self._pieces.store(
            batch, commit, self._writer_id, definitions, may_overfill=not needs_room(commit)
        )
        # The stream may share only its first piece with the commit, as with an older import.
        if outcome == "stored" and commit.events and not await self._has_last_event(commit):
            return "diverged"
        return outcome

    async def _has_last_event(self, commit: Commit) -> bool:
        if not commit.events:
            return False
        last = commit.events[-1]
        [stored] = await self._reader.ranges([(commit.run, last.position, last.position)])
        return bool(stored) and stored[0].hash == last.hash

    async def _result_of(self, commit: Commit, outcome: _Outcome) -> CommitResult:
        try:
            match outcome:
                case ["behind" | "wait" as status, missed]:
                    return await self._read_missed(commit, CommitStatus(status), missed)
                case ["damaged_key", key]:
                    return CommitResult(CommitStatus.REFUSED, error=damaged_key_error(key))
                case "full":
                    return CommitResult(CommitStatus.REFUSED, error=full_store_error())
                case "damaged_stream":
                    key = self._namespace.keys_of(commit.run).run(commit.run)
                    raise damaged_stream_key_error(commit.run, key)
        except HistoryError as error:
            return CommitResult(CommitStatus.REFUSED, error=error)
        return CommitResult(CommitStatus(outcome))

    async def _read_missed(self, commit: Commit, status: CommitStatus, missed: int) -> CommitResult:
        if not missed:
            return CommitResult(status)
        after = commit.position or max(await self.latest_snapshot(commit.run) - 1, 0)
        if missed < FEW_EVENTS:
            page = await self._reader.few(commit.run, after + 1)
        else:
            page = await self._reader.page(commit.run, after)
        is_partial = page.has_more or page.is_in_pieces
        return CommitResult(CommitStatus.WAIT if is_partial else status, page.events)


def _in_calls(commits: Sequence[Commit]) -> Iterator[list[Commit]]:
    """Group commits, in order, so that one call can store each group. A large one is alone."""
    group: list[Commit] = []
    size = 0
    data_size = 0
    for commit in commits:
        size += commit.size
        data_size += commit.data_size
        is_full = size > MAX_CALL_SIZE or data_size > MAX_COMMIT_BYTES
        if group and (
            is_full or len(group) == MAX_CALL_STREAMS or commit.is_large or group[0].is_large
        ):
            yield group
            group = []
            size = commit.size
            data_size = commit.data_size
        group.append(commit)
    if group:
        yield group
