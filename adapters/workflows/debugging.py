"""Finds today's code for a task of a recorded run."""

from collections.abc import Iterable

from ...domain.errors import NotFoundError
from ...domain.runs.state import FoldedRun
from ..bodies.debugging import DebugCall
from .assembly import with_descendants
from .loading import assemble_workflow
from .workflow import WorkflowLike


def debug_call(
    state: FoldedRun, task: str, workflows: Iterable[WorkflowLike], pdb: bool
) -> DebugCall:
    """Return the call of a task's function in these workflows, with the arguments that it had."""
    code = with_descendants(map(assemble_workflow, workflows))
    if state.plan.name not in code:
        raise NotFoundError(f'the run is of the workflow "{state.plan.name}", which is not there.')
    return DebugCall(state, task, code[state.plan.name], pdb)
