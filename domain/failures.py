"""The built-in error codes, and the record of why an attempt, a task or a run failed."""

from dataclasses import dataclass
from typing import Any

BAD_ARGUMENTS = "bad_arguments"
BAD_RESULT = "bad_result"
EXIT_STATUS = "exit_status"
GRAPH_FAILED = "graph_failed"
ISOLATION_FAILED = "isolation_failed"
LIMIT_DEADLOCK = "limit_deadlock"
PACKAGE_UNAVAILABLE = "package_unavailable"
PROCESS_CRASHED = "process_crashed"
SUBWORKFLOW_FAILED = "subworkflow_failed"
SUCCESS_NOT_MET = "success_not_met"
TIMEOUT = "timeout"
TOO_MANY_STEPS = "too_many_steps"
UPSTREAM_PENDING = "upstream_pending"
UPSTREAM_SKIPPED = "upstream_skipped"
WORKER_CRASHED = "worker_crashed"

WORKER_STOPPED = "worker_stopped"
"""Is among the classes of a `worker_crashed` failure if the worker stopped in good order."""


@dataclass(frozen=True, slots=True)
class Error:
    """Why an attempt, a task or a run failed."""

    code: str
    message: str
    traceback: str | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the error as it appears in events and in `--json` output."""
        return {"code": self.code, "message": self.message, "traceback": self.traceback}

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else self.code


def is_built_in(error: Error, *codes: str) -> bool:
    """Return whether wakeline itself gave one of these codes. A body's error has a traceback."""
    return error.code in codes and error.traceback is None
