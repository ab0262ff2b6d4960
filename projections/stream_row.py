"""A stream's row in the history database: its head and, for a run, what searches use.

A row is advanced by each batch of the stream's events, without folding the run. So a damaged event
can only leave a field empty, and never stops the copy.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ..domain.definitions.embedded_plans import plan_from_texts
from ..domain.definitions.plan import Plan
from ..domain.errors import HistoryError, InputError
from ..domain.events import NO_HASH, StoredEvent
from ..domain.retention import (
    OUTBOX_MARKER_SECONDS,
    Marker,
    MarkerRule,
    Period,
    WorkflowRetention,
    input_digest,
    seconds_in,
)
from ..domain.runs.retry_chain import RetryChain
from ..domain.statuses import RUN_END_EVENT_TYPES, RunStatus
from ..domain.values import JsonObject, decode, decode_data, fingerprint
from .run_state import RunSummary
from .task_notes import TaskNotes
from .terms import tags_in, terms_at_start

NEVER = 2**62
"""The `expires_at` of a run whose workflow keeps its history for ever."""

Place = tuple[int, str]
"""A run's place in lists: when it was created, and its id."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PINNED_DIGEST = re.compile(r'"definition":"([0-9a-f]{64})"')
_NO_RETENTION = WorkflowRetention.model_construct()
# Work of these kinds comes once. A poll finds the same work again, for as long as it exists.
_UNPOLLED_WORK = ("webhook:", "cron:", "event:", "manual:")
_STATUS_AFTER = {
    "run.started": "running",
    "run.resumed": "running",
    "run.expired": "running",
    "run.cancelling": "running",
    "run.paused": "paused",
} | {topic: topic.removeprefix("run.") for topic in RUN_END_EVENT_TYPES}
_DAMAGE = (AttributeError, HistoryError, InputError, LookupError, TypeError, ValueError)


@dataclass(slots=True)
class StreamRow:
    """Times are in microseconds since the epoch. Only a sound run has a `workflow`."""

    id: str
    position: int = 0
    head: str = NO_HASH
    entry: str = "0-0"
    """The last entry of the feed that pointed to the stream."""
    ending: int | None = None
    """The run's number among those that the database has seen end."""
    workflow: str | None = None
    definition: str | None = None
    version: str | None = None
    status: str | None = None
    start_key: str | None = None
    parent: str | None = None
    origin: str | None = None
    created_at: int | None = None
    ended_at: int | None = None
    error_code: str | None = None
    error_message: str | None = None
    error_task: str | None = None
    terms: str = ""
    """What the run is found by, one to a line."""
    hosts: str = ""
    """The tasks that each host ran last, as JSON."""
    expires_at: int | None = None
    """When the workflow's own `history` has passed. Until the run ends, it counts from 0."""
    marker: str | None = None
    """The text of the run's `Marker`, if it leaves one. Until the run ends, it counts from 0."""
    recorded_as: str | None = None
    """The id that the run's hashes cover, if a later run has taken that id over."""
    erased_at: int | None = None
    erased_by: str | None = None
    erased_reason: str | None = None
    next_retry: str | None = None
    """The id that a retry would get. A run that has completed has none."""
    waits: str | None = None
    """Until the run ends: the signal of each `wait_for`, and which of those wait now, as JSON."""

    @classmethod
    def of_summary(cls, summary: RunSummary) -> "StreamRow":
        """Return as much of a run's row as its summary holds."""
        return cls(
            id=summary.id,
            workflow=summary.workflow,
            status=str(summary.status),
            start_key=summary.key,
            parent=summary.parent,
            created_at=to_microseconds(summary.created_at),
            ended_at=to_microseconds(summary.ended_at) if summary.ended_at else None,
            terms="\n".join(terms_at_start({}, summary.tags)),
        )

    @property
    def recorded_id(self) -> str:
        """Return the id that the stream's hashes cover."""
        return self.recorded_as or self.id

    @property
    def place(self) -> Place:
        """Return a run's place in lists."""
        return self.created_at or 0, self.id

    def summary(self) -> RunSummary:
        """Return a run's row in a list of runs."""
        return RunSummary(
            id=self.id,
            workflow=self.workflow or "",
            status=RunStatus(self.status or RunStatus.PENDING),
            key=self.start_key,
            parent=self.parent,
            created_at=from_microseconds(self.created_at or 0),
            ended_at=None if self.ended_at is None else from_microseconds(self.ended_at),
            tags=tags_in(self.terms),
        )


def to_microseconds(time: datetime) -> int:
    """Return a time as a row holds it."""
    return (time - _EPOCH) // _MICROSECOND


def from_microseconds(microseconds: int) -> datetime:
    """Read a time of a row."""
    return _EPOCH + microseconds * _MICROSECOND


def digest_pinned_in(events: Sequence[StoredEvent]) -> str | None:
    """Return the digest of the definition that `advance` needs for some events, if it needs one."""
    if events[0].type != "run.created":
        return None
    found = _PINNED_DIGEST.search(events[0].data)
    return found[1] if found else None


def advance(row: StreamRow, events: Sequence[StoredEvent], plans: Mapping[str, Plan]) -> None:
    """Bring a row up to date with the next events of its stream."""
    notes = TaskNotes(row.terms, row.hosts, row.waits)
    for event in events:
        try:
            if event.type == "run.created":
                _create(row, notes, event, plans)
            elif row.workflow is None or row.ended_at is not None:
                break
            elif event.task:
                notes.note(event)
            elif event.type in _STATUS_AFTER:
                _change_status(row, event)
            elif event.type == "run.debounced":
                notes.replace_input(decode_data(event.data)["input"])
            elif event.type == "run.migrated":
                migrated = decode(event.data)
                _follow_plan(row, notes, plan_from_texts(migrated["definition"], migrated["texts"]))
        except _DAMAGE:
            continue
    row.terms, row.hosts, row.waits = notes.encoded(has_ended=row.ended_at is not None)
    row.position = events[-1].position
    row.head = storable(events[-1].hash)


def _create(
    row: StreamRow, notes: TaskNotes, event: StoredEvent, plans: Mapping[str, Plan]
) -> None:
    created = decode_data(event.data)
    plan = plans[created["definition"]]
    retention = plan.definition.retention or _NO_RETENTION
    row.created_at = to_microseconds(datetime.fromisoformat(event.time))
    row.status = "pending"
    _follow_plan(row, notes, plan)
    notes.add_terms(list(terms_at_start(created["input"], created.get("tags", {}))))
    if "key" in created:
        row.start_key = storable(created["key"])
    if "parent" in created:
        row.parent = storable(created["parent"]["run"])
    if "origin" in created:
        row.origin = storable(created["origin"]["run"])
    if retention.history is not None:
        row.expires_at = int(min(seconds_in(retention.history) * 1e6, NEVER))
    if marker := _marker_of(created, retention.keys):
        row.marker = marker.text
    chain = RetryChain.of(row.recorded_id, created.get("origin"), created.get("key_seed"))
    row.next_retry = storable(chain.next().id)
    row.workflow = plan.name


def _follow_plan(row: StreamRow, notes: TaskNotes, plan: Plan) -> None:
    row.definition = plan.digest
    row.version = plan.definition.version
    notes.follow_plan(plan)


def _marker_of(created: JsonObject, own_keys: Period | None) -> Marker | None:
    """Return the marker that a run would leave if it ended at the time 0."""
    cause = created.get("cause", {})
    # A debounced run's id is handed out by its group, which may not yet have heard of its end.
    has_given_id = "parent" in created or "debounces" in created
    came_through_outbox = has_given_id or bool(cause.keys() - {"tracestate"})
    shortest = OUTBOX_MARKER_SECONDS if came_through_outbox else 0
    if "key" not in created:
        return Marker(MarkerRule.AT_ITS_TIME, shortest) if came_through_outbox else None

    digest = input_digest(fingerprint(created["input"]))
    work = created["key"].partition(":")[2]
    is_polled = "source" in cause and not work.startswith(_UNPOLLED_WORK)
    if is_polled or isinstance(own_keys, str):
        return Marker(MarkerRule.NEVER, input=digest)
    if own_keys is not None:
        return Marker(MarkerRule.AT_ITS_TIME, input=digest).delayed(max(own_keys, shortest))
    rule = MarkerRule.AFTER_KEYS_AND_A_DAY if came_through_outbox else MarkerRule.AFTER_KEYS
    return Marker(rule, input=digest)


def _change_status(row: StreamRow, event: StoredEvent) -> None:
    row.status = _STATUS_AFTER[event.type]
    if event.type == "run.resumed" and decode(event.data).get("pending"):
        row.status = "pending"
    if event.type not in RUN_END_EVENT_TYPES:
        return
    row.ended_at = to_microseconds(datetime.fromisoformat(event.time))
    if row.expires_at is not None:
        row.expires_at = min(row.expires_at + row.ended_at, NEVER)
    if row.marker:
        row.marker = Marker.parse(row.marker).delayed(row.ended_at / 1e6).text
    if event.type == "run.completed":
        row.next_retry = None
    if event.type == "run.failed":
        with suppress(*_DAMAGE):
            failure = decode(event.data)
            row.error_code = storable(failure["error"]["code"])
            row.error_message = storable(failure["error"]["message"])
            row.error_task = storable(failure["task"])


def storable(text: str) -> str:
    """Replace the one character that PostgreSQL's text cannot hold."""
    return text.replace("\0", "\ufffd")
