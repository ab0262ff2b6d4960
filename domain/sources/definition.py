"""A source's definition, the work that it finds, and the input of the run for that work."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer

from ..definitions.input_schema import check_input
from ..definitions.plan import Plan
from ..definitions.workflow import WorkflowDefinition
from ..errors import InputError
from ..fields import Count, Model, Name, PositiveDuration, Text, lower_case
from ..formats import FORMAT_1, FORMAT_2
from ..ids import derive_id
from ..values import Json, JsonObject
from ..wording import quote, suggestion
from .cron import cron_format

SOURCES = "sources"
"""The id of the one stream that holds the events of all sources."""

MAX_DEPTH = 8
"""The limit on a chain of runs in which each run starts the next through a source."""

DEFAULT_FETCH_TIMEOUT_SECONDS = 300.0

_PLACEHOLDER = re.compile(r"\{\{(.*?)\}\}", re.DOTALL)

# The prompt variables that every type of source provides.
_COMMON_VARIABLES = (
    "title",
    "body",
    "url",
    "labels",
    "assignee",
    "source_id",
    "metadata",
    "trigger_type",
    "workflow_id",
)


def _lower_case_type(trigger: dict[str, Any]) -> dict[str, Any]:
    return trigger | {"type": lower_case(trigger.get("type"))}


class SourceDefinition(Model):
    """A source of runs. `trigger` holds a `type` and the settings for that type."""

    workflow: Name
    trigger: Annotated[dict[str, Any], AfterValidator(_lower_case_type)]
    input: dict[str, Any] = Field(default_factory=dict)
    prompt: Text = "{{title}}"
    poll_interval: PositiveDuration = 60.0
    max_active: Count | None = None
    enabled: bool = True
    fetch_timeout: PositiveDuration = DEFAULT_FETCH_TIMEOUT_SECONDS
    plain_input: bool = False
    """Whether a run's input is only `input` and the work's metadata, with no title or prompt."""

    @property
    def format(self) -> int:
        """Return the lowest format that can store this definition."""
        lists_events = self.trigger["type"] == "webhook" and self.trigger.get("events") is not None
        if lists_events or self._sets_fetch_timeout or self.plain_input:
            return FORMAT_2
        if self.trigger["type"] == "cron":
            return cron_format(str(self.trigger.get("expression")))
        return FORMAT_1

    @property
    def _sets_fetch_timeout(self) -> bool:
        return self.fetch_timeout != DEFAULT_FETCH_TIMEOUT_SECONDS

    @model_serializer(mode="wrap")
    def _serialize(self, serialize_fields: SerializerFunctionWrapHandler) -> JsonObject:
        # A definition of format 1 keeps its keys, and so the digest that tells releases apart.
        fields: JsonObject = serialize_fields(self)
        if not self._sets_fetch_timeout:
            fields.pop("fetch_timeout", None)
        if not self.plain_input:
            fields.pop("plain_input", None)
        return fields


@dataclass(frozen=True)
class Work:
    """One piece of work. A source starts exactly one run for each `source_id`."""

    source_id: str
    title: str = ""
    body: str = ""
    url: str = ""
    labels: Sequence[str] = ()
    assignee: str | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    input: Mapping[str, Any] = field(default_factory=dict)
    """Extra keys for the run's input."""
    cursor: Json = None
    """Stored with the work, and given back to the strategy when it next starts."""
    is_last: bool = False
    """Whether to disable the source in the commit that stores this work."""
    depth: int = 0
    """The length of the chain of runs that led to this work."""


def source_run_id(source: str, source_id: str) -> str:
    """Return the id of the run for a piece of work."""
    return derive_id("source", source, source_id)


def schedule_source(workflow: str, schedule: str, timezone: str | None) -> JsonObject:
    """Return the fields of the source that a `schedule` stands for."""
    trigger = {"type": "cron", "expression": schedule}
    if timezone is not None:
        trigger["timezone"] = timezone
    return {"workflow": workflow, "trigger": trigger, "input": {}, "plain_input": True}


def schedule_of(plan: Plan) -> SourceDefinition | None:
    """Return the source of a workflow's own `schedule`, if it has one."""
    workflow = plan.definition
    if workflow.schedule is None:
        return None
    return SourceDefinition(**schedule_source(plan.name, workflow.schedule, workflow.timezone))


def check_tick_input(workflow: WorkflowDefinition, input: JsonObject) -> None:
    """Raise `InputError` unless a schedule with this `input` could start runs of a workflow."""
    tick = {"fire_time": "2030-01-01T00:00:00+00:00", "cron_expression": "* * * * *"}
    check_input(workflow.name, workflow.input, tick | input)


def check_prompt(template: str, variables: Collection[str]) -> None:
    """Raise `InputError` unless a prompt template uses only common variables and `variables`."""
    known = [*_COMMON_VARIABLES, *variables]
    problems = []
    for placeholder in _PLACEHOLDER.findall(template):
        name = placeholder.strip()
        if name not in known:
            problems.append(f"{quote(name)} is not a variable.{suggestion(name, known)}")
    if "{{" in _PLACEHOLDER.sub("", template):
        problems.append('a "{{" is never closed.')
    if not template.strip():
        problems.append("it is blank.")
    if problems:
        cause = " ".join(problems)
        raise InputError(f"the prompt is not valid: {cause} The variables are {', '.join(known)}.")


def input_of(name: str, definition: SourceDefinition, work: Work) -> JsonObject:
    """Return the input of the run that the source called `name` starts for `work`."""
    if definition.plain_input:
        return {**work.metadata, **work.input, **definition.input}
    return {
        **definition.input,
        "source_id": work.source_id,
        "title": work.title,
        "body": work.body,
        "url": work.url,
        "labels": list(work.labels),
        "assignee": work.assignee,
        "metadata": dict(work.metadata),
        "prompt": _render_prompt(name, definition, work),
        **work.input,
    }


def _render_prompt(source: str, definition: SourceDefinition, work: Work) -> str:
    variables = {
        **work.metadata,
        "source_id": work.source_id,
        "title": work.title,
        "body": work.body,
        "url": work.url,
        "labels": ", ".join(work.labels),
        "assignee": work.assignee,
        "metadata": "\n".join(f"{key}: {value}" for key, value in work.metadata.items()),
        "trigger_type": definition.trigger["type"],
        "workflow_id": source,
    }

    def substitute(placeholder: re.Match[str]) -> str:
        value = variables.get(placeholder[1].strip())
        return str(value or "")

    # There is only one pass, so a placeholder inside text from outside is never expanded.
    return _PLACEHOLDER.sub(substitute, definition.prompt)
