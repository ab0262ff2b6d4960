"""What a decision is given: a stream's state, and the means to add events to its next commit."""

from collections.abc import Set
from datetime import datetime

from ...domain.definitions.plan import Plan
from ...domain.runs.arrival import expire_if_overdue, receive
from ...domain.runs.commands import Command
from ...domain.runs.state import FoldedRun
from ...domain.stream import StreamState
from ...projections.run_updates import updates_since
from ...projections.updates import Parking, ProjectionUpdates, wake_message


class UnitOfWork:
    """One round of decisions on one stream. They are stored together, or all made again."""

    __slots__ = (
        "_checkpoints",
        "_holders",
        "_now",
        "_parked",
        "_queues",
        "_timers",
        "actor",
        "begins_work",
        "state",
        "successor_plan",
    )

    def __init__(self, stream: StreamState, now: datetime) -> None:
        self.state: FoldedRun = stream  # type: ignore[assignment]
        """The run's state. For any other kind of stream, use `begin`."""
        self.actor = ""
        self.begins_work = False
        """Whether a worker starts the run or a body, which a paused workflow does not allow."""
        self.successor_plan: Plan | None = None
        """The definition for the run's successor, if it restarts in this unit."""
        self._now = now
        self._queues: list[str] = []
        self._timers: list[str] = []
        self._holders: list[str] = []
        self._parked: dict[str, Parking] = {}
        self._checkpoints: dict[str, str] = {}

    def decide(self, command: Command) -> None:
        """Decide on a command to the run. Later decisions in this unit see its events."""
        receive(self.state, command, self._now, self.actor)

    def expire_if_overdue(self) -> None:
        """Let the run's timeout pass if it is due, as any command would first."""
        expire_if_overdue(self.state, self._now, self.actor)

    def begin(self) -> StreamState:
        """Return the stream's state, ready for commands to its aggregates."""
        self.state.begin(self._now, self.actor)
        return self.state

    def refresh_queue_entry(self, queue: str) -> None:
        """Acknowledge the run's entry in a queue, and add a new one if the run has work there."""
        self._queues.append(queue)

    def park_queue_entry(self, queue: str, parking: Parking) -> None:
        """Leave the run's entry in a queue to the workers that `parking` describes."""
        self._parked[queue] = parking

    def store_checkpoint(self, task: str, text: str) -> None:
        """Keep a task's latest checkpoint, with no event."""
        self._checkpoints[task] = text

    def refresh_timer(self, task: str) -> None:
        """Set or delete the timer of a task, or of the run, even if no event changes it."""
        self._timers.append(task)

    def refresh_holder(self, worker: str) -> None:
        """Record whether a worker has tasks in the run, even if no event changes that."""
        self._holders.append(worker)

    def run_updates(self, previous_queues: Set[str]) -> ProjectionUpdates:
        """Return what must be stored with the run's pending events."""
        state = self.state
        updates = updates_since(state, state.previous, previous_queues)
        updates.begins_work = self.begins_work
        updates.parked = self._parked
        updates.checkpoints = self._checkpoints
        for queue in self._queues:
            updates.offers[queue] = queue in state.queues_with_work()
        for task in self._timers:
            updates.timers[wake_message(state.id, task)] = state.wake_time(task)
        for worker in self._holders:
            updates.holders[worker] = bool(state.running_on(worker))
        return updates
