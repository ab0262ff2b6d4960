"""Replaces tasks with stubs that return or raise what a test specifies."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from ...application.code.bodies import Body
from ...application.code.context import Context
from ...application.code.registry import CodeBundle
from ...domain.definitions.plan import Plan
from ...domain.definitions.task_names import split_step_name
from ...domain.definitions.workflow import TASK_KINDS
from ...domain.errors import InputError, NotFoundError
from ...domain.values import Json
from ...domain.wording import quote, suggestion
from ..bodies.functions import as_result, failure_of
from ..durable.step_spec import imported_steps
from ..workflows.assembled import AssembledWorkflow
from ..workflows.assembly import with_descendants

# A stub is a plain function call, whatever kind of task it replaces.
_STUB_FIELDS = dict.fromkeys((*TASK_KINDS, "invokes")) | {
    "call": "wakeline.testing:replaced",
    "durable": False,
}


class TaskStubs:
    """The outcomes of the tasks that a test has replaced."""

    def __init__(self) -> None:
        self._outcomes: dict[tuple[str | None, str], Iterator[object]] = {}

    def add(self, workflow: str | None, task: str, outcomes: Sequence[object]) -> None:
        """Replace a task of one workflow, or of every workflow if `workflow` is None.

        Each attempt takes the next outcome, and the last outcome repeats.
        """
        if not isinstance(task, str) or split_step_name(task):
            raise InputError(f"give the plain name of a task or a step, not {quote(task)}.")
        self._outcomes[workflow, task] = itertools.chain(outcomes, itertools.repeat(outcomes[-1]))

    def of_steps(self) -> dict[str, Body]:
        """Return the stubs that may stand for steps, by name."""
        return {
            task: partial(_next_outcome, outcomes)
            for (workflow, task), outcomes in self._outcomes.items()
            if workflow is None
        }

    def require_tasks_in(self, bundles: Sequence[CodeBundle]) -> None:
        """Raise `NotFoundError` if a replaced task is in none of these."""
        originals = [original for bundle in bundles for original in _workflows_in(bundle)]
        for workflow, task in self._outcomes:
            _check_task_exists(originals, workflow, task)

    def apply(self, bundle: CodeBundle) -> CodeBundle:
        """Return a bundle with the tasks replaced."""
        stubbed = [self._with_stubs(original) for original in _workflows_in(bundle)]
        return replace(bundle, workflows=with_descendants(stubbed))

    def _with_stubs(self, original: AssembledWorkflow) -> AssembledWorkflow:
        stubs: dict[str, Body] = {
            task: partial(_next_outcome, outcomes)
            for (workflow, task), outcomes in self._outcomes.items()
            if workflow in (None, original.plan.name)
        }
        tasks = dict(original.plan.definition.tasks)
        for name in stubs.keys() & tasks.keys():
            tasks[name] = tasks[name].model_copy(update=_STUB_FIELDS)
        definition = original.plan.definition.model_copy(update={"tasks": tasks})

        children = [self._with_stubs(child) for child in original.children]
        child_digests = {child.plan.name: child.plan.digest for child in children}
        plan = Plan(definition, child_digests, original.plan.parameters)
        plan.included = {child.plan.digest: child.plan for child in children}

        invokes = {task: graph for task, graph in original.invokes.items() if task not in stubs}
        return replace(
            original, plan=plan, bodies=original.bodies | stubs, invokes=invokes, children=children
        )


def _workflows_in(bundle: CodeBundle) -> list[AssembledWorkflow]:
    return cast("list[AssembledWorkflow]", list(bundle.workflows.values()))


def _check_task_exists(
    candidates: Sequence[AssembledWorkflow], workflow: str | None, task: str
) -> None:
    names = [step.name for step in imported_steps.values()] if workflow is None else []
    for candidate in candidates:
        if workflow in (None, candidate.plan.name):
            names += candidate.plan.nodes
            names += candidate.bodies  # These include the compensations.
    if task not in names:
        raise NotFoundError(f"no task {quote(task)} is there to replace.{suggestion(task, names)}")


async def _next_outcome(outcomes: Iterator[object], context: Context, max_payload: int) -> Json:
    outcome = next(outcomes)
    if isinstance(outcome, type) and issubclass(outcome, BaseException):
        outcome = outcome()
    if isinstance(outcome, BaseException):
        raise failure_of(outcome)
    return as_result(outcome, max_payload)
