"""Keeps the history database up to date and Redis small. There is no leader.

A process takes a partition's turn, and keeps it for as long as it does the work. The turn only
spares the others from reading the same events: every step is safe for two processes at once.
"""

import math
import operator
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import anyio

from ...domain.errors import OldWorkersError, StoreError, StoreUnavailableError
from ...domain.retention import FOREVER
from ...projections.record import JsonRecord
from ..concurrency import map_concurrently
from ..fleet import new_worker_id
from ..logs import logger
from ..ports.feed import Feed, cursor_order
from ..ports.history import CopyConflictError, HistoryDatabase
from ..ports.retention import Retention
from ..session import StoreSession
from .binding import HistoryBinding
from .copier import Copier
from .ended_runs import EndedRuns
from .expiry import Expiry
from .mover import Mover
from .policy import RetentionPolicies
from .reconciler import Reconciler
from .records import RecordCopier

# Fewer rounds make larger batches, which cost less, but the copy may lag only about a second.
_ROUND_SECONDS = 0.5
_MIN_PAUSE_SECONDS = 0.05
_WAITING_PAUSE_SECONDS = 1.0
_HOUSEKEEPING_SECONDS = 5.0
_WARNING_INTERVAL_SECONDS = 60.0
_SHARE_SECONDS = 2.0


@dataclass(frozen=True)
class Retained(JsonRecord):
    """What this process has done."""

    copied: int
    """How many events it has copied to the history database."""
    moved: int
    """How many runs have left Redis for the database."""
    expired: int
    """How many runs it has deleted, because their `history` was over."""
    freed_keys: int
    """How many markers it has deleted."""
    held_back: str | None = None
    """Why nothing may leave Redis yet, if that is so."""


@dataclass
class PartitionParts:
    """What works on one partition. Without a database there is neither copier nor mover."""

    ended_runs: EndedRuns
    copier: Copier | None = None
    mover: Mover | None = None
    moved_at: float = field(default=-math.inf, init=False)
    housekeeping_at: float = field(default=-math.inf, init=False)


class Retainer:
    """Copies, moves and expires."""

    def __init__(
        self,
        session: StoreSession,
        feed: Feed,
        retention: Retention,
        binding: HistoryBinding,
        policies: RetentionPolicies,
        reconciler: Reconciler,
        records: RecordCopier,
        expiry: Expiry,
        new_parts: Callable[[int], PartitionParts],
    ) -> None:
        self._session = session
        self._feed = feed
        self._retention = retention
        self._binding = binding
        self._policies = policies
        self._reconciler = reconciler
        self._records = records
        self._expiry = expiry
        self._new_parts = new_parts
        self._parts: dict[int, PartitionParts] = {}
        self._id = new_worker_id()
        self._turns: set[int] = set()
        self._failed_at = -math.inf
        self._warned_at = -math.inf
        self._held_back: str | None = None

    async def run(self) -> None:
        """Do this process's share until cancelled. No failure ends it."""
        await self._session.open(writing=True)
        await map_concurrently(self._run_partition, self._session.partitions)

    async def check(self) -> None:
        """Raise if the settings would never let this process copy. An outage is no such case."""
        await self._session.open(writing=True)
        with suppress(StoreUnavailableError):
            if await self._binding.is_in_use():
                await self._binding.for_copying(0)

    async def finish_share(self) -> None:
        """Do what is due now, for at most a moment, and leave the turns to others."""
        has_failed_lately = time.monotonic() - self._failed_at < _WARNING_INTERVAL_SECONDS
        if self._binding.configured and not has_failed_lately:
            with anyio.move_on_after(_SHARE_SECONDS) as share:
                await map_concurrently(self._finish_partition, self._session.partitions)
            if share.cancelled_caught:
                self._failed_at = time.monotonic()
        with anyio.move_on_after(_WAITING_PAUSE_SECONDS):
            await map_concurrently(self._end_turn, list(self._turns))

    async def run_once(self) -> Retained:
        """Do all that is due, whoever has the turns."""
        await self._session.open(writing=True)
        before = self._totals()
        self._held_back = None
        if database := await self.catch_up():
            for partition in self._session.partitions:
                await self._session.write(self._move, partition, True)
        for partition in self._session.partitions:
            await self._session.write(self._keep_house, database, partition, True)
        copied, moved, expired, freed_keys = map(operator.sub, self._totals(), before)
        return Retained(copied, moved, expired, freed_keys, self._held_back)

    async def catch_up(self) -> HistoryDatabase | None:
        """Copy all that Redis has now, and return the database. Return None if there is none."""
        await self._session.open(writing=True)
        if not await self._session.read(self._binding.is_in_use):
            return None
        for partition in self._session.partitions:
            await self._session.write(self._catch_up_fully, partition)
        return self._binding.configured

    async def adopt(self) -> None:
        """Make this process's database the namespace's, or have it go on with none."""
        await self._session.write(self._binding.adopt)
        self._parts.clear()
        self._records.forget()

    async def _run_partition(self, partition: int) -> None:
        pause = _ROUND_SECONDS
        while True:
            await anyio.sleep(pause)
            pause = await self._try_round(partition)

    async def _finish_partition(self, partition: int) -> None:
        while await self._try_round(partition) == 0:
            pass

    async def _try_round(self, partition: int) -> float:
        """Do a round, and return how long to wait before the next."""
        try:
            if self._binding.configured is None:
                return await self._round_without_database(partition)
            if await self._take_turn(partition):
                return await self._round(partition)
        except CopyConflictError:
            return _ROUND_SECONDS
        except Exception as error:  # A worker must go on, whatever becomes of its copy.
            self._note_failure(error)
            await self._end_turn(partition)  # Another process may fare better.
            if not isinstance(error, StoreUnavailableError):
                return _HOUSEKEEPING_SECONDS
        return _WAITING_PAUSE_SECONDS

    async def _round(self, partition: int) -> float:
        began = time.monotonic()
        parts = self._parts_of(partition)
        database, link = await self._binding.for_copying(partition)
        copier = self._copier(partition)
        copied_before = copier.copied_events
        has_more = await copier.copy_batch(link)
        if not has_more:
            await self._reconcile_if_needed(database, partition, keeps_turn=True)
        is_idle = copier.copied_events == copied_before
        if not is_idle or time.monotonic() - parts.moved_at >= _WAITING_PAUSE_SECONDS:
            await self._move(partition, is_thorough=False)
        if time.monotonic() - parts.housekeeping_at >= _HOUSEKEEPING_SECONDS:
            await self._keep_house(database, partition, is_thorough=False)
            # The database may have been put back to an earlier state, which no write has shown.
            await copier.progress(is_fresh=True)
        self._failed_at = -math.inf
        if has_more:
            return 0
        return max(_ROUND_SECONDS - (time.monotonic() - began), _MIN_PAUSE_SECONDS)

    async def _round_without_database(self, partition: int) -> float:
        policy = await self._policies.current()
        has_work = (
            math.isfinite(await self._expiry.shortest_history(policy)) or policy.keys != FOREVER
        )
        if has_work and not await self._binding.is_in_use() and await self._take_turn(partition):
            await self._keep_house(None, partition, is_thorough=False)
        return _HOUSEKEEPING_SECONDS

    async def _catch_up_fully(self, partition: int) -> None:
        while True:
            with suppress(CopyConflictError):
                database, _ = await self._binding.for_copying(partition)
                await self._copier(partition).progress(is_fresh=True)
                await self._copy_until_now(partition)
                await self._reconcile_if_needed(database, partition, keeps_turn=False)
                return

    async def _copy_until_now(self, partition: int) -> None:
        copier = self._copier(partition)
        newest = await self._feed.newest(partition, 1)
        while True:
            _, link = await self._binding.for_copying(partition)
            with suppress(CopyConflictError):
                if not await copier.copy_batch(link):
                    return
                reached = (await copier.progress()).cursor
                if newest and cursor_order(reached) >= cursor_order(newest[0].cursor):
                    return

    async def _reconcile_if_needed(
        self, database: HistoryDatabase, partition: int, keeps_turn: bool
    ) -> None:
        copier = self._copier(partition)
        if not (await copier.progress()).unreconciled_since:
            return

        async def keep_up() -> None:
            await self._copy_until_now(partition)
            if keeps_turn:  # It may take long, and Redis must not fill meanwhile.
                await self._take_turn(partition)
                await self._move(partition, is_thorough=False)

        await self._records.copy(database, partition)
        if not (await self._retention.link(partition)).moved_until:
            await self._records.copy_tombstones(database, partition)
        await self._reconciler.reconcile(database, copier, keep_up)

    async def _move(self, partition: int, is_thorough: bool) -> None:
        parts = self._parts_of(partition)
        assert parts.mover
        _, link = await self._binding.for_copying(partition)
        with self._unless_old_workers():
            await parts.mover.move(link, await self._policies.current(), is_thorough)
        parts.moved_at = time.monotonic()

    async def _keep_house(
        self, database: HistoryDatabase | None, partition: int, is_thorough: bool
    ) -> None:
        parts = self._parts_of(partition)
        policy = await self._policies.current()
        if database is None:
            with self._unless_old_workers():
                await self._expiry.expire_in_redis(partition, parts.ended_runs, policy, is_thorough)
        else:
            await self._records.copy(database, partition)
            if partition == 0:
                await self._expiry.expire_in_database(database, policy, is_thorough)
        await self._expiry.expire_markers(partition, policy, is_thorough)
        parts.housekeeping_at = time.monotonic()

    @contextmanager
    def _unless_old_workers(self) -> Iterator[None]:
        try:
            yield
        except OldWorkersError:
            self._held_back = "a live worker reads only format 1. Upgrade wakeline on every worker."

    async def _take_turn(self, partition: int) -> bool:
        has_turn = await self._retention.take_turn(partition, self._id)
        if has_turn:
            self._turns.add(partition)
        elif partition in self._turns:
            self._turns.discard(partition)
            self._records.forget()
        return has_turn

    async def _end_turn(self, partition: int) -> None:
        if partition in self._turns:
            self._turns.discard(partition)
            with suppress(StoreError):
                await self._retention.end_turn(partition, self._id)

    def _note_failure(self, error: Exception) -> None:
        self._failed_at = time.monotonic()
        if self._failed_at - self._warned_at < _WARNING_INTERVAL_SECONDS:
            return
        self._warned_at = self._failed_at
        if isinstance(error, StoreError):
            logger().warning("the history is not being copied", cause=str(error))
        else:
            logger().error("the history is not being copied", exc_info=error)

    def _parts_of(self, partition: int) -> PartitionParts:
        if partition not in self._parts:
            self._parts[partition] = self._new_parts(partition)
        return self._parts[partition]

    def _copier(self, partition: int) -> Copier:
        copier = self._parts_of(partition).copier
        assert copier
        return copier

    def _totals(self) -> tuple[int, int, int, int]:
        parts = self._parts.values()
        return (
            sum(one.copier.copied_events for one in parts if one.copier),
            sum(one.mover.moved_runs for one in parts if one.mover),
            self._expiry.expired_runs,
            self._expiry.expired_markers,
        )
