"""The `cron`, `delay` and `manual` sources."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice, takewhile
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ....application.logs import logger
from ....application.sources.strategies import SourceContext
from ....domain.fields import Model, lower_case
from ....domain.sources.definition import Work
from ....domain.times import MAX_CLOCK_SKEW, format_time, parse_time
from ....domain.wording import quote
from ..discovery import validate_settings
from ..schedule import Schedule

# A tick this late does not count as missed: the process was only busy, or being replaced.
_GRACE_PERIOD = timedelta(seconds=10)
_MAX_TICKS_PER_BATCH = 1000
# Long sleeps are split up, because the clock may be set or the machine suspended meanwhile.
_MAX_SLEEP_SECONDS = 30.0


class _CronSettings(Model):
    expression: str
    timezone: str | None = None
    missed: Annotated[Literal["latest", "all", "skip"], BeforeValidator(lower_case)] = "latest"


class Cron:
    """Fires at each tick of a cron expression. Its cursor is the last tick that was stored."""

    variables = ("fire_time", "cron_expression")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings = validate_settings(_CronSettings, settings)
        self._context = context
        self._schedule = Schedule(self._settings.expression, self._settings.timezone)
        self._handled_until = max(context.since, parse_time(context.cursor or context.since))
        if self.next_time() is None:
            raise ValueError(
                f"the cron expression {quote(self._settings.expression)} never comes due."
            )

    def next_time(self) -> datetime | None:
        """Return the next tick after the current time."""
        return next(self._schedule.ticks_after(self._context.now()), None)

    def upcoming_ticks(self) -> Iterator[datetime]:
        """Yield the ticks after the current time, in the schedule's own time zone."""
        for tick in self._schedule.ticks_after(self._context.now()):
            yield tick.astimezone(self._schedule.zone)

    async def next_work(self) -> Sequence[Work]:
        """Wait for a tick, and return work for the ticks that the `missed` setting keeps."""
        now = await self._wait_for_tick()
        start = self._handled_until
        if self._settings.missed != "all":
            start = max(start, now - _GRACE_PERIOD)
        due = list(islice(self._ticks_between(start, now), _MAX_TICKS_PER_BATCH))
        if self._settings.missed == "latest" and not due:
            due = [self._latest_tick(now)]
        self._handled_until = due[-1] if due else now
        return [self._to_work(tick) for tick in due]

    def work_between(self, start: datetime, end: datetime) -> Iterator[Work]:
        """Yield the work of the ticks from `start` to `end`. It leaves the cursor where it is."""
        for tick in self._ticks_between(start - timedelta.resolution, end):
            yield replace(self._to_work(tick), cursor=None)

    async def _wait_for_tick(self) -> datetime:
        """Wait until a tick is due, and return the time by then."""
        due = next(self._schedule.ticks_after(self._handled_until))
        while (now := self._context.now()) < due:
            if self._handled_until - now > MAX_CLOCK_SKEW:
                self._go_back_to(now)
                due = next(self._schedule.ticks_after(now))
            await self._context.sleep(min((due - now).total_seconds(), _MAX_SLEEP_SECONDS))
        return now

    def _go_back_to(self, now: datetime) -> None:
        # A tick that comes round again starts nothing, since its run is keyed by its time.
        logger().warning(
            "the clock was set back",
            source=self._context.name,
            had_reached=format_time(self._handled_until),
            continues_from=format_time(now),
        )
        self._handled_until = now

    def _ticks_between(self, start: datetime, end: datetime) -> Iterator[datetime]:
        """Return the ticks after `start`, up to and including `end`."""
        return takewhile(lambda tick: tick <= end, self._schedule.ticks_after(start))

    def _latest_tick(self, now: datetime) -> datetime:
        """Return the last tick up to `now`, searching a window that doubles until it has one."""
        window = _GRACE_PERIOD
        while True:
            ticks = list(self._ticks_between(now - window, now))
            if ticks:
                return ticks[-1]
            window *= 2

    def _to_work(self, tick: datetime) -> Work:
        time = tick.isoformat()
        expression = self._settings.expression
        metadata = {"fire_time": time, "cron_expression": expression}
        return Work(f"cron:{time}", f"Cron trigger: {expression}", metadata=metadata, cursor=time)


class _DelaySettings(Model):
    run_at: str


class Delay:
    """Fires once at a given time, or as soon as possible after it."""

    variables = ("run_at",)

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._due = parse_time(validate_settings(_DelaySettings, settings).run_at)
        self._context = context

    def next_time(self) -> datetime:
        """Return the time at which the source fires."""
        return self._due

    async def next_work(self) -> Sequence[Work]:
        """Wait until the time, and return the source's only work, which also disables it."""
        await _sleep_until(self._context, self._due)
        name = self._context.name
        time = self._due.isoformat()
        metadata = {"run_at": time, "workflow_id": name}
        return [Work(f"delay:{name}", f"Delay trigger: {time}", metadata=metadata, is_last=True)]


class Manual:
    """Never fires by itself, and has no settings."""

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        validate_settings(Model, settings)


async def _sleep_until(context: SourceContext, due: datetime) -> None:
    while (seconds_left := (due - context.now()).total_seconds()) > 0:
        await context.sleep(min(seconds_left, _MAX_SLEEP_SECONDS))


TYPES = {"cron": Cron, "delay": Delay, "manual": Manual}
