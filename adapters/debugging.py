"""Finds today's code for a recorded run, to debug a task or to try the code on the run."""

import shlex
from collections.abc import Iterable
from functools import partial

from ..application.code.bodies import Body, WorkflowCode
from ..application.code.graphs import GraphBody
from ..domain.errors import InputError, NotFoundError
from ..domain.runs.state import FoldedRun
from ..domain.statuses import TaskStatus
from ..domain.wording import listing
from ..projections.replay.what_if import CheckCode
from ..projections.task_detail import has_context
from .bodies.debugging import DebugCall
from .bodies.functions import FunctionBody
from .durable.replaying import DebugReplay, find_divergence
from .durable.step_spec import find_step
from .workflows.assembly import with_descendants
from .workflows.loading import assemble_workflow
from .workflows.workflow import WorkflowLike


def debug_call(
    state: FoldedRun, task: str | None, workflows: Iterable[WorkflowLike], pdb: bool
) -> DebugCall | DebugReplay:
    """Return the call of a task's function in these workflows, with the arguments that it had.

    With no `task`, it is that of the run's only one, or of its only durable function.
    """
    code = with_descendants(map(assemble_workflow, workflows))
    if state.plan.name not in code:
        raise NotFoundError(f'the run is of the workflow "{state.plan.name}", which is not there.')
    name = _only_task(state) if task is None else task
    body = _find_body(state, name, code[state.plan.name])
    call_class = DebugReplay if state.nodes[name].is_durable else DebugCall
    return call_class(state, name, body, pdb)


def code_check(code: WorkflowCode) -> CheckCode | None:
    """Return what replays a workflow's durable functions on a run, if it has any."""
    return partial(find_divergence, code) if code.plan.is_durable else None


def _only_task(state: FoldedRun) -> str:
    nodes = state.plan.nodes
    names = [name for name, node in nodes.items() if node.is_durable] or list(nodes)
    if len(names) > 1:
        raise InputError(f"say which task to debug: {listing(names)}.")
    return names[0]


def _find_body(state: FoldedRun, name: str, code: WorkflowCode) -> FunctionBody:
    """Return the body of a task, or raise if the task cannot be debugged."""
    node = state.node(name)
    if not has_context(state, name):
        is_pending = state.tasks[name].status is TaskStatus.PENDING
        reason = "is pending" if is_pending else "was cancelled"
        raise InputError(f'task "{name}" {reason}, and never had any arguments.')
    body: Body | None = code.bodies.get(node.name)
    if state.tasks[name].call:
        step = find_step(node.name, node.definition.call) if node.definition.call else None
        body = step.body_for(None) if step else None
    if isinstance(body, GraphBody):
        body = body.body
    if not isinstance(body, FunctionBody):
        raise NotFoundError(
            f'task "{name}" of "{code.plan.name}" calls no Python function. '
            f'"wakeline show {state.id[:8]} --task {shlex.quote(name)}" prints its context.'
        )
    return body
