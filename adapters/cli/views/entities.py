"""The types of entity, a list of entities, one in detail, and its events."""

from collections.abc import Iterator, Sequence

from ....domain.entities.entity import StoredEntity
from ....domain.events import StoredEvent
from ....domain.times import format_time
from ....domain.values import JsonObject, decode
from ....domain.wording import listing, quote
from ....projections.entity_state import EntityState, EntityType
from ..output import Cell, Line, table
from .formatting import field_table, format_short_time, section


def type_table(types: Sequence[EntityType]) -> list[Line]:
    """Return a table of the types."""
    rows = [(kind.name, f"{kind.count:,}", listing(kind.commands, 20)) for kind in types]
    return table(rows, ("TYPE", "ENTITIES", "COMMANDS"))


def entity_table(entities: Sequence[EntityState]) -> list[Line]:
    """Return a table of entities."""
    rows = [
        (
            entity.key,
            f"{entity.position:,}",
            format_short_time(entity.changed_at) if entity.changed_at else "",
            quote(entity.state, 100),
        )
        for entity in entities
    ]
    return table(rows, ("KEY", "POSITION", "CHANGED", "STATE"))


def entity_lines(entity: EntityState) -> Iterator[Line]:
    """Yield an entity's summary, its fields and its timers."""
    refusals = f"{entity.refusals:,}, the latest at position {entity.last_refusal}"
    fields: list[tuple[str, Cell]] = [
        (entity.type, entity.key),
        ("position", f"{entity.position:,}"),
        ("changed", format_time(entity.changed_at) if entity.changed_at else ""),
        ("effects owed", f"{entity.owed:,}" if entity.owed else ""),
        ("refusals", refusals if entity.refusals else ""),
        ("paused", 'yes. "wakeline entities resume" lets it go on' if entity.paused else ""),
    ]
    yield from field_table((name, value) for name, value in fields if value)
    yield from section("State", [(name, quote(value, 400)) for name, value in entity.state.items()])
    timers = [(name, timer["due"], _call_of(timer)) for name, timer in entity.timers.items()]
    yield from section("Timers", timers)


def event_lines(events: Sequence[StoredEvent]) -> list[Line]:
    """Return a line for each event."""
    return table([(str(one.position), one.time, one.actor, _describe(one)) for one in events])


def _describe(event: StoredEvent) -> str:
    data = decode(event.data)
    if event.type == StoredEntity.Refused.TOPIC:
        return f"{_call_of(data)} was refused: {data['code']}: {data['message']}"
    if event.type == StoredEntity.Delivered.TOPIC:
        ending = f"was refused: {data['refusal']}" if data.get("refusal") else "was delivered"
        return f"an effect of position {data['effect'][0]} {ending}"
    if event.type != StoredEntity.Commanded.TOPIC:
        return " ".join(filter(None, (event.type, data.get("reason"))))
    parts = [_call_of(data) + (f" → {quote(data['reply'], 100)}" if "reply" in data else "")]
    parts += map(_describe_change, data.get("changes", ()))
    for effect in data.get("effects", ()):
        verb = next(iter(effect))
        receiver = f" {quote(effect['key'], 60)} {_call_of(effect)}" if verb == "send" else ""
        parts.append(f"{verb} {effect[verb]}{receiver}")
    return "; ".join(parts)


def _describe_change(change: JsonObject) -> str:
    path = change["path"].removeprefix("/")
    if path.endswith("/-") and change["op"] == "add":
        return f"{path.removesuffix('/-')} += {quote(change['value'], 60)}"
    return f"{path} = {quote(change['value'], 60)}" if "value" in change else f"{path} removed"


def _call_of(data: JsonObject) -> str:
    arguments = data.get("arguments", {})
    written = ", ".join(f"{name}={quote(value, 60)}" for name, value in arguments.items())
    return f"{data['command']}({written})"
