"""The start of a run that a source, a reactor, a trigger or a publication still owes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from .values import JsonObject


@dataclass(frozen=True, eq=False, kw_only=True)
class OwedStart(ABC):
    """A run to start. Its id derives from the request, so starting it twice makes one run."""

    stream: str
    """The id of the stream that owes the start."""
    run: str
    workflow: str
    input: JsonObject
    key: str | None
    cause: JsonObject
    requested_at: datetime | None
    """None if it is not known."""
    fallback_workflow: str | None = None
    """The workflow to start if `workflow` is no longer registered."""
    may_debounce: bool = False
    """Whether the start may go into another run, so that none ever has its id."""

    @abstractmethod
    def acknowledge(self, state: Any, refusal: str | None) -> None:
        """Record in the owing stream that the run exists, or why it never will.

        It does nothing if another process has recorded that already.
        """
