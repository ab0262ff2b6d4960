"""Which tasks may go next, kept up at the cost of one task's edges an event."""

from collections import OrderedDict, defaultdict

from ..definitions.plan import TaskNode, split_task_name
from ..statuses import TASK_ENDED, TaskStatus
from .folded import COMPENSATIONS, MapProgress
from .joins import DependencyCounts

_ENQUEUED, _RUNNING, _COMPLETED = TaskStatus.ENQUEUED, TaskStatus.RUNNING, TaskStatus.COMPLETED


class Readiness:
    """Tallies each task's dependencies, and lists the tasks that are under way."""

    def __init__(self) -> None:
        self.tallies: defaultdict[str, DependencyCounts] = defaultdict(DependencyCounts)
        # By queue. A plain dict gets slow to take from the front of, once many have been taken.
        self.enqueued: defaultdict[str, OrderedDict[str, None]] = defaultdict(OrderedDict)
        self.running: dict[str, None] = {}
        self.ended = 0
        self.spreads: defaultdict[str, MapProgress] = defaultdict(MapProgress)

    def move(self, name: str, node: TaskNode, old: TaskStatus, new: TaskStatus) -> None:
        """Note a change of status. Moving back undoes it exactly."""
        if old is _ENQUEUED:
            del self.enqueued[node.queue][name]
        elif old is _RUNNING:
            del self.running[name]
        elif old in TASK_ENDED and not node.owner:
            self._count(node, old, -1)
        if new is _ENQUEUED:
            self.enqueued[node.queue][name] = None
        elif new is _RUNNING:
            self.running[name] = None
        elif new in TASK_ENDED and not node.owner:
            self._count(node, new, 1)
        if node.owner:
            self._spread(name, node, old, new)

    def _spread(self, name: str, node: TaskNode, old: TaskStatus, new: TaskStatus) -> None:
        is_element = node.owner and node is node.owner.element
        spread = self.spreads[node.name if is_element else COMPENSATIONS]
        for status, step in ((old, -1), (new, 1)):
            if status in TASK_ENDED:
                spread.ended += step
            elif status is not TaskStatus.PENDING:
                spread.under_way += step
        if old is TaskStatus.PENDING:
            spread.size = max(spread.size, (split_task_name(name)[1] or 0) + 1)

    def _count(self, node: TaskNode, status: TaskStatus, step: int) -> None:
        self.ended += step
        for dependant in node.dependants:
            tally = self.tallies[dependant.name]
            tally.ended += step
            if status is _COMPLETED:
                tally.completed += step
            if node.name in dependant.awaited:
                tally.awaited_ended += step
