"""How often a task is tried, and how long it waits between attempts."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ..backoff import Backoff, BackoffKind
from ..failures import BAD_ARGUMENTS
from ..fields import Count, Duration, Model, Names, lower_case
from ..ids import derive_id
from ..times import MAX_DURATION_SECONDS

STORED_DEFINITION = "stored"
"""The context in which pydantic validates a definition that was read from the store."""

_JITTER = 0.25
_DEFAULT_MAX_DELAY = 60.0
_LONG_DELAY_GROWTH = 10


class RetryPolicy(Model):
    """How often a task is tried, and how long it waits between attempts."""

    attempts: Count = Field(1, description="How many attempts at most, the first included.")
    delay: Duration = Field(1.0, description="The first wait.")
    backoff: Annotated[BackoffKind, BeforeValidator(lower_case)] = Field(
        "exponential", description="How the wait grows."
    )
    max_delay: Duration = Field(
        _DEFAULT_MAX_DELAY,
        description="The longest wait. Default: 60s, or ten times a delay of 60s or more.",
    )
    jitter: bool = Field(True, description="Lengthen each wait by up to a quarter.")
    on: Names | None = Field(None, description="The error codes to retry. Default: all.")

    @field_validator("on", mode="before")
    @classmethod
    def _classes_by_name(cls, codes: Any) -> Any:
        if isinstance(codes, list | tuple):
            return [_name_of(code) for code in codes]
        return _name_of(codes)

    @model_validator(mode="after")
    def _make_room_for_a_long_delay(self, info: ValidationInfo) -> Self:
        # A stored definition without `max_delay` means 60 s, so a larger cap is written into it.
        is_given = "max_delay" in self.model_fields_set or info.context == STORED_DEFINITION
        if not is_given and self.delay >= _DEFAULT_MAX_DELAY:
            longest = min(self.delay * _LONG_DELAY_GROWTH, MAX_DURATION_SECONDS)
            object.__setattr__(self, "max_delay", longest)
        return self


def _name_of(code: Any) -> Any:
    return code.__name__ if isinstance(code, type) else code


def next_wait(
    policy: RetryPolicy, failures: int, code: str, classes: Sequence[str], seed: str
) -> float | None:
    """Return the seconds to wait after that many failed attempts, or None if that was the last.

    Jitter is drawn from `seed`, so a replay decides as the live run did.
    """
    if failures >= policy.attempts or not _is_retried(policy, code, classes):
        return None
    jitter = _JITTER if policy.jitter else 0.0
    backoff = Backoff(policy.backoff, policy.delay, policy.max_delay, jitter)
    draw = int(derive_id(seed, failures)[:8], 16) / 16**8
    return backoff.delay(failures, draw)


def _is_retried(policy: RetryPolicy, code: str, classes: Sequence[str]) -> bool:
    if code == BAD_ARGUMENTS:  # The context is fixed, so the arguments would be the same.
        return False
    if policy.on is None:
        return True
    return code in policy.on or any(name in policy.on for name in classes)
