"""Erases ended runs: their data goes from both stores, and the fact that they ran remains."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...domain.errors import ErasedError, HistoryError, InputError, NotFoundError, RefusedError
from ...domain.formats import FORMAT_2
from ...domain.retention import Marker, MarkerRule
from ...domain.sources.definition import SOURCES
from ...domain.sources.state import SourcesState
from ...domain.values import decode, escape_surrogates
from ...projections.audit.erasure import Erasure
from ...projections.children import children_started_in, detached_in, successor_in
from ...projections.record import JsonRecord
from ...projections.stream_row import StreamRow, advance, to_microseconds
from ..commit.shared_streams import SharedStreams
from ..history.binding import HistoryBinding
from ..history.removal import RunRemover
from ..history.retainer import Retainer
from ..ports.history import HistoryDatabase
from ..ports.maintenance import Removal
from ..ports.retention import Retention
from ..queries.run_reader import RunReader
from ..queries.search import RunSearch
from ..queries.streams import StreamQueries
from ..session import StoreSession

_MAX_REASON_LENGTH = 1000


@dataclass
class Erased(JsonRecord):
    """What an erase did."""

    runs: list[str] = field(default_factory=list)
    """The runs that were erased, with their children. One that had been before is not listed."""
    forks: list[str] = field(default_factory=list)
    """Their forks, retries, successors and detached runs, and so on. They still hold some data."""
    parents: list[str] = field(default_factory=list)
    """The runs above them, which do too."""


@dataclass
class _Family:
    """Runs with all their descendants."""

    rows: dict[str, StreamRow] = field(default_factory=dict)
    has_source: bool = False
    independent: list[str] = field(default_factory=list)
    """The runs that they have started, and that are not among their descendants."""


class EraseCommands:
    """Erases runs."""

    def __init__(
        self,
        session: StoreSession,
        retention: Retention,
        binding: HistoryBinding,
        retainer: Retainer,
        remover: RunRemover,
        shared: SharedStreams,
        streams: StreamQueries,
        search: RunSearch,
        reader: RunReader,
    ) -> None:
        self._session = session
        self._retention = retention
        self._binding = binding
        self._retainer = retainer
        self._remover = remover
        self._shared = shared
        self._streams = streams
        self._search = search
        self._reader = reader

    async def preview(self, runs: Sequence[str], reason: str) -> list[str]:
        """Return the runs that `erase` would erase, or raise why it would not."""
        checked_reason(reason)
        return list((await self._family_of(runs)).rows)

    async def erase(self, runs: Sequence[str], reason: str, actor: str) -> Erased:
        """Erase ended runs and their descendants. If this is interrupted, run it again."""
        reason = checked_reason(reason)
        family = await self._family_of(runs)
        if not family.rows:
            return Erased()
        await self._session.require_format(FORMAT_2)
        database = await self._retainer.catch_up()
        report = Erased(
            list(family.rows),
            forks=await self._forks_of(database, family),
            parents=await self._ancestors_of(family),
        )
        if database:
            await self._session.write(self._binding.allow_moves)
        snapshot = await self._cut_sources(family, actor) if family.has_source else 0

        now = to_microseconds(self._session.now())
        erasures = []
        removals = []
        # Parents go last, since a second try finds the children through them.
        for row in reversed(family.rows.values()):
            erasure = Erasure.of_row(
                replace(row, erased_at=now, erased_by=actor, erased_reason=reason)
            )
            assert erasure
            marker = Marker(MarkerRule.NEVER) if row.marker else None
            erasures.append(erasure)
            removals.append(Removal(row.summary(), row.head, marker if database else erasure))
        await self._session.write(self._remover.remove_from_redis, database, removals)
        if database:
            await self._session.write(database.remover.erase, erasures, snapshot)
        return report

    async def _family_of(self, roots: Sequence[str]) -> _Family:
        family = _Family()
        runs = list(roots)
        for run in runs:  # The list grows as children are found.
            if run in family.rows:
                continue
            # A child may never have started, or be archived.
            with suppress(ErasedError if run in roots else NotFoundError):
                history = await self._reader.history(run)
                row = family.rows[run] = StreamRow(run)
                advance(row, history.events, {history.plan.digest: history.plan})
                if row.ended_at is None:
                    raise RefusedError(f"run {run} has not ended. Cancel it, or wait for it.")
                family.has_source |= "source" in decode(history.events[0].data).get("cause", {})
                runs += children_started_in(history.events)
                # A parent waits for its child's successors too.
                followers = family.independent if run in roots else runs
                followers += successor_in(history.events)
                if history.plan.is_durable:
                    family.independent += detached_in(history.state)
        for ancestor in await self._ancestors_of(family):
            summary = await self._search.summary(ancestor)
            if summary and not summary.ended_at:
                raise RefusedError(f"run {ancestor} has not ended, and needs its child runs.")
        return family

    async def _ancestors_of(self, family: _Family) -> list[str]:
        ancestors: list[str] = []
        for parent in {row.parent for row in family.rows.values()}:
            while parent and parent not in family.rows and parent not in ancestors:
                summary = await self._search.find_summary(parent)
                if summary:
                    ancestors.append(parent)
                parent = summary.parent if summary else None
        return sorted(ancestors)

    async def _forks_of(self, database: HistoryDatabase | None, family: _Family) -> list[str]:
        """Return the forks of some runs, the forks and children of those, and so on."""
        origins = {} if database else await self._origins_in_redis(family)
        forks: list[str] = []
        latest = set(family.rows)
        while latest:
            if database:
                found = await self._session.read(database.index.forks_of, latest)
            else:
                found = [run for run, origin in origins.items() if origin in latest]
            found += family.independent
            for fork in latest - family.rows.keys():
                with suppress(NotFoundError, HistoryError):
                    events = (await self._reader.history(fork)).events
                    found += children_started_in(events) + successor_in(events)
            latest = set(found) - family.rows.keys() - set(forks)
            forks += sorted(latest)
        return forks

    async def _origins_in_redis(self, family: _Family) -> dict[str, str]:
        oldest = min(row.summary().created_at for row in family.rows.values())
        origins = {}
        async for run in self._search.newest():
            if run.created_at < oldest:
                break
            first = await self._streams.event_at(run.id, 1)
            if first and '"origin"' in first.data and (origin := decode(first.data).get("origin")):
                origins[run.id] = origin["run"]
        return origins

    async def _cut_sources(self, family: _Family, actor: str) -> int:
        """Drop the sources' events from Redis, up to a new snapshot, and return its position."""

        def take_snapshot(state: SourcesState) -> tuple[int, str]:
            for source in state.by_name.values():
                for run in family.rows:  # A start whose process died may still be owed.
                    source.acknowledge_start(run, refusal=None)
            return (state.position, state.head) if state.take_snapshot() else (0, "")

        position, head = await self._shared.change(SOURCES, take_snapshot, actor)
        await self._retainer.catch_up()
        if not position:
            raise RefusedError("the sources have too much work waiting for a snapshot. Try later.")
        await self._session.write(self._retention.cut, SOURCES, position, head)
        return position


def checked_reason(reason: object) -> str:
    """Return the reason for an erase as it is stored, or raise `InputError`."""
    if not (isinstance(reason, str) and reason.strip() and len(reason) <= _MAX_REASON_LENGTH):
        raise InputError(f"an erase needs a reason, of at most {_MAX_REASON_LENGTH:,} characters.")
    return escape_surrogates(reason.strip()).replace("\0", "")
