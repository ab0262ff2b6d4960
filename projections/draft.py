"""A fold that is being decided on: it takes new events, and can give them back."""

from datetime import datetime
from typing import Any

from ..domain.commands import Command
from ..domain.decision import decide
from ..domain.events import StoredEvent, covered_text, link
from ..domain.lifecycle import Lifecycle, Transition
from ..domain.task import Task
from ..domain.times import format_time
from ..domain.values import encode
from .fold import Fold

Snapshot = dict[str, Any]


class Draft(Fold):
    """A fold with `events` that are not stored yet.

    They are either confirmed or undone. Undoing costs what they touched, so a conflict in a
    large run does not mean folding it again.
    """

    now: datetime

    def __init__(self, run_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(run_id)
        self.events: list[StoredEvent] = []
        self.size = 0
        """How many characters of data they hold."""
        self.before: dict[Lifecycle, Snapshot] = {}
        """How each aggregate that the new events touched stood before them."""
        self._audit_key = audit_key
        self._base = (self.position, self.head, self.time)
        self._actor = self._time_text = ""

    @property
    def base(self) -> tuple[int, str]:
        """Return the position and hash that the new events follow."""
        return self._base[:2] if self.events else (self.position, self.head)

    def decide(self, command: Command, now: datetime, actor: str) -> None:
        """Add the events that follow from a command, or raise `RefusedError` and add none."""
        if not self.events:
            self._base = (self.position, self.head, self.time)
        # Time never runs backwards within a stream, whatever the clocks of its writers say.
        self.now = self.time if self.time and self.time > now else now
        self._time_text, self._actor = format_time(self.now), actor
        decide(self, command)

    def record(self, aggregate: Lifecycle, kind: type[Transition], **data: Any) -> None:
        """Add an event at the next position. Data that is None is left out."""
        if aggregate not in self.before:
            self.before[aggregate] = vars(aggregate).copy()
        if None in data.values():
            data = {key: value for key, value in data.items() if value is not None}
        name = aggregate.id if type(aggregate) is Task else ""
        text = encode(data) if data else "{}"
        self.size += len(text)
        self.happen(kind, name, self.now, data)
        position, time, actor = self.position, self._time_text, self._actor
        covered = covered_text(self.id, position, time, kind.type, name, actor, text)
        self.head = link(self.head, covered, self._audit_key)
        self.events.append(StoredEvent(position, time, kind.type, name, actor, text, self.head))

    def confirm(self) -> list[StoredEvent]:
        """Accept the new events as stored, and return them."""
        events, self.events, self.before, self.size = self.events, [], {}, 0
        return events

    def undo(self) -> None:
        """Return to how the run stood before the new events."""
        for aggregate, snapshot in self.before.items():
            new = aggregate.status
            vars(aggregate).clear()
            vars(aggregate).update(snapshot)
            if type(aggregate) is Task:
                self.readiness.move(self.plan.nodes[aggregate.id], new, aggregate.status)
                if "contexts" in vars(self):
                    self.contexts.forget(aggregate.id)
        if self.events:
            self.position, self.head, self.time = self._base
        if not self.position:
            vars(self).pop("contexts", None)
        self.confirm()
