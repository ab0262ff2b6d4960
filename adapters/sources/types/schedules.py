"""The `cron`, `delay` and `manual` sources."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import islice, takewhile
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError
from pydantic import BeforeValidator

from ....application.sources.strategies import SourceContext
from ....domain.fields import Model, lower_case
from ....domain.sources.definition import Work
from ....domain.times import parse_time
from ....domain.wording import quote, suggestion
from ..discovery import validate_settings

# A tick this late does not count as missed: the process was only busy, or being replaced.
_GRACE_PERIOD = timedelta(seconds=10)
_MAX_TICKS_PER_BATCH = 1000
# Long sleeps are split up, because the clock may be set or the machine suspended meanwhile.
_MAX_SLEEP_SECONDS = 30.0

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


class _CronSettings(Model):
    expression: str
    timezone: str = "UTC"
    missed: Annotated[Literal["latest", "all", "skip"], BeforeValidator(lower_case)] = "latest"


class Cron:
    """Fires at each tick of a cron expression. Its cursor is the last tick that was stored."""

    variables = ("fire_time", "cron_expression")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings = validate_settings(_CronSettings, settings)
        self._context = context
        self._zone = _time_zone(self._settings.timezone)
        expression = self._settings.expression
        self._expression = _SHORTHANDS.get(expression.strip().lower(), expression)
        self._handled_until = max(context.since, parse_time(context.cursor or context.since))
        self._check_expression()

    def next_time(self) -> datetime | None:
        """Return the next tick after the current time."""
        return next(self._ticks_after(self._context.now()), None)

    async def next_work(self) -> Sequence[Work]:
        """Wait for a tick, and return work for the ticks that the `missed` setting keeps."""
        await _sleep_until(self._context, next(self._ticks_after(self._handled_until)))
        now = self._context.now()
        start = self._handled_until
        if self._settings.missed != "all":
            start = max(start, now - _GRACE_PERIOD)
        due = list(islice(self._ticks_between(start, now), _MAX_TICKS_PER_BATCH))
        if self._settings.missed == "latest" and not due:
            due = [self._latest_tick(now)]
        self._handled_until = due[-1] if due else now
        return [self._to_work(tick) for tick in due]

    def _check_expression(self) -> None:
        expression = quote(self._settings.expression)
        try:
            next_tick = self.next_time()
        except CronSimError as error:
            hint = "It has five fields, or six with the seconds first."
            raise ValueError(f"{expression} is no cron expression: {error}. {hint}") from None
        if next_tick is None:
            raise ValueError(f"the cron expression {expression} never comes due.")

    def _ticks_after(self, start: datetime) -> Iterator[datetime]:
        # Ticks are compared in UTC. When the clocks go back, the two occurrences of a local time
        # compare as equal, and cronsim can return the one that has already passed.
        previous = start
        for local_tick in CronSim(self._expression, start.astimezone(self._zone)):
            tick = local_tick.astimezone(UTC)
            if tick > previous:
                previous = tick
                yield tick

    def _ticks_between(self, start: datetime, end: datetime) -> Iterator[datetime]:
        """Return the ticks after `start`, up to and including `end`."""
        return takewhile(lambda tick: tick <= end, self._ticks_after(start))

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


def _time_zone(name: str) -> tzinfo:
    """Return the time zone with this name, or raise `ValueError`."""
    if name.upper() == "UTC":
        return UTC
    try:
        return _zone_ignoring_case(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or " Write one such as Europe/Berlin."
        raise ValueError(f"{quote(name)} is no time zone.{hint}") from None


def _zone_ignoring_case(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except KeyError:
        by_lower_case = {zone.lower(): zone for zone in available_timezones()}
        return ZoneInfo(by_lower_case[name.lower()])


async def _sleep_until(context: SourceContext, due: datetime) -> None:
    while (seconds_left := (due - context.now()).total_seconds()) > 0:
        await context.sleep(min(seconds_left, _MAX_SLEEP_SECONDS))


TYPES = {"cron": Cron, "delay": Delay, "manual": Manual}
