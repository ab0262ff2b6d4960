"""The one model behind a workflow file and the Python API.

Stored definitions leave defaults out, so a default here is part of the stored format.
"""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
)

from ..fields import Count, Duration, Model, Name, Names, PositiveDuration, Text, lower_case
from ..values import as_json
from ..wording import quote, suggestion
from .http_call import HttpCall
from .input_schema import as_schema
from .limits import Limit
from .retry import RetryPolicy
from .rule_parser import parse_rule
from .rules import Rule

MAX_TASKS = MAX_ELEMENTS = 100_000
MAX_CHILD_NESTING = 32
MAX_FILE_BYTES = 16 * 1024 * 1024
KINDS = ("call", "run", "workflow", "http", "sleep", "wait_for")
"""The keys that say what a task does. It has at most one."""


class Quorum(Model):
    """A join that is met when so many dependencies have completed."""

    quorum: Count


def _join(value: Any) -> Any:
    value = lower_case(value)
    if isinstance(value, dict | Quorum):
        return Quorum.model_validate(value)
    if value not in ("all", "any"):
        hint = suggestion(str(value), ["all", "any"])
        raise ValueError(f"it must be all, any or {{quorum: COUNT}}, not {quote(value)}.{hint}")
    return value


def _rule(value: Any) -> Rule:
    if not isinstance(value, str | Rule):
        raise ValueError(f'it must be a rule such as task_failed("quote"), not {quote(value)}')
    return parse_rule(str(value))


def _retry(value: Any) -> Any:
    return {"attempts": value} if isinstance(value, int | str) else value


def _command(value: Any) -> str | tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    if not words or not all(isinstance(word, str) for word in words) or not words[0].strip():
        raise ValueError(f"it must be a command as text, or a list of words, not {quote(value)}")
    if any("\0" in word for word in as_json(words)):
        raise ValueError("a command cannot hold a NUL character")
    return value if isinstance(value, str) else tuple(words)


def _arguments(value: dict[str, Any]) -> Any:
    return as_json(value, MAX_FILE_BYTES)


Join = Annotated[
    Literal["all", "any"] | Quorum,
    BeforeValidator(_join),
]
RuleField = Annotated[
    Rule, PlainValidator(_rule), PlainSerializer(str), WithJsonSchema({"type": "string"})
]
RetryField = Annotated[
    RetryPolicy, BeforeValidator(_retry, json_schema_input_type=int | RetryPolicy)
]
Command = Annotated[str | tuple[str, ...], BeforeValidator(_command)]


class Compensation(Model):
    """What undoes a completed task if its run fails. What it leaves out, it takes from the task."""

    call: Text
    retry: RetryField | None = None
    timeout: PositiveDuration | None = None


def _compensation(value: Any) -> Any:
    return {"call": value} if isinstance(value, str) else value


def _request(value: Any) -> Any:
    return {"url": value} if isinstance(value, str) else value


CompensationField = Annotated[
    Compensation, BeforeValidator(_compensation, json_schema_input_type=str | Compensation)
]
HttpField = Annotated[HttpCall, BeforeValidator(_request, json_schema_input_type=str | HttpCall)]
InputSchema = Annotated[
    dict[str, Any], BeforeValidator(as_schema, json_schema_input_type=str | dict[str, Any])
]


class TaskDefinition(Model):
    """One task: what it does, when it runs, and what follows a failure."""

    description: Text | None = None
    call: Text | None = Field(None, description="A Python function, as module:function.")
    run: Command | None = Field(None, description="A command: text for sh -c, or a list as argv.")
    workflow: Text | None = Field(
        None, description="A child workflow: a file or a registered name."
    )
    http: HttpField | None = Field(None, description="A request to a service.")
    sleep: Duration | None = Field(None, description="Complete after this time.")
    wait_for: Name | None = Field(None, description="Complete with the signal of this name.")
    invokes: Text | None = Field(
        None, description="A graph to run after any body: module:graph, or a loaded graph's name."
    )
    with_: Annotated[dict[str, Any], AfterValidator(_arguments)] = Field(
        {}, alias="with", description="Fixed arguments of the function."
    )
    needs: Names = Field((), description="The tasks that must end first.")
    join: Join = Field("all", description="How many of them must have completed.")
    allow_failed_deps: bool = Field(False, description="Run however the dependencies ended.")
    when: RuleField | None = Field(None, description="A rule. False skips the task.")
    args_from: dict[str, str] = Field({}, description="Parameters that get a dependency's Result.")
    results_from: Names | None = Field(None, description="The dependencies that ctx.results holds.")
    retry: RetryField | None = Field(None, description="A number of attempts, or a whole policy.")
    timeout: PositiveDuration | None = Field(None, description="The limit on one attempt.")
    for_each: Text | None = Field(
        None, description="Run once for each element at this context key."
    )
    max_parallel: Count | None = Field(None, description="How many elements may be under way.")
    limit: Limit | None = Field(None, description="A limit that is shared across runs and workers.")
    queue: Name | None = Field(None, description="Run only on workers that serve this queue.")
    compensate: CompensationField | None = Field(None, description="Undoes it if the run fails.")
    on_success: Text | None = Field(None, description="Called after a completed attempt.")
    on_failure: Text | None = Field(None, description="Called after each failed attempt.")


class Defaults(Model):
    """What serves the tasks that give none of their own."""

    retry: RetryField | None = None
    timeout: PositiveDuration | None = None


class SuccessCase(Model):
    """One way for a run to succeed."""

    name: Text | None = None
    required: Annotated[Names, Field(min_length=1)]


class Success(Model):
    """Which failures still let a run complete."""

    optional: Names = Field((), description="Tasks that may fail.")
    cases: tuple[SuccessCase, ...] = Field(
        (), description="The run completes exactly when all of some case's tasks did."
    )


class WorkflowDefinition(Model):
    """A named graph of tasks."""

    name: Name
    description: Text | None = None
    on_error: Annotated[Literal["fail", "pause"], BeforeValidator(lower_case)] = Field(
        "fail", description="Whether a task's final failure pauses the run."
    )
    default_rule: Annotated[Literal["success", "always"], BeforeValidator(lower_case)] = Field(
        "success", description="With always, tasks run however their dependencies ended."
    )
    defaults: Defaults = Field(default_factory=Defaults)
    success: Success = Field(default_factory=Success.model_construct)
    output: str | None = Field(None, description="The task whose result is the run's output.")
    timeout: PositiveDuration | None = Field(None, description="The limit on a whole run.")
    input: InputSchema | None = Field(None, description="A JSON Schema, or a model as module:Name.")
    tasks: dict[Name, TaskDefinition]


def file_schema() -> dict[str, Any]:
    """Return the JSON Schema of a workflow file."""
    schema = WorkflowDefinition.model_json_schema()
    tasks = schema["properties"]["tasks"]
    tasks["additionalProperties"] = {"anyOf": [tasks["additionalProperties"], {"type": "null"}]}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "title": "wakeline workflow"}
