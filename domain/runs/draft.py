"""A run that is being decided on."""

from datetime import datetime
from typing import Any

from ..aggregate import Lifecycle
from ..definitions.plan import split_task_name
from ..stream import Drafting
from .commands import Command
from .decision import decide
from .state import FoldedRun
from .task import Task


class Draft(Drafting, FoldedRun):
    """A run's fold that takes new events, and can give them back."""

    def __init__(self, run_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(run_id, audit_key)
        self._own = self.run

    def decide(self, command: Command, now: datetime, actor: str) -> None:
        """Add the events that follow from a command, or raise `RefusedError` and add none."""
        self.begin(now, actor)
        decide(self, command)

    def _undone(self, aggregate: Lifecycle, status: Any) -> None:
        if type(aggregate) is Task:
            node = self.plan.nodes[aggregate.id]
            self.readiness.move(aggregate.id, node, status, aggregate.status)
            declared, index, compensates = split_task_name(aggregate.id)
            if not compensates:
                vars(self).pop("compensable", None)
            if spread := self.readiness.spreads.get(declared):
                spread.cursor = (spread.cursor[0], min(spread.cursor[1], index or 0))
            if "contexts" in vars(self):
                self.contexts.forget(aggregate.id)
        elif aggregate.status is None:
            vars(self).pop("contexts", None)
