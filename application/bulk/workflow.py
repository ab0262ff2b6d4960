"""The built-in workflow that carries out a bulk action.

Its input holds the ids of the runs, in batches. So the action covers what matched when it began,
and its own history says which batches are done.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

from ...domain.definitions.plan import Plan
from ...domain.definitions.workflow import WorkflowDefinition
from ...domain.ids import BULK_WORKFLOW
from ...domain.values import Json, JsonObject
from ...projections.record import JsonRecord
from ..code.bodies import Body
from ..code.context import Context

# Workers know this workflow by its digest. A release that changes it must serve the old one too.
_DEFINITION = {
    "name": BULK_WORKFLOW,
    "description": "Carries out one action on many runs.",
    "output": "report",
    "defaults": {"interruptions": 1000, "logs": "none"},
    "tasks": {
        "act": {
            "call": "wakeline:act",
            "for_each": "batches",
            "max_parallel": 1,
            "retry": {"attempts": 20, "delay": "1s", "max_delay": "1m"},
        },
        "report": {"call": "wakeline:report", "needs": "act"},
    },
}
_MAX_REASONS = 20


@dataclass
class BulkReport(JsonRecord):
    """What a bulk action did. It is the output of its run."""

    action: str
    runs: int
    done: int = 0
    unchanged: int = 0
    """Those of the `done` that had an equal retry, or that followed the definition, already."""
    refused: int = 0
    reasons: dict[str, str] = field(default_factory=dict)
    """Why each of the first 20 was refused, by its id. The batches' results have them all."""
    still_held: list[str] = field(default_factory=list)
    """After an erase: the parents, forks and retries that were not erased, and hold some data."""

    def add(self, done: int, refused: Mapping[str, str], unchanged: int = 0) -> None:
        """Count the outcome of a batch."""
        self.done += done
        self.unchanged += unchanged
        self.refused += len(refused)
        self.reasons |= list(refused.items())[: _MAX_REASONS - len(self.reasons)]


@cache
def bulk_plan() -> Plan:
    """Return the workflow's plan."""
    return Plan(WorkflowDefinition.model_validate(_DEFINITION))


def bulk_bodies(act: Body) -> dict[str, Body]:
    """Return the workflow's bodies, given the one that acts on a batch."""
    return {"act": act, "report": _report}


async def _report(context: Context, max_payload: int) -> Json:
    report = BulkReport(context["action"], context["runs"])
    still_held: set[str] = set()
    batches: Sequence[JsonObject] = context.results["act"].value or []
    for batch in batches:
        report.add(batch["done"], batch["refused"], batch["unchanged"])
        still_held.update(batch.get("still_held", ()))
    if still_held:
        selected = {run for batch in context["batches"] for run in batch["runs"]}
        report.still_held = sorted(still_held - selected)
    return report.to_json()
