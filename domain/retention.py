"""How long runs are kept, and what a run leaves behind in Redis."""

import math
from base64 import b64encode
from datetime import timedelta
from enum import StrEnum
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, PlainValidator, WithJsonSchema

from .errors import InputError
from .fields import Model, lower_case
from .times import parse_duration

FOREVER: Literal["forever"] = "forever"

OUTBOX_MARKER_SECONDS = 24 * 3600
"""How long a marker stops a start that is delivered again."""

LATE_DELIVERY = timedelta(seconds=OUTBOX_MARKER_SECONDS) - timedelta(hours=1)
"""A start that has been owed for this long may have outlived its run's marker."""

_INPUT_DIGEST_LENGTH = 5


def _parse_period(value: object) -> float | Literal["forever"]:
    if lower_case(value) == FOREVER:
        return FOREVER
    try:
        return parse_duration(value)
    except InputError as error:
        raise InputError(f"{error}, or forever") from None


Period = Annotated[
    float | Literal["forever"],
    PlainValidator(_parse_period),
    WithJsonSchema({"type": ["number", "string"]}),
]
"""Seconds, or `forever`."""


def seconds_in(period: Period) -> float:
    """Return a period's length, which is infinite for `forever`."""
    return math.inf if isinstance(period, str) else period


class RetentionPolicy(Model):
    """A namespace's `retention`. Each period begins when a run ends."""

    hot: Period = 60.0
    history: Period = FOREVER
    keys: Period = FOREVER


class WorkflowRetention(Model):
    """A workflow's own `retention`. What it leaves out is the namespace's."""

    history: Period | None = Field(None, description="How long an ended run is kept.")
    keys: Period | None = Field(None, description="How long an ended run's start key stays taken.")


class MarkerRule(StrEnum):
    """When a marker expires. The values are stored."""

    NEVER = "n"
    AT_ITS_TIME = "t"
    AFTER_KEYS = "k"
    """Once the namespace's `keys` has passed since its time."""
    AFTER_KEYS_AND_A_DAY = "d"
    """Likewise, but not within a day of its time."""


class Marker(NamedTuple):
    """What a run leaves in Redis so that its start is not made again."""

    rule: MarkerRule
    time: int = 0
    """In seconds since the epoch."""
    input: str = ""
    """What `input_digest` gives for the run's input, if the run has a start key."""

    @property
    def text(self) -> str:
        """Return the stored form. With 14 characters, an entry of Redis stays under 100 bytes."""
        return f"{self.rule}{self.time:08x}{self.input}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read the stored form, or raise `ValueError`."""
        return cls(MarkerRule(text[:1]), int(text[1:9], 16), text[9:])

    def delayed(self, seconds: float) -> Self:
        """Return the marker with a later time."""
        return self._replace(time=min(self.time + math.ceil(seconds), 0xFFFFFFFF))

    def has_expired(self, policy: RetentionPolicy, now: float) -> bool:
        """Return whether the start may be made again, at a time in seconds since the epoch."""
        match self.rule:
            case MarkerRule.AT_ITS_TIME:
                return now >= self.time
            case MarkerRule.AFTER_KEYS:
                return now >= self.time + seconds_in(policy.keys)
            case MarkerRule.AFTER_KEYS_AND_A_DAY:
                return now >= self.time + max(seconds_in(policy.keys), OUTBOX_MARKER_SECONDS)
        return False


def input_digest(fingerprint: str) -> str:
    """Return as much of an input's fingerprint as a marker holds: 30 bits."""
    return b64encode(bytes.fromhex(fingerprint[:8])).decode()[:_INPUT_DIGEST_LENGTH]
