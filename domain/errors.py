"""Every error that reaches a caller, grouped by what the caller would do about it.

WakelineError
├── InputError             correct the request
│   ├── DefinitionError
│   ├── StatementError
│   └── NotFoundError
│       └── ArchivedError
│           └── ErasedError
├── RefusedError           the request is valid, but does not apply to this run
│   ├── ConcurrencyLimitError
│   ├── DeniedError
│   ├── KeyTakenError
│   └── PositionConflictError
├── HistoryError           recorded events are damaged
├── StoreError             the store cannot be used as it is set up
│   ├── MissingHistoryError
│   ├── OldWorkersError
│   └── StoreUnavailableError  try again later
├── ClosedError
├── WaitTimeoutError
├── RunFailedError         a run has no result, because it failed or was cancelled
└── TaskError              raised by a task's body, to choose its error code
    └── StepError          raised in a durable function, by a step that has failed
"""

from collections.abc import Iterable
from dataclasses import dataclass

from .failures import Error
from .wording import quote

Place = tuple[str | int, ...]
"""The keys and indexes that lead to a value inside a document."""

# A `StatementError` shows this much of a long line, and at most this much of it up to the error.
_EXCERPT_WIDTH = 100
_EXCERPT_LEAD = 60


class WakelineError(Exception):
    """The base class of all wakeline's errors."""


class InputError(WakelineError, ValueError):
    """An argument, option or file is not valid. Nothing was stored."""


@dataclass(frozen=True)
class Problem:
    """One mistake in a definition, and its location."""

    message: str
    place: Place = ()
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        location = ":".join(str(part) for part in (self.file, self.line) if part)
        return f"{location}: {self.message}" if location else self.message


class DefinitionError(InputError):
    """A workflow is not valid. `problems` lists everything that is wrong with it."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class StatementError(InputError):
    """A ruki statement or trigger is not valid. `line` and `column` count from 1."""

    def __init__(self, text: str, at: int, cause: str, subject: str = "") -> None:
        super().__init__(text, at, cause, subject)
        line_start = text.rfind("\n", 0, at) + 1
        self.line = text.count("\n", 0, at) + 1
        self.column = at - line_start + 1

    def __str__(self) -> str:
        text, _, cause, subject = self.args
        if not cause.endswith((".", "?", "…")):
            cause += "."
        if not text.strip():
            return f"{subject}: {cause}" if subject else str(cause)
        location = f"line {self.line}, column {self.column}"
        if subject:
            location = f"{subject}, {location}"
        return f"{location}: {cause}\n{self._excerpt(text)}"

    def _excerpt(self, text: str) -> str:
        """Return the line that has the error, and below it a caret that points at the column."""
        line = text.split("\n")[self.line - 1].replace("\t", " ")
        start = max(0, self.column - _EXCERPT_LEAD)
        excerpt = line[start : start + _EXCERPT_WIDTH].rstrip()
        padding = " " * (self.column - 1 - start)
        return f"  {excerpt}\n  {padding}^"


class NotFoundError(InputError, LookupError):
    """No run, task or workflow has that name."""


class ArchivedError(NotFoundError):
    """The run has been moved out of the store, into an archive."""


class ErasedError(ArchivedError):
    """The run's data has been erased."""


class RefusedError(WakelineError):
    """A command does not apply to the run in its current state. Nothing was stored."""


class ConcurrencyLimitError(RefusedError):
    """A workflow has as many runs as its `concurrency` allows, and rejects further starts."""


class DeniedError(RefusedError):
    """Triggers have refused a command to a run. `messages` are their denials."""

    def __init__(self, messages: list[str]) -> None:
        super().__init__(messages)
        self.messages = messages

    def __str__(self) -> str:
        return f"denied: {'; '.join(self.messages)}"


class KeyTakenError(RefusedError):
    """A start key was used again with a different input."""

    def __init__(self, key: str, run: str) -> None:
        super().__init__(key, run)

    def __str__(self) -> str:
        key, run = self.args
        return (
            f"the key {quote(key)} already started run {run}, with another input. "
            "Repeat that input, or choose a new key."
        )


class PositionConflictError(RefusedError):
    """The run is no longer at the position that the command was meant for."""

    def __init__(self, run: str, position: int, expected: int) -> None:
        super().__init__(run, position, expected)

    def __str__(self) -> str:
        run, position, expected = self.args
        return f"run {run} is at position {position}, not {expected}. Look at it again."


class HistoryError(WakelineError):
    """Recorded events are damaged, incomplete or in an impossible order."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position
        """The first bad position, or 0 if no single event is at fault."""


class StoreError(WakelineError):
    """The store cannot be used as it is set up."""


class StoreUnavailableError(StoreError):
    """The store is unreachable or is refusing writes for now."""


class MissingHistoryError(StoreError):
    """Something needs the namespace's history database, and this process has another, or none."""


class OldWorkersError(StoreError):
    """Something needs a newer format than a live worker can read."""

    def __str__(self) -> str:
        return (
            "this needs format 2 of the store, and a live worker reads only format 1. "
            "Nothing was stored. Upgrade wakeline on every worker first."
        )


class ClosedError(WakelineError):
    """The client has been closed."""

    def __str__(self) -> str:
        return "this client has been closed. Connect again."


class WaitTimeoutError(WakelineError, TimeoutError):
    """Waiting for a run timed out before the run ended. The run continues."""


class RunFailedError(WakelineError):
    """A run has failed or been cancelled, and so has no result. `error` says why."""

    def __init__(self, run_id: str, error: Error) -> None:
        super().__init__(run_id, error)
        self.run_id = run_id
        self.error = error

    def __str__(self) -> str:
        return f"run {self.run_id} did not complete: {self.error}"


class TaskError(WakelineError):
    """Raise this to fail an attempt with a code that `retry.on` and other tasks can test."""

    def __init__(self, code: str, message: str = "") -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}" if self.message else str(self.code)


class Refuse(RefusedError, TaskError):  # noqa: N818  # A command raises it, as a verb.
    """An entity has refused a command, and is unchanged. It has a `code` and a `message`."""


class StepError(TaskError):
    """A step has failed, after all its attempts. `code` and `message` are those of its error."""

    def __init__(self, code: str, message: str = "", step: str = "") -> None:
        super().__init__(code, message)
        self.step = step
        """The name of its task, such as `charge[0]`."""
