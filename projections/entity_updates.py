"""The derived data of an entity: its place in the list of its type, its timers and its messages."""

from collections.abc import Mapping
from datetime import datetime

from ..domain.entities.entity import Timer
from ..domain.entities.state import FoldedEntity
from .updates import EntityListing, OutboxMessage, ProjectionUpdates


def effects_message(stream: str) -> OutboxMessage:
    """Return the message that is in the outbox for as long as an entity owes any effect."""
    return OutboxMessage("effects", "", subject=stream)


def all_entity_updates(state: FoldedEntity) -> ProjectionUpdates:
    """Return all the derived data that an entity's state gives."""
    entity = state.entity
    updates = ProjectionUpdates(snapshot=state.snapshot_position)
    if entity.key is not None:
        updates.entity = EntityListing(state.type, entity.key, is_listed=True)
    if not entity.is_paused:
        updates.timers = dict(_timers(state.id, entity.timers))
        updates.outbox = [effects_message(state.id)] if entity.owed else []
    return updates


def pending_entity_updates(state: FoldedEntity) -> ProjectionUpdates:
    """Return what must be stored with an entity's pending events."""
    entity = state.entity
    before = state.previous[entity]
    updates = ProjectionUpdates()
    if entity.snapshot_position != before["snapshot_position"]:
        updates.snapshot = entity.snapshot_position
    if entity.key != before["key"]:
        updates.entity = EntityListing(state.type, entity.key or before["key"], bool(entity.key))
    is_steered = entity.is_paused != before["is_paused"]
    if is_steered or entity.timers is not before["timers"]:
        old = {} if before["is_paused"] else _timers(state.id, before["timers"])
        new = {} if entity.is_paused else _timers(state.id, entity.timers)
        updates.timers = {message: new.get(message) for message in old.keys() ^ new.keys()}
    if is_steered or entity.owed is not before["owed"]:
        first = state.pending[0].position
        if entity.is_paused or not entity.owed:
            updates.timers[effects_message(state.id)] = None
        elif is_steered or any(position >= first for position, _ in entity.owed):
            updates.outbox = [effects_message(state.id)]
    return updates


def _timers(stream: str, timers: Mapping[str, Timer]) -> dict[OutboxMessage, datetime]:
    return {
        OutboxMessage("timer", "", name, timer.position, subject=stream): datetime.fromisoformat(
            timer.due
        )
        for name, timer in timers.items()
    }
