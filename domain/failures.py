"""What went wrong in an attempt, and whether to try again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from .fields import Count, Duration, Model, Names, lower_case
from .ids import derive

BAD_ARGUMENTS = "bad_arguments"
BAD_RESULT = "bad_result"
EXIT_STATUS = "exit_status"
GRAPH_FAILED = "graph_failed"
PACKAGE_UNAVAILABLE = "package_unavailable"
SUBWORKFLOW_FAILED = "subworkflow_failed"
SUCCESS_NOT_MET = "success_not_met"
TIMEOUT = "timeout"
UPSTREAM_PENDING = "upstream_pending"
UPSTREAM_SKIPPED = "upstream_skipped"
WORKER_CRASHED = "worker_crashed"

_MOST_JITTER = 0.25
Backoff = Literal["fixed", "linear", "exponential"]


@dataclass(frozen=True, slots=True)
class Error:
    """Why an attempt, a task or a run failed."""

    code: str
    message: str
    traceback: str | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the error as events and `--json` hold it."""
        return {"code": self.code, "message": self.message, "traceback": self.traceback}

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else self.code


class RetryPolicy(Model):
    """How often a task is tried, and how long it waits between attempts."""

    attempts: Count = Field(1, description="How many attempts at most, the first included.")
    delay: Duration = Field(1.0, description="The first wait.")
    backoff: Annotated[Backoff, BeforeValidator(lower_case)] = Field(
        "exponential", description="How the wait grows."
    )
    max_delay: Duration = Field(60.0, description="The longest wait.")
    jitter: bool = Field(True, description="Lengthen each wait by up to a quarter.")
    on: Names | None = Field(None, description="The error codes to retry. Default: all.")

    @field_validator("on", mode="before")
    @classmethod
    def _classes_by_name(cls, codes: Any) -> Any:
        if isinstance(codes, list | tuple):
            return [code.__name__ if isinstance(code, type) else code for code in codes]
        return codes.__name__ if isinstance(codes, type) else codes

    def _covers(self, code: str, classes: Sequence[str]) -> bool:
        if code == BAD_ARGUMENTS:  # The context is fixed, so the arguments would be the same.
            return False
        return self.on is None or code in self.on or any(name in self.on for name in classes)


def next_wait(
    policy: RetryPolicy, failures: int, code: str, classes: Sequence[str], seed: str
) -> float | None:
    """Return the seconds to wait after that many failed attempts, or None if that was the last.

    Jitter is drawn from `seed`, so a replay decides as the live run did.
    """
    if failures >= policy.attempts or not policy._covers(code, classes):
        return None
    growth = {"fixed": 1.0, "linear": failures, "exponential": 2.0 ** min(failures - 1, 100)}
    wait = policy.delay * growth[policy.backoff]
    if policy.jitter:
        wait *= 1 + _MOST_JITTER * int(derive(seed, failures)[:8], 16) / 16**8
    return min(wait, policy.max_delay)
