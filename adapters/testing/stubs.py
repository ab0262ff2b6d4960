"""Tasks that give what a test has told them to."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from ...application.code.context import Context
from ...application.code.registry import CodeBundle
from ...domain.definitions.plan import Plan
from ...domain.definitions.workflow import KINDS
from ...domain.errors import NotFoundError
from ...domain.values import Json
from ...domain.wording import quote, suggestion
from ..bodies.functions import as_result, failure_of
from ..workflows.assembly import Assembled, code_of

_AS_A_CALL = dict.fromkeys((*KINDS, "invokes")) | {"call": "wakeline.testing:replaced"}


class TaskStubs:
    """The outcomes of replaced tasks, by workflow (or None for any) and task."""

    def __init__(self) -> None:
        self._outcomes: dict[tuple[str | None, str], Iterator[object]] = {}

    def add(self, workflow: str | None, task: str, outcomes: Sequence[object]) -> None:
        """Replace one more task."""
        self._outcomes[workflow, task] = itertools.chain(outcomes, itertools.repeat(outcomes[-1]))

    def applied_to(self, bundle: CodeBundle) -> CodeBundle:
        """Return a bundle with the tasks replaced, or raise if it has no task of some name."""
        originals = cast("list[Assembled]", list(bundle.workflows.values()))
        for workflow, task in self._outcomes:
            meant = [one for one in originals if workflow in (None, one.plan.name)]
            names = [name for one in meant for name in (*one.plan.nodes, *one.bodies)]
            if task not in names:
                raise NotFoundError(
                    f"no task {quote(task)} is there to replace.{suggestion(task, names)}"
                )
        return replace(bundle, workflows=code_of(map(self._changed, originals)))

    def _changed(self, code: Assembled) -> Assembled:
        old = code.plan
        chosen = {
            task: partial(_give, outcomes)
            for (workflow, task), outcomes in self._outcomes.items()
            if workflow in (None, old.name)
        }
        tasks = {
            name: task.model_copy(update=_AS_A_CALL) if name in chosen else task
            for name, task in old.definition.tasks.items()
        }
        children = list(map(self._changed, code.children))
        digests = {child.plan.name: child.plan.digest for child in children}
        plan = Plan(old.definition.model_copy(update={"tasks": tasks}), digests, old.parameters)
        plan.included = {child.plan.digest: child.plan for child in children}
        invokes = {task: graph for task, graph in code.invokes.items() if task not in chosen}
        return replace(
            code, plan=plan, bodies=code.bodies | chosen, invokes=invokes, children=children
        )


async def _give(outcomes: Iterator[object], context: Context, max_payload: int) -> Json:
    outcome = next(outcomes)
    if isinstance(outcome, type) and issubclass(outcome, BaseException):
        outcome = outcome()
    if isinstance(outcome, BaseException):
        raise failure_of(outcome)
    return as_result(outcome, max_payload)
