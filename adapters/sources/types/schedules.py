"""`cron`, `delay` and `manual`."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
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
from ..discovery import checked

# A tick that is no later than this was not missed: a process was only busy, or being replaced.
_GRACE = timedelta(seconds=10)
_MOST_TICKS = 1000
_LONGEST_SLEEP = 30.0  # The clock may be set, or the machine suspended.


_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except KeyError:
        return ZoneInfo({one.lower(): one for one in available_timezones()}[name.lower()])


async def _sleep_until(context: SourceContext, due: datetime) -> None:
    while (left := (due - context.now()).total_seconds()) > 0:
        await context.sleep(min(left, _LONGEST_SLEEP))


class _CronSettings(Model):
    expression: str
    timezone: str = "UTC"
    missed: Annotated[Literal["latest", "all", "skip"], BeforeValidator(lower_case)] = "latest"


class Cron:
    """Fires at each tick of an expression. Its cursor is the last tick that was stored."""

    variables = ("fire_time", "cron_expression")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings, self._context = checked(_CronSettings, settings), context
        name, expression = self._settings.timezone, self._settings.expression
        try:
            self._zone = UTC if name.upper() == "UTC" else _zone(name)
        except (KeyError, ValueError, OSError):
            hint = suggestion(name, available_timezones()) or " Write one such as Europe/Berlin."
            raise ValueError(f"{quote(name)} is no time zone.{hint}") from None
        self._expression = _SHORTHANDS.get(expression.strip().lower(), expression)
        self._last = max(context.since, parse_time(context.cursor or context.since))
        try:
            if not self.next_time():
                raise ValueError(f"the cron expression {quote(expression)} never comes due.")
        except CronSimError as error:
            forms = "It has five fields, or six with the seconds first."
            raise ValueError(
                f"{quote(expression)} is no cron expression: {error}. {forms}"
            ) from None

    def next_time(self) -> datetime | None:
        """Return the first tick from now on."""
        return next(self._ticks(self._context.now()), None)

    async def next_work(self) -> Sequence[Work]:
        """Wait for a tick, and return those that are due as the policy for missed ones says."""
        await _sleep_until(self._context, next(self._ticks(self._last)))
        now, policy = self._context.now(), self._settings.missed
        start = self._last if policy == "all" else max(self._last, now - _GRACE)
        due = list(islice(takewhile(lambda tick: tick <= now, self._ticks(start)), _MOST_TICKS))
        if policy == "latest" and not due:
            due = [self._latest(now)]
        self._last = due[-1] if due else now
        return list(map(self._work, due))

    def _ticks(self, after: datetime) -> Iterator[datetime]:
        # In UTC, since the two halves of a doubled hour compare as equal in their own zone.
        for local in CronSim(self._expression, after.astimezone(self._zone)):
            if (tick := local.astimezone(UTC)) > after:
                yield (after := tick)

    def _latest(self, now: datetime) -> datetime:
        """Return the last tick by now, looking further and further back."""
        span = _GRACE
        while not (due := list(takewhile(lambda tick: tick <= now, self._ticks(now - span)))):
            span *= 2
        return due[-1]

    def _work(self, tick: datetime) -> Work:
        time, expression = tick.isoformat(), self._settings.expression
        metadata = {"fire_time": time, "cron_expression": expression}
        return Work(f"cron:{time}", f"Cron trigger: {expression}", metadata=metadata, cursor=time)


class _DelaySettings(Model):
    run_at: str


class Delay:
    """Fires once, late if need be."""

    variables = ("run_at",)

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._due, self._context = parse_time(checked(_DelaySettings, settings).run_at), context

    def next_time(self) -> datetime:
        """Return its time."""
        return self._due

    async def next_work(self) -> Sequence[Work]:
        """Wait for its time, and return the work that disables it."""
        await _sleep_until(self._context, self._due)
        name, time = self._context.name, self._due.isoformat()
        metadata = {"run_at": time, "workflow_id": name}
        return [Work(f"delay:{name}", f"Delay trigger: {time}", metadata=metadata, is_last=True)]


class Manual:
    """Never fires by itself."""

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        checked(Model, settings)


TYPES = {"cron": Cron, "delay": Delay, "manual": Manual}
