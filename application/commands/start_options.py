"""The options of a start: what its caller gives, and what middleware adds."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Self

from ...domain.definitions.plan import Plan
from ...domain.definitions.start_policies import check_priority
from ...domain.errors import InputError
from ...domain.headers import Headers, as_headers
from ...domain.ids import check_key
from ...domain.tags import Tags, as_tags
from ...domain.times import format_time, parse_duration, parse_time
from ..code.middleware import Start, around_start, installed

_NO_WRAPPERS = nullcontext()


@dataclass(frozen=True, kw_only=True)
class StartOptions:
    """Valid options. `checked` makes them from what a user gave."""

    key: str | None = None
    tags: Tags | None = None
    headers: Headers | None = None
    priority: int | None = None
    delay: float | None = None
    at: datetime | None = None

    @classmethod
    def checked(
        cls,
        *,
        key: str | None = None,
        tags: object = None,
        priority: object = None,
        delay: object = None,
        at: object = None,
    ) -> "StartOptions":
        """Return the options, or raise `InputError`."""
        check_key(key)
        if delay is not None and at is not None:
            raise InputError('give a start either "delay" or "at", not both.')
        if isinstance(at, datetime) and at.tzinfo is None:
            raise InputError('"at" has no time zone. Use datetime.now(UTC), or .astimezone().')
        return cls(
            key=key,
            tags=None if tags is None else as_tags(tags),
            priority=None if priority is None else check_priority(priority),
            delay=None if delay is None else parse_duration(delay),
            at=None if at is None else parse_time(at),
        )

    def not_before(self, now: datetime) -> str | None:
        """Return when the run may begin, as an event stores it, unless that is at once."""
        time = now + timedelta(seconds=self.delay) if self.delay else self.at
        return format_time(time) if time and time > now else None


class WrappedStart:
    """A block that makes one start inside the middleware, with `options` once that has run."""

    def __init__(self, workflow: Plan | str, input: object, options: StartOptions) -> None:
        name = workflow if isinstance(workflow, str) else workflow.name
        self._start = Start(name, {} if input is None else input, options.key)
        self._options = options
        self._wrappers = around_start(self._start) if installed else _NO_WRAPPERS

    def __enter__(self) -> Self:
        self._wrappers.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self._wrappers.__exit__(*details)

    @property
    def options(self) -> StartOptions:
        """Return the options with the middleware's headers, or raise `InputError`."""
        headers = self._start.headers
        return replace(self._options, headers=as_headers(headers)) if headers else self._options

    def note_run(self, run: str) -> None:
        """Let the middleware see which run the start has given."""
        self._start.run_id = run
