"""Percentiles of how long runs and their tasks take."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from ...domain.definitions.task_names import split_task_name
from ...domain.events import StoredEvent
from ..record import JsonRecord


@dataclass(frozen=True)
class Percentiles(JsonRecord):
    """The seconds that a workflow's runs took or, with a `task`, that task's attempts."""

    workflow: str
    task: str | None
    samples: int
    p50: float
    p95: float
    p99: float

    @classmethod
    def of(cls, workflow: str, task: str | None, seconds: Sequence[float]) -> "Percentiles":
        """Return the percentiles of one or more durations, by nearest rank."""
        ordered = sorted(seconds)
        ranks = [math.ceil(share * len(ordered)) for share in (0.5, 0.95, 0.99)]
        return cls(workflow, task, len(ordered), *(ordered[rank - 1] for rank in ranks))


def task_percentiles(workflow: str, runs: Iterable[Sequence[StoredEvent]]) -> list[Percentiles]:
    """Return the percentiles of the attempts that completed in some runs, slowest first."""
    seconds: defaultdict[str, list[float]] = defaultdict(list)
    for events in runs:
        started: dict[str, str] = {}
        for event in events:
            if event.type == "task.started":
                started[event.task] = event.time
            elif event.type == "task.completed" and event.task in started:
                took = datetime.fromisoformat(event.time) - datetime.fromisoformat(
                    started[event.task]
                )
                task, index, is_compensation = split_task_name(event.task)
                if not is_compensation:
                    seconds[task if index is None else f"{task}[]"].append(took.total_seconds())
    rows = [Percentiles.of(workflow, task, durations) for task, durations in seconds.items()]
    return sorted(rows, key=lambda row: -row.p95)
