"""Entities and their types, as callers without their code see them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from ..domain.conversion import as_json
from ..domain.entities.state import FoldedEntity
from ..domain.errors import InputError
from ..domain.values import MISSING, Json, JsonObject, as_text, copy, value_at
from ..domain.wording import quote
from .record import JsonRecord

Conditions = Mapping[str, Json] | Sequence[str] | None
"""The values that fields must have: by name, or each as `NAME=VALUE`."""


@dataclass(frozen=True)
class EntityState(JsonRecord):
    """Where one entity stands."""

    type: str
    key: str
    stream: str
    """The id that its events have as their `run`."""
    position: int
    changed_at: datetime | None
    state: JsonObject
    timers: JsonObject
    """By name: when each is `due`, and its `command` and `arguments`."""
    owed: int
    """How many of its effects have yet to happen."""
    refusals: int
    """How many commands that were sent to it it has refused, and how many of its effects failed."""
    last_refusal: int | None
    """The position of the latest of those."""
    paused: bool


@dataclass(frozen=True)
class EntityType(JsonRecord):
    """A type of entity. Only `name` and `count` are known until a worker has had its class."""

    name: str
    count: int
    statuses: list[str]
    """The values of its `status`, beginning with that of a new entity."""
    commands: JsonObject
    """By name: the statuses that it is `allowed_from` and may lead `to`, and its `schema`."""


def entity_state_of(folded: FoldedEntity, key: str) -> EntityState:
    """Return a copy of an entity's state."""
    entity = folded.entity
    timers = sorted(entity.timers.items(), key=lambda named: (named[1].due, named[0]))
    return EntityState(
        type=folded.type,
        key=key,
        stream=folded.id,
        position=folded.position,
        changed_at=folded.time,
        state=copy(entity.fields or {}),
        timers={
            name: {"due": timer.due, "command": timer.command, "arguments": copy(timer.arguments)}
            for name, timer in timers
        },
        owed=len(entity.owed),
        refusals=entity.refusals,
        last_refusal=entity.last_refusal or None,
        paused=entity.is_paused,
    )


def parse_conditions(conditions: Conditions) -> list[tuple[str, str]]:
    """Return each field's name with the text of its value, or raise `InputError`."""
    if isinstance(conditions, Mapping):
        return [(str(name), as_text(as_json(value))) for name, value in conditions.items()]
    pairs = []
    for condition in [conditions] if isinstance(conditions, str) else conditions or ():
        name, equals, value = str(condition).partition("=")
        if not (name and equals) or name[-1] in "<>!":
            raise InputError(
                f"where takes FIELD=VALUE, and tests equality, not {quote(condition)}."
            )
        pairs.append((name, value))
    return pairs


def meets(entity: EntityState, conditions: Sequence[tuple[str, str]]) -> bool:
    """Return whether an entity's fields have these values. A name may be a dotted path."""
    values = ((value_at(entity.state, name), text) for name, text in conditions)
    return all(value is not MISSING and as_text(value) == text for value, text in values)


def status_diagram(kind: EntityType, current: Json = None) -> str:
    """Return a Mermaid diagram of the statuses, with an arrow for what each command may do."""
    ids = {status: f"s{index}" for index, status in enumerate(kind.statuses)}
    lines = ["stateDiagram-v2"]
    lines += [f'    state "{_as_label(status)}" as {node}' for status, node in ids.items()]
    lines += ["    [*] --> s0"] if ids else []
    labels: dict[tuple[str, str], list[str]] = {}
    for name, command in kind.commands.items():
        for source in command["allowed_from"] or kind.statuses:
            for target in command["to"] or [source]:
                labels.setdefault((ids[source], ids[target]), []).append(name)
    lines += [
        f"    {one} --> {other}: {', '.join(names)}" for (one, other), names in labels.items()
    ]
    if isinstance(current, str) and current in ids:
        lines += ["    classDef current stroke-width:4px", f"    class {ids[current]} current"]
    return "\n".join(lines)


def _as_label(text: str) -> str:
    return re.sub(r"[^\w .-]", lambda mark: f"#{ord(mark[0])};", text)
