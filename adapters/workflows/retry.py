"""A retry policy written in Python."""

from collections.abc import Sequence
from typing import Any

from ...domain.backoff import BackoffKind
from ...domain.definitions.retry import RetryPolicy
from ...domain.definitions.validation import field_problems
from ...domain.errors import DefinitionError
from ...domain.times import DurationLike


class Retry(RetryPolicy):
    """How often a task is tried, and how long it waits between attempts.

    `attempts` counts the first. `on` names the error codes or exception classes to retry.
    """

    def __init__(
        self,
        attempts: int = 1,
        *,
        delay: DurationLike = 1.0,
        backoff: BackoffKind = "exponential",
        max_delay: DurationLike = 60.0,
        jitter: bool = True,
        on: str | type[BaseException] | Sequence[str | type[BaseException]] | None = None,
    ) -> None:
        fields: dict[str, Any] = {
            "attempts": attempts,
            "delay": delay,
            "backoff": backoff,
            "max_delay": max_delay,
        }
        fields |= {"jitter": jitter, "on": on}
        if problems := field_problems(RetryPolicy, fields, ("retry",)):
            raise DefinitionError(problems)
        super().__init__(**fields)
