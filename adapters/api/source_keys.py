"""Turns the arguments of `create_source` and `update_source` into a source's definition."""

from collections.abc import Mapping
from typing import Any, TypedDict

from ...domain.conversion import as_json
from ...domain.definitions.validation import field_problems
from ...domain.errors import InputError
from ...domain.sources.definition import SourceDefinition, schedule_source
from ...domain.times import DurationLike
from ...domain.values import JsonObject
from ...domain.wording import quote, suggestion
from ...projections.source_state import SourceState


class SourceKeys(TypedDict, total=False):
    """The keys of a source in `workflow.yaml`. `schedule` stands for a cron `trigger`."""

    schedule: str
    timezone: str
    trigger: Mapping[str, Any]
    input: Mapping[str, Any]
    prompt: str
    poll_interval: DurationLike
    max_active: int | None
    enabled: bool
    fetch_timeout: DurationLike


def new_source(name: str, workflow: str, keys: Mapping[str, Any]) -> SourceDefinition:
    """Return the definition of a new source, or raise `InputError`."""
    _require_known(keys)
    if ("schedule" in keys) == ("trigger" in keys):
        raise InputError(f'give the source {quote(name)} either a "schedule" or a "trigger".')
    if "schedule" in keys:
        return _with_keys(name, schedule_source(workflow, keys["schedule"], None), keys)
    return _with_keys(name, {"workflow": workflow, "trigger": {}}, keys)


def changed_source(source: SourceState, keys: Mapping[str, Any]) -> SourceDefinition:
    """Return a source's definition with some keys changed, or raise `InputError`."""
    _require_known(keys)
    return _with_keys(source.name, {**source.definition, "enabled": source.enabled}, keys)


def _require_known(keys: Mapping[str, Any]) -> None:
    known = SourceKeys.__annotations__
    for key in keys.keys() - known.keys():
        hint = suggestion(key, known) or ' The settings of its type go inside a "trigger".'
        raise InputError(f"a source has no key {quote(key)}.{hint}")


def _with_keys(name: str, fields: JsonObject, keys: Mapping[str, Any]) -> SourceDefinition:
    fields = {**fields, **keys}
    for key, setting in (("schedule", "expression"), ("timezone", "timezone")):
        if key in fields:
            if "trigger" in keys or fields["trigger"]["type"] != "cron":
                raise InputError(f'"{key}" is for a schedule. Give the others a whole "trigger".')
            fields["trigger"] = {**fields["trigger"], setting: fields.pop(key)}
    fields["input"] = as_json(fields.get("input") or {})
    if problems := field_problems(SourceDefinition, fields, (), f"the source {quote(name)}"):
        raise InputError(" ".join(problem.message for problem in problems))
    return SourceDefinition(**{key: value for key, value in fields.items() if value is not None})
