"""A task's `wait_for`: the name of a signal, or that with a schema and a prompt."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ..fields import Model, Name, Text, check_name
from ..wording import quote
from .input_schema import SchemaField


class Wait(Model):
    """A signal to wait for, what its payload must be, and what to ask whoever sends it."""

    signal: Name
    schema_: SchemaField | None = Field(
        None,
        alias="schema",
        description="A JSON Schema for the payload, or a pydantic model as module:Name.",
    )
    prompt: Text | None = Field(
        None, description="The question to show. {{key}} is filled from the task's context."
    )


def _parse_wait(value: Any) -> str | Wait:
    # Choosing the branch of the union here gives one clear error, not one for each branch.
    if isinstance(value, str):
        return check_name(value)
    if not isinstance(value, dict | Wait):
        raise ValueError(
            f"it must be a signal's name, or {{signal, schema, prompt}}, not {quote(value)}"
        )
    wait = Wait.model_validate(value)
    # The plain name is the form that every release reads.
    return wait.signal if wait.schema_ is None and wait.prompt is None else wait


WaitField = Annotated[str | Wait, BeforeValidator(_parse_wait)]
