"""The bodies by which a worker gives commands: for a step, and for a process without the class."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

from ...application.code.context import Context
from ...application.code.entities import COMMAND_TASK, WORKFLOW_PREFIX
from ...application.code.facades import unwrap
from ...application.code.inputs import LocalInputs
from ...application.code.registry import CodeBundle
from ...application.code.resources import current_resources
from ...application.commands.entities import EntityCommands
from ...domain.entities.requests import Request
from ...domain.errors import Refuse
from ...domain.times import format_time
from ...domain.values import Json
from ..bodies.functions import failure_of
from ..workflows.assembly import assemble
from ..workflows.workflow import Workflow
from .spec import EntitySpec

INTERRUPTIONS = 1000
"""A command takes effect once however often it is given, so it may as well be given again."""


def bundle_for(spec: EntitySpec) -> CodeBundle:
    """Return what a worker needs to serve a type: its class, and its workflow."""
    if not spec.commands:  # It is a base for other classes.
        return CodeBundle()
    workflow = Workflow(
        WORKFLOW_PREFIX + spec.name,
        description=f"Gives {spec.name} a command, for a process that does not have the class.",
        output=COMMAND_TASK,
        retention={"history": "1h"},  # The entity has the record, and can be erased.
    )
    workflow.add(COMMAND_TASK, _stand_in, with_=spec.describe(), interruptions=INTERRUPTIONS)
    code = replace(assemble(unwrap(workflow)), bodies={COMMAND_TASK: partial(_answer, spec)})
    return CodeBundle({workflow.name: code}, entities={spec.name: spec})


async def command_as_step(
    spec: EntitySpec, command: str, context: Context, max_payload: int
) -> Json:
    """Give the command that a durable function has called."""
    inputs = cast("LocalInputs", unwrap(context))
    values = inputs.view.to_json()
    step = inputs.own_task()
    request = Request(
        type=spec.name,
        key=values["key"],
        command=command,
        arguments=values["arguments"],
        id=context.idempotency_key,
        sender={"run": context.run_id, "step": step.id, "position": step.setbacks.reopened_at},
        since=format_time(step.started_at or step.modified_on),
    )
    try:
        return await _entities().call_as_worker(spec, request, step.worker or "")
    except Refuse as refusal:
        raise failure_of(refusal) from None


async def _answer(spec: EntitySpec, context: Context, max_payload: int) -> Json:
    return await _entities().answer(spec, context.run_id, unwrap(context).view.to_json())


def _entities() -> EntityCommands:
    resources = current_resources.get()
    assert resources
    entities: EntityCommands = resources.entities
    return entities


def _stand_in(**_: Any) -> None:
    """A definition names a function. The body that runs instead needs the worker's own store."""
