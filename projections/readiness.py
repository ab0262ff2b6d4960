"""Which tasks may go next, kept up at the cost of one task's edges an event."""

from collections import OrderedDict, defaultdict

from ..domain.joins import Tally
from ..domain.plan import Node
from ..domain.statuses import TASK_ENDED, TaskStatus

_ENQUEUED, _RUNNING, _COMPLETED = TaskStatus.ENQUEUED, TaskStatus.RUNNING, TaskStatus.COMPLETED


class Readiness:
    """Tallies each task's dependencies, and lists the tasks that are under way."""

    def __init__(self) -> None:
        self.tallies: defaultdict[str, Tally] = defaultdict(Tally)
        # A plain dict gets slow to take from the front of, once many have been taken.
        self.enqueued: OrderedDict[str, None] = OrderedDict()
        self.running: dict[str, None] = {}
        self.ended = 0

    def move(self, node: Node, old: TaskStatus, new: TaskStatus) -> None:
        """Note a change of status. Moving back undoes it exactly."""
        if old is _ENQUEUED:
            del self.enqueued[node.name]
        elif old is _RUNNING:
            del self.running[node.name]
        elif old in TASK_ENDED:
            self._count(node, old, -1)
        if new is _ENQUEUED:
            self.enqueued[node.name] = None
        elif new is _RUNNING:
            self.running[node.name] = None
        elif new in TASK_ENDED:
            self._count(node, new, 1)

    def _count(self, node: Node, status: TaskStatus, step: int) -> None:
        self.ended += step
        for dependant in node.dependants:
            tally = self.tallies[dependant.name]
            tally.ended += step
            if status is _COMPLETED:
                tally.completed += step
            if node.name in dependant.awaited:
                tally.awaited_ended += step
