"""Turns a workflow and some arguments into a start that can be stored, and made later."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...application.code.facades import unwrap
from ...application.payloads import PayloadValidator
from ...domain.errors import InputError
from ...domain.fields import check_name
from ...domain.values import JsonObject
from ...domain.wording import quote
from ..bodies.parameters import CallParameters
from ..values.secret_keys import secret_keys
from .assembled import AssembledWorkflow
from .assembly import assemble
from .workflow import WorkflowLike


class WorkflowCall(NamedTuple):
    """A workflow that was given by its name has no `code`, and only a job has `parameters`."""

    name: str
    input: JsonObject
    code: AssembledWorkflow | None = None
    parameters: CallParameters | None = None


def call_of(
    workflow: object, args: Sequence[Any], kwargs: Mapping[str, Any], max_payload: int
) -> WorkflowCall:
    """Return the call of a job with its arguments, or of a workflow with its input."""
    payloads = PayloadValidator(max_payload, secret_keys())
    if isinstance(workflow, str):
        return WorkflowCall(checked_name(workflow), _input_of(workflow, args, kwargs, payloads))
    if not isinstance(workflow, WorkflowLike):
        raise InputError(f"expected a job, a Workflow or a registered name, not {quote(workflow)}.")
    spec = unwrap(workflow)
    code = assemble(spec)
    parameters = spec.find_parameters() if spec.find_parameters else None
    if parameters:
        values = parameters.stored_input_of(args, kwargs, max_payload)
    else:
        values = _input_of(code.plan.name, args, kwargs, payloads)
    sealed = payloads.seal_fields(code.plan.definition.input, values)
    return WorkflowCall(code.plan.name, sealed, code, parameters)


def checked_name(name: object) -> str:
    """Return the name of a workflow, a signal or an event, or raise `InputError`."""
    try:
        return check_name(name if isinstance(name, str) else "")
    except ValueError:
        raise InputError(
            f"{quote(name)} is not a valid name. Use letters, digits, or the marks _ . -"
        ) from None


def _input_of(
    workflow: str, args: Sequence[Any], kwargs: Mapping[str, Any], payloads: PayloadValidator
) -> JsonObject:
    if len(args) > 1:
        raise InputError(f'"{workflow}" takes one input. Give it a mapping, or values by name.')
    given = [values for values in (*args, kwargs) if values is not None]
    return {
        key: value
        for values in given
        for key, value in payloads.mapping(values, "the input").items()
    }
