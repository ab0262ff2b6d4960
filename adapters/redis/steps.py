"""Turns the consequences of events into the steps that a script applies with them."""

import math
from datetime import datetime

from ...application.ports.maintenance import Tombstone
from ...application.ports.work_queue import queue_name
from ...domain.ids import REACTOR_PREFIX
from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.times import format_time
from ...domain.values import encode
from ...projections.run_state import RunSummary
from ...projections.updates import ProjectionUpdates, ReactorRow
from .keys import Keys

Step = tuple[str | int, ...]

# The process that stores an outbox entry delivers it at once. Workers step in after this long.
OUTBOX_GRACE_MS = 1000
WATCH_MS = 15_000
# A worker that was given up for dead and still starts a task has this long to renew its lease.
_RESTORED_LEASE_MS = 15_000


class DeclaredKeys:
    """The keys of one script call, with the type that each must have."""

    def __init__(self) -> None:
        self.indexes: dict[str, int] = {}
        self.types: list[str] = []

    def __call__(self, key: str, kind: str) -> int:
        """Declare a key, and return its index in KEYS."""
        index = self.indexes.get(key)
        if index is None:
            self.types.append(kind)
            index = self.indexes[key] = len(self.types)
        return index


class StepBuilder:
    """Lists the steps for runs of one partition. Numbers go as text, which Lua leaves alone."""

    def __init__(self, keys: Keys, now: datetime, is_alone: bool = True) -> None:
        self._keys = keys
        self._is_alone = is_alone
        """Whether there is no other partition. A fail-over then loses nothing out of order."""
        self._now = int(now.timestamp() * 1000)
        self.declare = DeclaredKeys()

    def of_updates(self, run: str, workflow: str, changes: ProjectionUpdates) -> list[Step]:
        """Return the steps that bring the queue, leases, agenda and index up to date."""
        keys, declare, steps = self._keys, self.declare, list[Step]()
        for name, is_offered in changes.offers.items():
            queue = declare(keys.queue(queue_name(workflow, name)), "stream")
            step = "offer" if is_offered else "withdraw"
            steps.append((step, queue, declare(keys.offers, "hash"), queue_name(run, name)))
        for worker, holds in changes.holders.items():
            steps.append(("SADD" if holds else "SREM", declare(keys.held(worker), "set"), run))
            if holds:
                expiry = str(self._now + _RESTORED_LEASE_MS)
                steps.append(("ZADD", declare(keys.leases, "zset"), "NX", expiry, worker))
        if changes.timers or changes.outbox:
            steps += self._of_agenda(changes)
        for message, is_kept in () if self._is_alone else changes.watches.items():
            agenda, due = declare(keys.agenda, "zset"), str(self._now + WATCH_MS)
            steps.append(
                ("ZADD", agenda, due, encode(message))
                if is_kept
                else ("ZREM", agenda, encode(message))
            )
        if changes.summary:
            steps += self._of_index(changes.summary, changes.previous_status)
        if changes.interrupts:
            steps.append(("SPUBLISH", keys.interrupt_news, run))
        return steps

    def of_listing(self, stream: str, listing: ReactorRow) -> list[Step]:
        """Return the step that brings a reactor's row up to date."""
        name = stream.removeprefix(REACTOR_PREFIX)
        return [("HSET", self.declare(self._keys.reactors, "hash"), name, encode(listing))]

    def of_restoration(self, run: str, changes: ProjectionUpdates) -> list[Step]:
        """Return the steps that bring a run back, and let the leases of its workers lapse."""
        leases, archived = self.declare(self._keys.leases, "zset"), self._keys.archived
        lapsing = (("ZADD", leases, "NX", "0", worker) for worker in changes.holders)
        return [("HDEL", self.declare(archived, "hash"), run), *lapsing]

    def of_removal(self, summary: RunSummary, tombstone: Tombstone | None) -> list[Step]:
        """Return the steps that take a run out of the store."""
        keys, declare = self._keys, self.declare
        marking = ("HSET", declare(keys.archived, "hash"), summary.id, encode(tombstone))
        return [
            *([marking] if tombstone else []),
            ("DEL", declare(keys.run(summary.id), "stream")),
            ("HDEL", declare(keys.summaries, "hash"), summary.id),
            ("ZREM", declare(keys.ids, "zset"), summary.id),
            *(("ZREM", at, member(summary)) for at in self._listings(summary, summary.status)),
        ]

    def _of_agenda(self, changes: ProjectionUpdates) -> list[Step]:
        agenda, steps = self.declare(self._keys.agenda, "zset"), list[Step]()
        for message, due in changes.timers.items():
            if due:
                steps.append(
                    ("ZADD", agenda, str(math.ceil(due.timestamp() * 1000)), encode(message))
                )
            else:
                steps.append(("ZREM", agenda, encode(message)))
        if earliest := min(filter(None, changes.timers.values()), default=None):
            steps.append(("SPUBLISH", self._keys.timer_news, str(earliest.timestamp())))
        for message in changes.outbox:
            steps.append(("ZADD", agenda, str(self._now + OUTBOX_GRACE_MS), encode(message)))
        return steps

    def _of_index(self, summary: RunSummary, old: RunStatus | None) -> list[Step]:
        keys, declare, row = self._keys, self.declare, member(summary)
        steps: list[Step] = [("HSET", declare(keys.summaries, "hash"), summary.id, row_of(summary))]
        if old:
            steps += [("ZREM", at, row) for at in self._listings(summary, old)]
        else:
            steps.append(("ZADD", declare(keys.ids, "zset"), "0", summary.id))
        steps += [("ZADD", at, "0", row) for at in self._listings(summary, summary.status)]
        if summary.status in RUN_ENDED:
            steps.append(("SPUBLISH", keys.end_news(summary.id), ""))
        return steps

    def _listings(self, summary: RunSummary, status: RunStatus) -> list[int]:
        lists = (self._keys.listing(status), self._keys.listing(status, summary.workflow))
        return [self.declare(key, "zset") for key in lists]


def member(summary: RunSummary) -> str:
    """Return a run's place in a list: text that sorts by time of creation, then by id."""
    return format_time(summary.created_at) + summary.id


def row_of(summary: RunSummary) -> str:
    """Return the stored form of a summary."""
    ended = summary.ended_at and format_time(summary.ended_at)
    created = format_time(summary.created_at)
    return encode((summary.workflow, summary.status, summary.key, summary.parent, created, ended))
