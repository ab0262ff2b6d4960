"""The streams of events: one for each run, whose entry ids are the positions."""

import secrets
from collections.abc import Sequence
from typing import Any

from pydantic_core import to_json

from ...application.ports import Answer, Commit, Receipt
from ...domain.events import StoredEvent
from .effects import Effects, Step
from .namespace import Namespace
from .wire import ReplyError

_PAGE = 1000
_STORED = Receipt(Answer.STORED)
_MOST_REMEMBERED = 10_000
_VOID = ("",) * 6


class RedisLog:
    """Appends through one script, and reads with XRANGE."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._writer = secrets.token_hex(4)
        self._sent: set[tuple[int, str]] = set()

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[Receipt]:
        try:
            return await self._commit(partition, commits)
        except ReplyError as error:
            if error.code != "NODEFINITION":
                raise
            self._sent.clear()  # The server has forgotten one, as it may in a fail-over.
            return await self._commit(partition, commits)

    async def _commit(self, partition: int, commits: Sequence[Commit]) -> list[Receipt]:
        namespace, keys = self._namespace, self._namespace.keys[partition]
        effects = Effects(keys, namespace.now(partition))
        declare = effects.declare
        declare(keys.archived, "hash")
        declare(keys.definitions, "hash")
        rows, pinned, writes = [], {}, False
        for commit in commits:
            run, events, steps = commit.run, commit.events, list[Step]()
            if commit.plan and commit.consequences:
                steps = effects.of_consequences(run, commit.plan.name, commit.consequences)
            if commit.restores and commit.position:
                steps[:0] = effects.of_restoration(run, commit.position, commit.consequences)
            if events:
                writes = True
                steps += effects.of_events(run, events[0].position, events[-1].position)
                if commit.plan and not commit.position:
                    pinned.update(commit.plan.family())
            stream, turn = declare(keys.run(run), "stream"), declare(keys.turn(run), "string")
            expected = (commit.position, commit.head, commit.wants_turn)
            rows.append((run, stream, turn, *expected, events, steps))
        new = {key: plan.text for key, plan in pinned.items() if (partition, key) not in self._sent}
        # Even a commit with no event may acknowledge a command that an unconfirmed one carried out.
        confirms = writes or any(commit.consequences for commit in commits)
        replicated = confirms and namespace.settings.min_replicas > 0
        batch = {
            "writer": self._writer,
            "mark": replicated and declare(keys.turn("replicas"), "string"),
            "types": declare.types,
            "pinned": list(pinned),
            "definitions": new,
            "commits": rows,
        }
        time, receipts = await namespace.script(
            "commit", partition, list(declare.indexes), [to_json(batch)], replicated
        )
        namespace.set_clock(partition, time)
        if len(self._sent) > _MOST_REMEMBERED:
            self._sent.clear()
        self._sent.update((partition, digest) for digest in new)
        return [_receipt(*receipt) for receipt in receipts]

    async def read(self, run: str, after: int, most: int = _PAGE) -> tuple[list[StoredEvent], bool]:
        keys = self._namespace.keys_of(run)
        entries = await self._namespace.link.call(
            keys.prefix, "XRANGE", keys.run(run), after + 1, "+", "COUNT", most
        )
        return events_in(entries), len(entries) == most


def _receipt(answer: str, entries: Sequence[Any] = ()) -> Receipt:
    return _STORED if answer == "stored" else Receipt(Answer(answer), events_in(entries))


def events_in(entries: Sequence[Any]) -> list[StoredEvent]:
    """Return the events in a reply to XRANGE. An entry of another shape becomes a void event."""
    return [
        StoredEvent(
            int(entry_id.partition("-")[0]), *(fields[1::2] if len(fields) == 12 else _VOID)
        )
        for entry_id, fields in entries
    ]
