"""The derived data of the streams that are not runs, and all that any stream should have."""

from collections.abc import Iterable
from datetime import timedelta

from ..domain.aggregate import Aggregate
from ..domain.entities.entity import StoredEntity
from ..domain.entities.state import FoldedEntity
from ..domain.events import StoredEvent
from ..domain.groups.group import FoldedGroup
from ..domain.groups.member import ADMITTED, EVICTED, Member
from ..domain.published.matching import LOOK_BACK, Fields, digests_of, key_digest
from ..domain.published.state import FoldedTopic
from ..domain.published.topic import EventTopic
from ..domain.reactors.reactor import REMOVED
from ..domain.reactors.state import FoldedReactor
from ..domain.runs.state import FoldedRun
from ..domain.snapshots import SnapshotStream
from ..domain.stream import StreamState
from ..domain.times import format_time
from ..domain.values import decode_data
from .entity_updates import all_entity_updates, pending_entity_updates
from .run_updates import updates_since
from .updates import IndexEntry, OutboxMessage, ProjectionUpdates, ReactorRow

INDEX_LIFETIME = LOOK_BACK + timedelta(hours=1)
"""How long a publication stays in its stream's index, at least."""

FIRST_CHECK_OF_A_PLACE = timedelta(seconds=15)
"""When a group first looks whether a run that it has admitted exists, and is unfinished."""

_ANSWERS = (StoredEntity.Commanded.TOPIC, StoredEntity.Refused.TOPIC)


def all_updates(state: StreamState) -> ProjectionUpdates:
    """Return all the derived data that a stream's state gives."""
    if isinstance(state, FoldedReactor):
        reactor = state.reactor
        names = [] if reactor.status == REMOVED else list(reactor.inputs.definition.accumulators)
        return ProjectionUpdates(listing=ReactorRow(reactor.snapshot_position, names))
    if isinstance(state, FoldedTopic):
        outbox = [_publication_message(state, position) for position in sorted(state.topic.owed)]
        return ProjectionUpdates(snapshot=state.snapshot_position, outbox=outbox)
    if isinstance(state, FoldedEntity):
        return all_entity_updates(state)
    if isinstance(state, SnapshotStream):
        return ProjectionUpdates(snapshot=state.snapshot_position)
    assert isinstance(state, FoldedRun)
    aggregates: list[Aggregate] = [state.run, *state.tasks.values()]
    updates = updates_since(state, {aggregate: {} for aggregate in aggregates}, set())
    updates.outbox = list(dict.fromkeys(message._replace(position=0) for message in updates.outbox))
    updates.watches = {message: True for message, is_kept in updates.watches.items() if is_kept}
    return updates


def pending_updates(state: StreamState) -> ProjectionUpdates:
    """Return what must be stored with the pending events of a stream that is no run."""
    if not state.pending:
        return ProjectionUpdates()
    if isinstance(state, FoldedGroup):
        return _group_updates(state)
    if isinstance(state, FoldedTopic):
        return _topic_updates(state)
    if isinstance(state, FoldedEntity):
        return _entity_updates(state)
    return all_updates(state)


def index_entries(events: Iterable[StoredEvent], field_sets: Iterable[Fields]) -> list[IndexEntry]:
    """Return the entries by which the publications and requests among some events are found."""
    field_sets = list(field_sets)
    entries = []
    for event in events:
        if event.type == EventTopic.Published.TOPIC:
            data = decode_data(event.data)
            digests = digests_of(data["payload"], field_sets)
            if "key" in data:
                digests.append(key_digest(data["key"]))
            entries += [IndexEntry(digest, event.time, event.position) for digest in digests]
        elif event.type in _ANSWERS and (request := _request_of(event)):
            entries.append(IndexEntry(key_digest(request), event.time, event.position))
    return entries


def _request_of(answer: StoredEvent) -> str | None:
    # Searching the text first saves decoding the commands that have no id.
    return decode_data(answer.data).get("request") if '"request":' in answer.data else None


def _entity_updates(state: FoldedEntity) -> ProjectionUpdates:
    updates = pending_entity_updates(state)
    if entries := index_entries(state.pending, ()):
        updates.index_entries = entries
        updates.index_expiry = format_time(state.now - INDEX_LIFETIME)
    return updates


def _group_updates(group: FoldedGroup) -> ProjectionUpdates:
    updates = ProjectionUpdates(drops_stream=not group.size)
    if group.snapshot_position >= group.pending[0].position:
        updates.drops_before = group.snapshot_position
    for member in group.previous:
        if not isinstance(member, Member):
            continue
        check = OutboxMessage("place", member.id, subject=group.id)
        if member.status in (ADMITTED, EVICTED):
            updates.outbox.append(check._replace(position=group.position))
            updates.timers[check] = group.now + FIRST_CHECK_OF_A_PLACE
        elif member.status is None:
            updates.timers[check] = None
    return updates


def _topic_updates(state: FoldedTopic) -> ProjectionUpdates:
    published = [event for event in state.pending if event.type == EventTopic.Published.TOPIC]
    return ProjectionUpdates(
        snapshot=state.snapshot_position,
        outbox=[_publication_message(state, event.position) for event in published],
        index_entries=index_entries(published, state.topic.indexed),
        index_expiry=format_time(state.now - INDEX_LIFETIME),
    )


def _publication_message(state: FoldedTopic, position: int) -> OutboxMessage:
    return OutboxMessage("publication", run="", attempt=position, subject=state.id)
