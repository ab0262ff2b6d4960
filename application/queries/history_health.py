"""How the history database is doing, and how long Redis's memory will last."""

import math
from typing import Literal

from ...domain.errors import MissingHistoryError, StoreError
from ...domain.retention import FOREVER, Period, RetentionPolicy
from ...domain.times import format_duration
from ...domain.wording import count, listing, quote
from ..concurrency import map_concurrently
from ..fleet import Fleet
from ..history.binding import HistoryBinding, unfinished_restore_error
from ..history.policy import RetentionPolicies
from ..ports.feed import Feed, Subscriber, cursor_order
from ..ports.health import Finding
from ..ports.history import HistoryDatabase
from ..ports.leases import Leases
from ..ports.retention import COPIER, Retention
from ..session import StoreSession
from .search import RunSearch

_LATE_SECONDS = 30.0
_SLOW_SUBSCRIBER_SECONDS = 600.0
_SOON_SECONDS = 30 * 24 * 3600
_RUNS_TO_ESTIMATE_FROM = 1000
_MIN_RUNS_TO_ESTIMATE_FROM = 100
_BYTES_PER_MARKER = 100
_NOTABLE_SHARE_OF_MARKERS = 0.1


class HistoryHealth:
    """Answers `doctor` and the metrics."""

    def __init__(
        self,
        session: StoreSession,
        feed: Feed,
        leases: Leases,
        retention: Retention,
        binding: HistoryBinding,
        policies: RetentionPolicies,
        search: RunSearch,
    ) -> None:
        self._session = session
        self._feed = feed
        self._leases = leases
        self._retention = retention
        self._binding = binding
        self._policies = policies
        self._search = search

    async def lag(self) -> float | None:
        """Return for how many seconds the oldest commit has waited to be copied, if any is to be.

        It asks only Redis, so it answers while the database is down.
        """
        if not await self._session.read(self._binding.is_in_use):
            return None

        async def lag_of(partition: int) -> float:
            link = await self._session.read(self._retention.link, partition)
            return await self._seconds_behind(partition, link.copied)

        return max(await map_concurrently(lag_of, self._session.partitions))

    async def findings(self) -> list[Finding]:
        """Check the database, and what keeps runs and markers in Redis."""
        policy = await self._policies.current()
        lag = await self.lag()
        if lag is None:
            findings = [await self._check_growth(policy)]
        else:
            findings = await self._check_database(lag, policy)
        findings += await self._check_subscribers(policy, has_database=lag is not None)
        return findings + await self._check_markers(policy)

    async def _check_database(self, lag: float, policy: RetentionPolicy) -> list[Finding]:
        behind = f"the copy is {format_duration(lag)} behind" if lag else "the copy is up to date"
        try:
            database = await self._usable_database()
            set_aside = await database.reader.set_aside_counts() if database else (0, 0)
        except StoreError as error:
            level: Literal["warning", "problem"]
            level = "warning" if isinstance(error, MissingHistoryError) else "problem"
            detail = "the database cannot be used" + (f"; {behind}" if lag else "")
            return [Finding("history", level, detail, str(error))]

        periods = ", ".join(f"{name} {_describe(period)}" for name, period in policy)
        findings = [Finding("history", "ok", f"{behind}; {periods}")]
        if lag > _LATE_SECONDS:
            cure = (
                'Start a worker with WAKELINE_HISTORY_URL, or "wakeline retain", and see its log.'
            )
            findings = [Finding("history", "warning", behind, cure)]
        events, streams = set_aside
        if events:
            lost = f"{count(events, 'event')} of {count(streams, 'stream')}"
            detail = f"Redis lost {lost}, as in a fail-over"
            cure = "They are set aside in the database. WAKELINE_MIN_REPLICAS prevents such losses."
            findings.append(Finding("set aside", "warning", detail, cure))
        if Fleet(await self._session.read(self._leases.members)).has_old_workers:
            detail = "nothing leaves Redis while a worker of format 1 is live"
            findings.append(Finding("retention", "warning", detail, "Upgrade wakeline everywhere."))
        return findings

    async def _usable_database(self) -> HistoryDatabase | None:
        """Return the namespace's database, or None if that has yet to be filled."""
        links = await map_concurrently(self._retention.link, self._session.partitions)
        for partition, link in enumerate(links):
            if link.restoring:
                raise unfinished_restore_error()
            if link.database is None:
                await self._binding.require_not_emptied(partition)
        return await self._binding.bound() if links[0].database else None

    async def _check_growth(self, policy: RetentionPolicy) -> Finding:
        if policy.history != FOREVER:
            detail = f"no database; ended runs are deleted after {_describe(policy.history)}"
            return Finding("history", "ok", detail)
        detail = "no database, so every run stays in Redis"
        seconds = await self._seconds_until_full()
        if math.isinf(seconds):
            return Finding("history", "ok", detail)
        when = (
            count(round(seconds / 86400), "day")
            if seconds > 2 * 86400
            else format_duration(seconds)
        )
        detail += f", which at the recent rate will be full in about {when}"
        if seconds > _SOON_SECONDS:
            return Finding("history", "ok", detail)
        cure = 'Set WAKELINE_HISTORY_URL or retention.history, or run "wakeline archive".'
        return Finding("history", "warning", detail, cure)

    async def _seconds_until_full(self) -> float:
        recent = [run async for run in self._search.newest(limit=_RUNS_TO_ESTIMATE_FROM)]
        if len(recent) < _MIN_RUNS_TO_ESTIMATE_FROM:
            return math.inf
        span = (self._session.now() - recent[-1].created_at).total_seconds()
        runs = max(sum((await self._search.counts()).values()), len(recent))
        # Each server grows by the same share of what it holds.
        seconds_to_double = max(span, 1) * runs / len(recent)
        servers = await map_concurrently(self._retention.server_state, self._session.partitions)
        rooms = [
            max((server.max_bytes or server.machine_bytes) / server.used_bytes - 1, 0)
            for server in servers
            if server.used_bytes > 0 and (server.max_bytes or server.machine_bytes)
        ]
        return seconds_to_double * min(rooms, default=math.inf)

    async def _check_subscribers(
        self, policy: RetentionPolicy, has_database: bool
    ) -> list[Finding]:
        def is_in_the_way(subscriber: Subscriber) -> bool:
            keeps_runs_in_redis = has_database and not subscriber.has_database
            return subscriber.name != COPIER and (keeps_runs_in_redis or policy.history != FOREVER)

        names = set()
        for partition in self._session.partitions:
            subscribers = await self._session.read(self._feed.subscribers, partition)
            for subscriber in filter(is_in_the_way, subscribers):
                behind = await self._seconds_behind(partition, subscriber.cursor)
                if behind > _SLOW_SUBSCRIBER_SECONDS:
                    names.add(quote(subscriber.name))
        if not names:
            return []
        detail = f"runs are kept past their time for {listing(sorted(names))}"
        cure = 'Run them, with WAKELINE_HISTORY_URL, or use "wakeline unsubscribe NAME".'
        return [Finding("subscribers", "warning", detail, cure)]

    async def _check_markers(self, policy: RetentionPolicy) -> list[Finding]:
        partitions = self._session.partitions
        markers = sum(await map_concurrently(self._retention.count_tombstones, partitions))
        server = await self._retention.server_state(0)
        limit = server.max_bytes or server.machine_bytes
        size = markers * _BYTES_PER_MARKER
        if not limit or size < limit * _NOTABLE_SHARE_OF_MARKERS:
            return []
        detail = f"{count(markers, 'marker')} of start keys take about {size / 2**20:,.1f} MiB"
        cure = f"Shorten retention.keys in workflow.yaml. It is {_describe(policy.keys)}."
        return [Finding("start keys", "warning", detail, cure)]

    async def _seconds_behind(self, partition: int, cursor: str) -> float:
        """Return the age of the first entry after a cursor, as far as Redis can tell."""
        horizon = await self._session.read(self._feed.horizon, partition)
        entries = await self._session.read(self._feed.since, partition, cursor, 2)
        unread = [entry.cursor for entry in entries if entry.cursor != cursor]
        if cursor_order(cursor) < cursor_order(horizon):
            unread = [cursor]
        if not unread:
            return 0
        milliseconds, _ = cursor_order(unread[0])
        return max(self._session.now(partition).timestamp() - milliseconds / 1000, 0)


def _describe(period: Period) -> str:
    return period if isinstance(period, str) else format_duration(period)
