"""Who is told of this process's commits."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...domain.runs.state import FoldedRun
from ...domain.stream import StreamState
from ..logs import logger
from ..ports.event_store import Commit


@dataclass
class CommitObservers:
    """Lists of callbacks, which anybody may add to."""

    on_run_commit: list[Callable[[FoldedRun, Commit], None]] = field(default_factory=list)
    """Called when events of a run have been stored, before their caller is answered."""
    on_commit: list[Callable[[Commit], None]] = field(default_factory=list)
    """Likewise for a stream of any kind."""
    on_latency: list[Callable[[float], None]] = field(default_factory=list)
    """Called with the seconds that each group commit took, retries included."""

    def notify(self, state: StreamState, commit: Commit) -> None:
        """Call the observers of a commit. A failure is only logged: the events are stored."""
        for observer in self.on_commit:
            try:
                observer(commit)
                if commit.successor:
                    observer(commit.successor)
            except Exception as error:
                _log_failure(error)
        if not isinstance(state, FoldedRun):
            return
        for run_observer in self.on_run_commit:
            try:
                run_observer(state, commit)
            except Exception as error:
                _log_failure(error)


def _log_failure(error: Exception) -> None:
    logger().error("an observer of commits failed", exc_info=error)
