"""A workflow that is ready to run."""

from dataclasses import dataclass, field

from ...application.code.bodies import Body, Callback
from ...domain.definitions.plan import Plan
from ..bodies.readers import Readers


@dataclass(eq=False)
class AssembledWorkflow:
    """A valid workflow, with the code of its tasks. It implements `WorkflowCode`."""

    plan: Plan
    bodies: dict[str, Body]
    callbacks: dict[tuple[str, str], Callback]
    invokes: dict[str, str]
    warnings: list[str]
    readers: Readers
    children: list["AssembledWorkflow"]
    """The workflows that it includes directly."""
    depth: int
    """How many levels of child workflows it includes."""
    origin: object = field(repr=False)
    """Tells two workflows with the same name apart. See `WorkflowSpec.origin`."""
