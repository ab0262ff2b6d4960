"""Finds in a run's events the runs that it has started."""

from collections.abc import Iterable, Sequence

from ..domain.definitions.steps import StepKind
from ..domain.events import StoredEvent
from ..domain.runs.run import WorkflowRun
from ..domain.runs.state import FoldedRun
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


def restart_in(last: StoredEvent) -> dict[str, str] | None:
    """Return the successor's `run` and the chain's `first`, if a run's last event restarts it."""
    return decode(last.data).get("restart") if last.type == WorkflowRun.Completed.TOPIC else None


def successor_in(events: Sequence[StoredEvent]) -> list[str]:
    """Return the id of the run that a history has restarted as, if it has."""
    restart = restart_in(events[-1])
    return [restart["run"]] if restart else []


def detached_in(state: FoldedRun) -> list[str]:
    """Return the ids of the runs that steps have started, and that go their own way."""
    tasks = state.tasks.values()
    return [
        one.result for one in tasks if one.call and one.call.kind is StepKind.START and one.result
    ]
