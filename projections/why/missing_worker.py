"""What the live workers lack, so that none can take a run's work."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...domain.definitions.plan import Plan
from ...domain.wording import listing

_MAX_LISTED_TASKS = 4


class MissingWorker(NamedTuple):
    """With no field set, no live worker has the workflow, or its queue, at all."""

    lacks_definition: bool = False
    """The definition is pinned, and the live workers have others."""
    tasks: Sequence[str] = ()
    """The tasks that no live worker has code for."""
    is_paused: bool = False
    """The workflow is paused, so no worker may."""

    def describe(self, plan: Plan, queues: Iterable[str]) -> str:
        """Return a clause that says so. `queues` are those in which the work waits."""
        if self.is_paused:
            return f'the workflow "{plan.name}" is paused'
        if self.lacks_definition:
            return f"no live worker serves {plan.label}, which is pinned"
        if self.tasks:
            noun = "task" if len(self.tasks) == 1 else "tasks"
            tasks = listing((f'"{task}"' for task in self.tasks), _MAX_LISTED_TASKS)
            return f"no live worker has the {noun} {tasks} of {plan.label}"
        clause = f'no live worker serves the workflow "{plan.name}"'
        if named := [f'"{queue}"' for queue in sorted(queues) if queue]:
            clause += f" with the queue {listing(named)}"
        return clause

    def next_command(self, plan: Plan) -> str | None:
        """Return what would help, unless that is to start a worker."""
        return f"wakeline workflows resume {plan.name}" if self.is_paused else None
