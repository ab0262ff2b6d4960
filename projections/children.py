"""Finds a run's child runs in its events."""

from collections.abc import Iterable

from ..domain.events import StoredEvent
from ..domain.runs.task import Task
from ..domain.values import decode


def children_started_in(events: Iterable[StoredEvent]) -> list[str]:
    """Return the ids of the child runs that some events start."""
    children = []
    for event in events:
        # Searching the text first saves decoding every start.
        may_have_child = event.type == Task.Started.TOPIC and '"child"' in event.data
        if may_have_child and (child := decode(event.data).get("child")):
            children.append(child)
    return children
