"""Stores a commit that is too large for one short script, as a series of small ones.

1. All pieces but the first are staged in a hash, where they would expire.
2. The first piece is an ordinary commit, and may lose a conflict. If it is stored, so is the intent
   to store the rest: the hash stays, and the stream's next-writer key holds a token that names the
   next piece.
3. Each piece passes the token on. No other commit to the stream is taken until the last has.

So the commit is stored whole or not at all. If its writer dies, whoever next wants the stream
finishes it, and a message in the outbox makes sure that somebody does. Workers of format 1 take the
token for another writer's turn, and wait.
"""

import secrets
import time
from collections.abc import Iterator, Sequence
from typing import Any

import anyio

from ...application.ports.event_store import MAX_COMMIT_BYTES, Commit
from ...domain.batching import batched
from ...domain.errors import HistoryError
from ...domain.events import StoredEvent
from ...domain.values import decode, encode
from ...projections.updates import OutboxMessage
from .commit_batch import CommitBatch, CommitRow, feed_pointer
from .errors import TransientReplyError, damaged_key_error
from .namespace import RedisNamespace
from .steps import Step

_TOKEN_PREFIX = "pieces:"  # `lua/common.lua` has the same text.
_PIECE_SIZE = 1000  # Events, or steps.
_KEYS_FIELD = "keys"
_STAGED_TTL_MS = 10 * 60 * 1000
_POLL_SECONDS = 0.05
_STALLED_SECONDS = 1.0
_REMINDER_MS = 5000
# After the last of many pieces, only an urgent writer may append for a moment. A cancel that has
# been waiting all that time then comes before the tasks that the commit has enqueued.
_MIN_PIECES_FOR_HAND_OVER = 25
_HAND_OVER_MS = str(int(4 * _POLL_SECONDS * 1000))


class PieceWriter:
    """Begins large commits, and finishes those of any process."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def store(
        self,
        batch: CommitBatch,
        commit: Commit,
        writer: str,
        definitions: dict[str, str],
        may_overfill: bool,
    ) -> Any:
        """Store a batch of one commit, and return the script's outcome for it.

        Unless it `may_overfill` the server, it begins only if there is room to stage it.
        """
        if batch.rows[0].lacks_room:
            return "full"
        namespace = self._namespace
        partition = namespace.partition_of(commit.run)
        series = secrets.token_hex(8)
        pieces_key = batch.keys.pieces(commit.run, series)
        first, *rest = _chain(batch, commit, series, namespace.now_ms(partition))
        script_keys = batch.script_keys()

        async def stage(field: str | int, text: str | bytes) -> None:
            arguments = (field, text, _STAGED_TTL_MS)
            try:
                await namespace.run_script(
                    "stage_piece", partition, [pieces_key], arguments, allow_oom=may_overfill
                )
            except TransientReplyError as error:
                if error.code == "OOM":
                    await self._router.execute(batch.keys.prefix, "UNLINK", pieces_key)
                raise

        await stage(_KEYS_FIELD, encode(script_keys))
        for number, piece in enumerate(rest, 1):
            token = _token(series, number)
            await stage(number, batch.script_argument(token, {}, [piece]))
        staged = {"key_index": batch.step_keys.add(pieces_key, "hash"), "fields": len(rest) + 1}
        argument = batch.script_argument(writer, definitions, [first], staged_pieces=staged)
        [outcome] = await namespace.run_script_and_sync_clock(
            "commit", partition, script_keys, [argument], batch.wait_for_replicas, allow_oom=True
        )
        if outcome == "stored":
            await self._finish(commit.run)
        await self._router.execute(batch.keys.prefix, "UNLINK", pieces_key)
        return outcome

    async def wait(self, run: str) -> None:
        """Return once no commit to a stream is partly stored. Finish one that has stalled."""
        token = await self._next_token(run)
        changed_at = time.monotonic()
        while token and time.monotonic() - changed_at < _STALLED_SECONDS:
            await anyio.sleep(_POLL_SECONDS)
            previous = token
            token = await self._next_token(run)
            if token != previous:
                changed_at = time.monotonic()
        if token:
            await self._finish(run)

    async def _finish(self, run: str) -> None:
        """Store the remaining pieces. Several processes may, since each piece is taken once."""
        partition = self._namespace.partition_of(run)
        keys = self._namespace.keys[partition]
        lost_token = None
        while token := await self._next_token(run):
            series, number = token.removeprefix(_TOKEN_PREFIX).split(":")
            script_keys, piece = await self._router.execute(
                keys.prefix, "HMGET", keys.pieces(run, series), _KEYS_FIELD, number
            )
            if piece is None and token != lost_token:
                lost_token = token  # Most likely another process has just stored it.
                continue
            outcome = "lost"
            if piece is not None:
                [outcome] = await self._namespace.run_script_and_sync_clock(
                    "commit", partition, decode(script_keys), [piece], True, allow_oom=True
                )
            if outcome[0] == "damaged_key":
                raise damaged_key_error(outcome[1])
            if outcome not in ("stored", "in_pieces"):
                raise HistoryError(f"the history of {run} is damaged: a commit is cut short.")

    async def _next_token(self, run: str) -> str | None:
        keys = self._namespace.keys_of(run)
        [writer] = await self._router.execute(keys.prefix, "MGET", keys.next_writer(run))
        return writer if writer and writer.startswith(_TOKEN_PREFIX) else None


def _token(series: str, number: int) -> str:
    return f"{_TOKEN_PREFIX}{series}:{number}"


def _chain(batch: CommitBatch, commit: Commit, series: str, now_ms: int) -> list[CommitRow]:
    """Split a batch's one row into pieces, each with the steps that pass the token on."""
    run = commit.run
    next_writer = batch.step_keys.add(batch.keys.next_writer(run), "any")
    staged = batch.step_keys.add(batch.keys.pieces(run, series), "hash")
    outbox = batch.step_keys.add(batch.keys.outbox, "zset")
    reminder = encode(OutboxMessage("wake", run, position=commit.position + 1))

    pieces = _split(batch.rows[0], is_announced_whole=commit.announced_from is not None)
    beginning: list[Step] = [("PERSIST", staged)]
    ending: list[Step] = [("UNLINK", staged)]
    if commit.plan:
        beginning.append(("ZADD", outbox, str(now_ms + _REMINDER_MS), reminder))
        ending.append(("ZREM", outbox, reminder))
    if len(pieces) >= _MIN_PIECES_FOR_HAND_OVER:
        ending.append(("SET", next_writer, "hand-over", "PX", _HAND_OVER_MS))

    chained = []
    for number, piece in enumerate(pieces):
        steps = list(piece.steps)
        steps += [("HDEL", staged, str(number))] if number else beginning
        is_last = number == len(pieces) - 1
        steps += ending if is_last else [("SET", next_writer, _token(series, number + 1))]
        chained.append(piece._replace(steps=steps))
    return chained


def _split(row: CommitRow, is_announced_whole: bool) -> list[CommitRow]:
    """Return the events in pieces, and then the steps, so that nothing comes before its cause."""
    pieces = []
    piece = row._replace(events=(), steps=(), feed_pointer=False)
    for events in _event_groups(row.events):
        pointer = not is_announced_whole and feed_pointer(row.run, events)
        pieces.append(piece._replace(events=events, feed_pointer=pointer))
        piece = piece._replace(position=events[-1].position, head=events[-1].hash, reserve_ms=False)
    for steps in batched(row.steps, _PIECE_SIZE):
        pieces.append(piece._replace(steps=steps, reserve_ms=False))
    if is_announced_whole:
        pieces[-1] = pieces[-1]._replace(feed_pointer=row.feed_pointer)
    return pieces


def _event_groups(events: Sequence[StoredEvent]) -> Iterator[list[StoredEvent]]:
    group: list[StoredEvent] = []
    size = 0
    for event in events:
        size += len(event.data)
        if group and (len(group) == _PIECE_SIZE or size > MAX_COMMIT_BYTES):
            yield group
            group = []
            size = len(event.data)
        group.append(event)
    if group:
        yield group
