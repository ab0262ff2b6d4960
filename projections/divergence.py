"""How a durable function's replay differs from what its run has recorded."""

from dataclasses import dataclass

from ..domain.runs.state import FoldedRun
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class Divergence(JsonRecord):
    """The first place at which a function's code asks for something other than was recorded."""

    step: str
    """The recorded step that the code did not come to."""
    recorded: str
    asked: str
    """What the code did instead."""
    line: str | None = None
    """Where it did that, as `FILE:LINE`."""
    patch: str | None = None
    """The name of a recorded patch, if the code only lacks that."""

    def __str__(self) -> str:
        if self.patch is not None:
            return f'the run has taken the patch "{self.patch}", and the code lacks it'
        place = f" at {self.line}" if self.line else ""
        return f"{self.step} is recorded as {self.recorded}, but the code {self.asked}{place}"


def divergence_of(state: FoldedRun, task: str) -> Divergence | None:
    """Return how a task's latest attempt diverged, if it did."""
    fields = state.tasks[task].setbacks.divergence
    return Divergence(**fields) if fields else None
