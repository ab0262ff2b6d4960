"""The public `Retry` class."""

from collections.abc import Sequence
from typing import Any

from ...domain.backoff import BackoffKind
from ...domain.definitions.retry import RetryPolicy
from ...domain.definitions.validation import field_problems
from ...domain.errors import DefinitionError
from ...domain.times import DurationLike


class Retry(RetryPolicy):
    """How many times a task is tried, and how long it waits between attempts.

    `attempts` includes the first attempt. `on` names the error codes or exception classes to retry.
    `max_delay` is 60 seconds by default, or ten times a `delay` of 60 seconds or more.
    """

    def __init__(
        self,
        attempts: int = 1,
        *,
        delay: DurationLike = 1.0,
        backoff: BackoffKind = "exponential",
        max_delay: DurationLike | None = None,
        jitter: bool = True,
        on: str | type[BaseException] | Sequence[str | type[BaseException]] | None = None,
    ) -> None:
        fields: dict[str, Any] = {
            "attempts": attempts,
            "delay": delay,
            "backoff": backoff,
            "jitter": jitter,
            "on": on,
        }
        if max_delay is not None:
            fields["max_delay"] = max_delay
        # Validate first, so that the user gets our messages rather than pydantic's.
        problems = field_problems(RetryPolicy, fields, ("retry",))
        if problems:
            raise DefinitionError(problems)
        super().__init__(**fields)
