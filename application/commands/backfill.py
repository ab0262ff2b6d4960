"""The command that starts a schedule's runs for times that have passed."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from ...domain.batching import batched
from ...domain.errors import InputError, RefusedError, WakelineError
from ...domain.sources.definition import Work, source_run_id
from ...domain.sources.source import Source
from ...domain.times import format_time, parse_time_or_age
from ...projections.record import JsonRecord
from ..history.runs import AllRuns
from ..queries.sources import SourceQueries
from ..session import StoreSession
from ..sources.factory import SourceFactory
from ..sources.strategies import Periodic
from .source_work import WORK_PER_COMMIT, SourceWorkCommands

_MAX_TICKS = 10_000


@dataclass(frozen=True)
class Backfilled(JsonRecord):
    """What a backfill did."""

    source: str
    ticks: int
    runs: list[str]
    """The runs of the ticks that had none yet. They start as `max_active` allows."""


class BackfillCommands:
    """A tick's run has an id that derives from its time, so no tick runs twice."""

    def __init__(
        self,
        session: StoreSession,
        all_runs: AllRuns,
        factory: SourceFactory,
        work: SourceWorkCommands,
        sources: SourceQueries,
    ) -> None:
        self._session = session
        self._all_runs = all_runs
        self._factory = factory
        self._work = work
        self._sources = sources

    async def backfill(self, name: str, start: object, end: object, actor: str) -> Backfilled:
        """Give a schedule the work of its ticks from `start` to `end`, or to now."""
        await self._session.open(writing=True)
        source = await self._sources.aggregate(name)
        disabled = RefusedError(f'the source "{name}" is disabled. Enable it first.')
        if not source.is_enabled:
            raise disabled
        ticks = {source_run_id(name, one.source_id): one for one in self._ticks(source, start, end)}
        old = await self._session.read(self._all_runs.ever_started, list(ticks))
        runs = [run for run in ticks if run not in old and run not in source.waiting]
        for batch in batched([ticks[run] for run in runs], WORK_PER_COMMIT):
            if not await self._work.offer(source, batch, actor):
                raise disabled
        with suppress(WakelineError):  # The work is stored, so a worker will start it.
            while await self._work.start_waiting(await self._sources.aggregate(name), actor):
                pass
        return Backfilled(name, len(ticks), runs)

    def _ticks(self, source: Source, start: object, end: object) -> list[Work]:
        now = self._session.now()
        first = parse_time_or_age(start, now)
        last = parse_time_or_age(end, now)
        if first > last:
            raise InputError(f"{format_time(first)} is after {format_time(last)}. Swap the times.")
        schedule = self._factory.build(source) if self._factory.type_of(source) else None
        if not isinstance(schedule, Periodic):
            raise InputError(f'"{source.id}" is no cron source, so it has no times to fill in.')
        ticks = list(islice(schedule.work_between(first, min(last, now)), _MAX_TICKS + 1))
        if len(ticks) > _MAX_TICKS:
            raise InputError(f"those times have over {_MAX_TICKS:,} ticks. Backfill them in parts.")
        return ticks
