"""Who is told of this process's commits."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...domain.runs.state import FoldedRun
from ..logs import logger
from ..ports.event_store import Commit


@dataclass
class CommitObservers:
    """Lists of callbacks, which anybody may add to."""

    on_run_commit: list[Callable[[FoldedRun, Commit], None]] = field(default_factory=list)
    """Called when events of a run have been stored, before their caller is answered."""
    on_latency: list[Callable[[float], None]] = field(default_factory=list)
    """Called with the seconds that each group commit took, retries included."""

    def notify(self, state: FoldedRun, commit: Commit) -> None:
        """Call `on_run_commit`. A failure is only logged, because the events are stored."""
        for observer in self.on_run_commit:
            try:
                observer(state, commit)
            except Exception as error:
                logger().error("an observer of commits failed", exc_info=error)
