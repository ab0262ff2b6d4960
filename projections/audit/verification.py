"""Checks a stream event by event: its hash chain, its data, and that every transition is legal."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from typing import Any, get_type_hints

import attrs
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from ...domain.aggregate import EVENT_TYPES
from ...domain.definitions.plan import Plan
from ...domain.definitions.start_policies import MAX_PRIORITY, MIN_PRIORITY
from ...domain.errors import HistoryError, InputError
from ...domain.events import StoredEvent, chain_hash, hashed_text, parse_hash
from ...domain.ids import RUN_ID
from ...domain.named_aggregates import StreamRoot
from ...domain.runs import step_events
from ...domain.runs.retry_chain import RetryChain
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import Task
from ...domain.statuses import RUN_END_EVENT_TYPES, RunStatus
from ...domain.stream import damaged_stream_error
from ...domain.stream_kinds import empty_state
from ...domain.tags import as_tags
from ...domain.times import format_time
from ...domain.wording import count
from ..record import JsonRecord
from .erasure import Erasure, is_blanked

# The only events that can happen to a task while its run is not running.
_TASK_TOPICS_BY_RUN_STATUS: dict[RunStatus | None, set[str]] = {
    RunStatus.PENDING: {Task.Kept.TOPIC, Task.Skipped.TOPIC},
    RunStatus.PAUSED: {
        Task.Completed.TOPIC,
        Task.Interrupted.TOPIC,
        Task.Restored.TOPIC,
        Task.Retrying.TOPIC,
        Task.Failed.TOPIC,
        Task.Requeued.TOPIC,
        Task.Skipped.TOPIC,
        step_events.Called.TOPIC,
        step_events.Cancelling.TOPIC,
        step_events.Diverged.TOPIC,
        step_events.Recorded.TOPIC,
        step_events.Suspended.TOPIC,
        step_events.Woken.TOPIC,
    },
}


@dataclass(frozen=True, slots=True)
class Verification(JsonRecord):
    """The result of verifying one run."""

    run: str | None
    ok: bool
    position: int
    """The position of the first bad event or, if none is bad, of the last event."""
    head: str | None
    """The hash of the last event, if the whole run could be read."""
    problem: str | None = None
    removed: str | None = None
    """If all or some of the data is gone on purpose, how: "erased", "archived" or "expired"."""
    note: str | None = None
    """What is known of that removal."""


class StreamVerifier:
    """Verifies one stream. Give each event to `check_link` and then to `accept`.

    It keeps the folded state and none of the events, so it can verify a stream of any length.
    """

    def __init__(self, run: str, audit_key: bytes | None) -> None:
        self.state = empty_state(run, audit_key)
        self._audit_key = audit_key
        self._previous_time = ""
        self._blanked_events = 0
        self._is_unconfirmed = False
        """Whether a blanked event has come since the last whole snapshot."""

    @property
    def needs_plan(self) -> bool:
        """Return whether the next event is the first of a run, so that `accept` needs its plan."""
        return self.state.position == 0 and isinstance(self.state, FoldedRun)

    def check_link(self, event: StoredEvent) -> None:
        """Raise `HistoryError` unless an event is the next link of the hash chain."""
        state = self.state
        if state.position == 0 and event.position > 1:
            # A stream that never ends can begin with a snapshot, if its older events are gone.
            state.skip_to(event)
        if event.position != state.position + 1:
            raise self.damage_error(
                f"it is missing or out of order: position {event.position} stands there"
            )
        if is_blanked(event):  # Its hash covers what is gone, but the next event's covers its hash.
            self._blanked_events += 1
            self._is_unconfirmed = True
            return
        if event.type == StreamRoot.SourcesSnapshot.TOPIC:
            self._is_unconfirmed = False
        text = hashed_text(
            state.id, event.position, event.time, event.type, event.task, event.actor, event.data
        )
        if chain_hash(state.head, text, self._audit_key) != event.hash:
            raise self.damage_error(self._describe_wrong_hash(event, text))

    def accept(self, event: StoredEvent, plan: Plan | None = None) -> None:
        """Fold an event in, or raise `HistoryError` if it is malformed or could not have happened.

        A run's first event must come with the plan that it pins.
        """
        state = self.state
        if isinstance(state, FoldedRun):
            if plan:
                state.follow(plan)
            self._check_against_run(state, event)
        self._check_time(event)
        if not _data_has_declared_types(event):
            raise self.damage_error(f"its data does not fit {event.type}")
        state.apply([event])  # The aggregates check their own transitions.
        self._previous_time = event.time
        if plan and isinstance(state, FoldedRun) and not _has_valid_creation(state):
            raise damaged_stream_error(state.id, 1, "its data does not fit run.created")

    def damage_error(self, cause: str) -> HistoryError:
        """Return the error that says the stream is damaged at the next position."""
        return damaged_stream_error(self.state.id, self.state.position + 1, cause)

    def result(self, head: str | None = None) -> Verification:
        """Return the result for a stream whose events were all accepted.

        `head` is the hash that the stream is expected to end with. Without it, a stream whose last
        events were removed cannot be told from a shorter stream.
        """
        state = self.state
        if self._is_unconfirmed:
            cause = "an event is blanked, but the snapshot that an erase takes does not follow"
            return failed_verification(state.id, self.damage_error(cause))
        if head is None or parse_hash(head) == state.head:
            sound = Verification(run=state.id, ok=True, position=state.position, head=state.head)
            if self._blanked_events:
                note = f"{count(self._blanked_events, 'event')} erased"
                return replace(sound, removed="erased", note=note)
            return sound
        next_position = state.position + 1
        problem = (
            f"run {state.id} ends at position {state.position} with another hash than the one "
            f"given: position {next_position} was cut off, or the run was rewritten or has gone on."
        )
        return Verification(
            run=state.id, ok=False, position=next_position, head=state.head, problem=problem
        )

    def _describe_wrong_hash(self, event: StoredEvent, text: str) -> str:
        if self._audit_key and chain_hash(self.state.head, text, None) == event.hash:
            return "its hash was made without the audit key, so anybody could have made it"
        cause = "its hash does not match, so it was changed"
        if self.state.position > 0:  # The earlier hashes matched, so the key is the right one.
            return cause
        if self._audit_key:
            return f"{cause}, or WAKELINE_AUDIT_KEY is not the key that it was made with"
        return f"{cause}, or made with an audit key. Set WAKELINE_AUDIT_KEY if so"

    def _check_against_run(self, state: FoldedRun, event: StoredEvent) -> None:
        """Check the rules that span a run and its tasks, which no one aggregate can check."""
        status = state.run.status
        if event.task and status is not RunStatus.RUNNING:
            if event.type not in _TASK_TOPICS_BY_RUN_STATUS.get(status, ()):
                raise self.damage_error(f"{event.type} cannot happen while the run is {status}")
        elif status and event.type in RUN_END_EVENT_TYPES and not state.all_ended():
            raise self.damage_error(f"{event.type} cannot happen before every task has ended")
        names_a_task = bool(event.task)
        is_task_topic = event.type.startswith("task.")
        if event.type in EVENT_TYPES and names_a_task != is_task_topic:
            raise self.damage_error(f"{event.type} does not belong to {event.task or 'the run'}")

    def _check_time(self, event: StoredEvent) -> None:
        if event.time == self._previous_time:  # The events of one commit share their time.
            return
        if event.time < self._previous_time or not _is_stored_time(event.time):
            raise self.damage_error("its time is not valid, or is before that of the event before")


def failed_verification(run: str | None, error: HistoryError) -> Verification:
    """Return the result for a stream whose verification raised an error."""
    return Verification(run=run, ok=False, position=error.position, head=None, problem=str(error))


def erased_verification(erasure: Erasure, head: str | None = None) -> Verification:
    """Return the result for an erased run, of which only the head can be checked."""
    ok = head is None or parse_hash(head) == erasure.head
    problem = None if ok else f"run {erasure.run} was erased with another head than the one given."
    return Verification(
        erasure.run, ok, erasure.position, erasure.head, problem, "erased", erasure.describe()
    )


def _is_stored_time(text: str) -> bool:
    """Return whether a time is in the one format that is stored, in which times sort as text."""
    try:
        return format_time(datetime.fromisoformat(text)) == text
    except (ValueError, OverflowError):
        return False


def _data_has_declared_types(event: StoredEvent) -> bool:
    """Return whether the fields in an event's data have the types that its class declares.

    An unknown type of event, a missing field and an extra field are all left for the fold to find.
    """
    if event.type not in EVENT_TYPES or event.data == "{}":
        return True
    try:
        _data_validator(event.type).validate_json(event.data, strict=True)
    except ValidationError:
        return False
    return True


@cache
def _data_validator(topic: str) -> TypeAdapter[Any]:
    event_class = EVENT_TYPES[topic]
    hints = get_type_hints(event_class)
    # The stored fields are the keyword-only ones. The rest come from the base class.
    stored = {field.name: hints[field.name] for field in attrs.fields(event_class) if field.kw_only}
    return TypeAdapter(TypedDict("Data", stored, total=False))  # type: ignore[operator]


def _has_valid_creation(state: FoldedRun) -> bool:
    """Return whether `run.created` holds what readers rely on, beyond its fields' types."""
    created = state.run.created
    if created.workflow != state.plan.name:
        return False
    for related_run in (created.parent, created.origin):
        if related_run is not None and not RUN_ID.fullmatch(str(related_run.get("run"))):
            return False
    if not (_has_valid_tags(created.tags) and _is_valid_chain(state.run.retry_chain)):
        return False
    if not MIN_PRIORITY <= state.run.priority <= MAX_PRIORITY:
        return False
    if created.parent:
        return all(key in created.parent for key in ("task", "attempt", "depth"))
    return True


def _has_valid_tags(tags: object) -> bool:
    try:
        return tags is None or as_tags(tags) == tags
    except InputError:
        return False


def _is_valid_chain(chain: RetryChain) -> bool:
    return type(chain.number) is int and RUN_ID.fullmatch(str(chain.first)) is not None
