"""What a source is told, what it finds, and how that becomes a run's input."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from ..errors import InputError
from ..fields import Count, Model, Name, PositiveDuration, Text, lower_case
from ..ids import derive_id
from ..values import Json, JsonObject
from ..wording import quote, suggestion

SOURCES = "sources"
"""The id of the one stream that holds the events of all sources."""
MAX_DEPTH = 8
_PLACEHOLDER = re.compile(r"\{\{(.*?)\}\}", re.DOTALL)
_ALWAYS = (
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


def _type_in_lower_case(trigger: dict[str, Any]) -> dict[str, Any]:
    return trigger | {"type": lower_case(trigger.get("type"))}


class SourceDefinition(Model):
    """A source. `trigger` has a `type`, and beside it the settings of that type."""

    workflow: Name
    trigger: Annotated[dict[str, Any], AfterValidator(_type_in_lower_case)]
    input: dict[str, Any] = Field(default_factory=dict)
    prompt: Text = "{{title}}"
    poll_interval: PositiveDuration = 60.0
    max_active: Count | None = None
    enabled: bool = True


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
    """Further keys for the run's input."""
    cursor: Json = None
    """Stored with the work, and handed back to the strategy when it next starts."""
    is_last: bool = False
    """Whether the source is disabled in the commit that stores this."""
    depth: int = 0
    """How many runs have led to it, one through another."""


def run_id_of(source: str, source_id: str) -> str:
    """Return the id of the one run of a piece of work."""
    return derive_id("source", source, source_id)


def check_prompt(template: str, variables: Collection[str]) -> None:
    """Raise `InputError` unless a template names only what its type of source provides."""
    known = [*_ALWAYS, *variables]
    problems = [
        f"{quote(name)} is no variable.{suggestion(name, known)}"
        for name in map(str.strip, _PLACEHOLDER.findall(template))
        if name not in known
    ]
    if "{{" in _PLACEHOLDER.sub("", template):
        problems.append('a "{{" is never closed.')
    if problems or not template.strip():
        cause = " ".join(problems) or "it is blank."
        raise InputError(f"the prompt is not valid: {cause} The variables are {', '.join(known)}.")


def input_of(name: str, definition: SourceDefinition, work: Work) -> JsonObject:
    """Return a run's input. The prompt is rendered in one pass, so outsiders' text stays text."""
    own: JsonObject = {key: getattr(work, key) for key in ("source_id", "title", "body", "url")}
    own |= {"labels": list(work.labels), "assignee": work.assignee, "metadata": dict(work.metadata)}
    values = {**work.metadata, **own, "labels": ", ".join(work.labels), "workflow_id": name}
    values["metadata"] = "\n".join(f"{key}: {text}" for key, text in work.metadata.items())
    values["trigger_type"] = definition.trigger["type"]
    prompt = _PLACEHOLDER.sub(
        lambda found: str(values.get(found[1].strip()) or ""), definition.prompt
    )
    return {**definition.input, **own, "prompt": prompt, **work.input}
