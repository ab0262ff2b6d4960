"""The definition of a workflow. Workflow files and the Python API share these models.

A stored definition omits defaults and keeps the fields in order, so both the defaults and the
order of the fields are part of the stored format. The models' docstrings and the fields'
descriptions are shown to users by `wakeline schema`.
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

from ..conversion import as_json
from ..fields import (
    Count,
    CountOrZero,
    Model,
    Name,
    Names,
    PositiveDuration,
    Text,
    as_list,
    check_name,
    lower_case,
    shorthand_for,
)
from ..retention import WorkflowRetention
from ..secrets import UnstoredSecret
from ..wording import quote, suggestion
from .http_call import HttpCall
from .input_schema import SchemaField
from .limits import Limit, LimitField, in_claiming_order
from .retry import RetryPolicy
from .rule_parser import parse_rule
from .rules import Rule
from .start_policies import ConcurrencyField, DebounceField, Priority
from .versions import Version
from .waits import SleepField, SleepUntilField, Wait, WaitField

MAX_TASKS = 100_000
MAX_ELEMENTS = 100_000
"""How many elements one `for_each` task may have."""
MAX_CHILD_NESTING = 32
MAX_FILE_BYTES = 16 * 1024 * 1024
TASK_KINDS = ("call", "run", "workflow", "http", "sleep", "sleep_until", "wait_for")
"""The keys that say what a task does. A task has at most one of them."""
BODY_KINDS = ("call", "run", "http")
"""The kinds that a worker executes. The decision itself starts and ends the others."""

_JOIN_KEYWORDS = ("all", "any")


class Quorum(Model):
    """A join that is met once this number of dependencies have completed."""

    quorum: Count


def _parse_join(value: Any) -> Any:
    # Choosing the branch of the union here gives one clear error, not one for each branch.
    value = lower_case(value)
    if isinstance(value, dict | Quorum):
        return Quorum.model_validate(value)
    if value not in _JOIN_KEYWORDS:
        hint = suggestion(str(value), _JOIN_KEYWORDS)
        raise ValueError(f"it must be all, any or {{quorum: COUNT}}, not {quote(value)}.{hint}")
    return value


def _parse_when(value: Any) -> Rule:
    if not isinstance(value, str | Rule):
        raise ValueError(f'it must be a rule such as task_failed("quote"), not {quote(value)}')
    # A `Rule` object is parsed again from its text, so that what is stored can always be read back.
    return parse_rule(str(value))


def _parse_command(value: Any) -> str | tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    is_all_text = all(isinstance(word, str) for word in words)
    if not words or not is_all_text or not words[0].strip():
        raise ValueError(f"it must be a command as text, or a list of words, not {quote(value)}")
    storable_words = as_json(words)
    if any("\0" in word for word in storable_words):
        raise ValueError("a command cannot hold a NUL character")
    return value if isinstance(value, str) else tuple(words)


def _arguments_as_json(arguments: dict[str, Any]) -> Any:
    return as_json(arguments, MAX_FILE_BYTES, UnstoredSecret)


def _check_names(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(check_name, names))


def _expand_retry_shorthand(value: Any) -> Any:
    return {"attempts": value} if isinstance(value, int | str) else value


JoinField = Annotated[Literal["all", "any"] | Quorum, BeforeValidator(_parse_join)]
RuleField = Annotated[
    Rule, PlainValidator(_parse_when), PlainSerializer(str), WithJsonSchema({"type": "string"})
]
RetryField = Annotated[
    RetryPolicy, BeforeValidator(_expand_retry_shorthand, json_schema_input_type=int | RetryPolicy)
]
CommandField = Annotated[str | tuple[str, ...], BeforeValidator(_parse_command)]
HttpField = Annotated[HttpCall, shorthand_for("url", json_schema_input_type=str | HttpCall)]
LogsField = Annotated[Literal["all", "default", "none"], BeforeValidator(lower_case)]
RunEnding = Annotated[Literal["failure", "cancel"], BeforeValidator(lower_case)]
RunEndings = Annotated[
    tuple[RunEnding, ...],
    BeforeValidator(as_list, json_schema_input_type=RunEnding | list[RunEnding]),
]


class Compensation(Model):
    """A function that undoes a completed task if its run fails.

    `retry` and `timeout` default to those of the task.
    """

    call: Text
    retry: RetryField | None = None
    timeout: PositiveDuration | None = None
    also_if_failed: bool = Field(
        False, description="Also undo the task if it started and did not complete."
    )


CompensationField = Annotated[
    Compensation,
    shorthand_for("call", json_schema_input_type=str | Compensation),
]


class TaskDefinition(Model):
    """One task: what it does, when it runs, and what happens if it fails."""

    description: Text | None = None
    call: Text | None = Field(None, description="A Python function, as module:function.")
    run: CommandField | None = Field(
        None, description="A command: text for sh -c, or a list as argv."
    )
    workflow: Text | None = Field(
        None, description="A child workflow: a file or a registered name."
    )
    http: HttpField | None = Field(None, description="An HTTP request to send.")
    sleep: SleepField | None = Field(None, description="Complete after a duration, or a {{key}}.")
    sleep_until: SleepUntilField | None = Field(
        None, description="Complete at a time, or at that of a {{key}}."
    )
    wait_for: WaitField | None = Field(
        None, description="Complete when this signal arrives, or this event is published."
    )
    invokes: Text | None = Field(
        None, description="A graph to run after any body: module:graph, or a loaded graph's name."
    )
    with_: Annotated[dict[str, Any], AfterValidator(_arguments_as_json)] = Field(
        {}, alias="with", description="Fixed arguments for the function."
    )
    needs: Names = Field((), description="The dependencies: tasks that must end first.")
    join: JoinField = Field("all", description="How many dependencies must complete.")
    allow_failed_deps: bool = Field(False, description="Run however the dependencies ended.")
    when: RuleField | None = Field(None, description="A rule. If it is false, the task is skipped.")
    args_from: dict[str, str] = Field(
        {}, description="Maps a parameter to the dependency whose Result it receives."
    )
    results_from: Names | None = Field(None, description="The dependencies that ctx.results holds.")
    retry: RetryField | None = Field(None, description="A number of attempts, or a retry policy.")
    timeout: PositiveDuration | None = Field(None, description="The time limit for one attempt.")
    for_each: Text | None = Field(
        None, description="Run once for each element of the list at this context key."
    )
    max_parallel: Count | None = Field(
        None, description="How many elements may be in progress at once."
    )
    limit: LimitField = Field(
        None, description="One or more limits, shared across runs and workers."
    )
    queue: Name | None = Field(None, description="Run only on workers that serve this queue.")
    compensate: CompensationField | None = Field(
        None, description="A function that undoes the task if the run fails."
    )
    on_success: Text | None = Field(None, description="A function to call when the task completes.")
    on_failure: Text | None = Field(
        None, description="A function to call after each failed attempt."
    )
    interruptions: CountOrZero | None = Field(
        None, description="How many attempts may be begun again because their worker stopped."
    )
    isolate: Annotated[Literal["process"], BeforeValidator(lower_case)] | None = Field(
        None, description="With process, the function runs in a child process."
    )
    failures: Annotated[Literal["wait", "stop", "keep"], BeforeValidator(lower_case)] = Field(
        "wait", description="What a failed element does to the other elements, and to the result."
    )
    cancel_losers: bool = Field(
        False, description="Once the join is met, skip the dependencies that have not ended."
    )
    logs: LogsField | None = Field(
        None, description="What is kept of each attempt: all adds logging and print to ctx.log."
    )
    durable: bool = Field(
        False, description="Record the steps that the function calls, and resume after them."
    )

    @property
    def wait(self) -> Wait | None:
        """Return `wait_for` in its long form."""
        if isinstance(self.wait_for, str):
            return Wait.model_construct(signal=self.wait_for)
        return self.wait_for

    @property
    def limits(self) -> tuple[Limit, ...]:
        """Return the task's limits, in the order in which it takes their places."""
        if isinstance(self.limit, Limit):
            return (self.limit,)
        return in_claiming_order(self.limit) if self.limit else ()

    @property
    def sleeps(self) -> bool:
        """Return whether the task has a `sleep` or a `sleep_until`."""
        return self.sleep is not None or self.sleep_until is not None

    @property
    def only_waits(self) -> bool:
        """Return whether the task is a sleep, or a wait for a signal or an event."""
        return self.sleeps or self.wait_for is not None

    @property
    def event(self) -> str | None:
        """Return the name of the published event that the task waits for."""
        return self.wait_for.event if isinstance(self.wait_for, Wait) else None

    @property
    def signal(self) -> str | None:
        """Return the name of the signal that the task waits for."""
        return self.wait_for.signal if isinstance(self.wait_for, Wait) else self.wait_for


class Defaults(Model):
    """The settings for tasks that do not give their own."""

    retry: RetryField | None = None
    timeout: PositiveDuration | None = None
    interruptions: CountOrZero = 0
    logs: LogsField = "default"


class SuccessCase(Model):
    """One way for a run to succeed: all the required tasks complete."""

    name: Text | None = None
    required: Annotated[Names, Field(min_length=1)]


class Success(Model):
    """Which task failures still let a run complete."""

    optional: Names = Field((), description="Tasks that may fail.")
    cases: tuple[SuccessCase, ...] = Field(
        (), description="The run completes if, and only if, all the tasks of some case complete."
    )


class WorkflowDefinition(Model):
    """A named graph of tasks."""

    name: Name
    description: Text | None = None
    on_error: Annotated[Literal["fail", "pause"], BeforeValidator(lower_case)] = Field(
        "fail", description="With pause, a task's final failure pauses the run."
    )
    default_rule: Annotated[Literal["success", "always"], BeforeValidator(lower_case)] = Field(
        "success", description="With always, tasks run however their dependencies ended."
    )
    defaults: Defaults = Field(default_factory=Defaults)
    success: Success = Field(default_factory=Success.model_construct)
    output: str | None = Field(None, description="The task whose result is the run's output.")
    timeout: PositiveDuration | None = Field(None, description="The time limit for a whole run.")
    input: SchemaField | None = Field(
        None, description="A JSON Schema for the run's input, or a pydantic model as module:Name."
    )
    version: Version | None = Field(
        None, description="An integer, or numbers with dots. A higher version is a newer one."
    )
    pinned: bool = Field(
        False, description="Give a run's tasks only to workers that have its own definition."
    )
    compensate_on: RunEndings = Field(
        ("failure",), description="When the compensations run: on failure, on cancel, or both."
    )
    retention: WorkflowRetention | None = Field(
        None, description="How long this workflow's ended runs and their start keys are kept."
    )
    priority: Priority = Field(0, description="From -100 to 100. A free slot takes the highest.")
    concurrency: ConcurrencyField | None = Field(
        None, description="How many runs may be under way at once."
    )
    debounce: DebounceField | None = Field(
        None, description="Make one run of the starts that follow each other closely."
    )
    schedule: Text | None = Field(None, description="A cron expression: start a run at each tick.")
    timezone: Text | None = Field(None, description="The time zone of the schedule.")
    on: Annotated[Names, AfterValidator(_check_names)] = Field(
        (), description="Start a run for each published event of this name, or of these."
    )
    tasks: dict[Name, TaskDefinition]


def file_schema() -> dict[str, Any]:
    """Return the JSON Schema of a workflow file."""
    schema = WorkflowDefinition.model_json_schema()
    # In a file, a task may be just a name with no value.
    tasks = schema["properties"]["tasks"]
    tasks["additionalProperties"] = {"anyOf": [tasks["additionalProperties"], {"type": "null"}]}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "title": "wakeline workflow"}
