"""Checks a stream event by event: its hash chain, and that every transition is legal."""

from dataclasses import dataclass, fields
from datetime import datetime
from functools import cache
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from ...domain.aggregate import EVENT_TYPES
from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError
from ...domain.events import StoredEvent, chain_hash, hashed_text, parse_hash
from ...domain.ids import RUN_ID
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDINGS, RunStatus
from ...domain.stream import damaged_stream_error
from ...domain.stream_kinds import empty_state
from ...domain.times import format_time
from ..record import JsonRecord

# Besides these, a task's events need a run that is running.
_WHILE = {
    RunStatus.PENDING: {"task.kept", "task.skipped"},
    RunStatus.PAUSED: {
        "task.completed",
        "task.retrying",
        "task.failed",
        "task.requeued",
        "task.skipped",
    },
}


@dataclass(frozen=True, slots=True)
class Verification(JsonRecord):
    """What a check of one run found."""

    run: str | None
    ok: bool
    position: int
    """That of the head, or of the first bad event."""
    head: str | None
    problem: str | None = None


class StreamVerifier:
    """The check of one stream. It keeps the fold, and none of the events."""

    def __init__(self, run: str, audit_key: bytes | None) -> None:
        self.state = empty_state(run, audit_key)
        self._key = audit_key
        self._time = ""

    @property
    def needs_plan(self) -> bool:
        """Tell whether the next event is the first of a run."""
        return not self.state.position and isinstance(self.state, FoldedRun)

    def check_link(self, event: StoredEvent) -> None:
        """Raise `HistoryError` unless an event is the next one of the chain."""
        state = self.state
        if not state.position and event.position > 1:  # A reactor's past may be in the archive.
            state.skip_to(event)
        if event.position != state.position + 1:
            raise self.fault(
                f"it is missing or out of order: position {event.position} stands there"
            )
        covered = hashed_text(state.id, *event[:-1])
        if chain_hash(state.head, covered, self._key) == event.hash:
            return
        if self._key and chain_hash(state.head, covered, None) == event.hash:
            raise self.fault(
                "its hash was made without the audit key, so anybody could have made it"
            )
        hint = ", or made with an audit key. Set WAKELINE_AUDIT_KEY if so"
        if self._key:
            hint = ", or WAKELINE_AUDIT_KEY is not the key that it was made with"
        cause = "its hash does not match, so it was changed"
        raise self.fault(cause if state.position else cause + hint)

    def accept(self, event: StoredEvent, plan: Plan | None = None) -> None:
        """Fold in an event whose link is checked. The first comes with the plan that it pins."""
        state = self.state
        if isinstance(state, FoldedRun):
            self._check_run(state, event, plan)
        if event.time != self._time and not (event.time > self._time and _is_time(event.time)):
            raise self.fault("its time is not valid, or is before that of the event before")
        if event.type in EVENT_TYPES and event.data != "{}" and not _fits(event):
            raise self.fault(f"its data does not fit {event.type}")
        state.apply([event])
        self._time = event.time
        if plan and isinstance(state, FoldedRun) and not _is_whole(state):
            raise damaged_stream_error(state.id, 1, "its data does not fit run.created")

    def _check_run(self, state: FoldedRun, event: StoredEvent, plan: Plan | None) -> None:
        status = state.run.status
        if plan:
            state.plan = plan
        if event.task and status is not RunStatus.RUNNING:
            if status is None or event.type not in _WHILE.get(status, ()):
                raise self.fault(f"{event.type} cannot happen while the run is {status}")
        elif status and event.type in RUN_ENDINGS and not state.all_ended():
            raise self.fault(f"{event.type} cannot happen before every task has ended")
        if event.type in EVENT_TYPES and bool(event.task) != event.type.startswith("task."):
            raise self.fault(f"{event.type} does not belong to {event.task or 'the run'}")

    def fault(self, cause: str) -> HistoryError:
        """Return the error that blames the next position."""
        return damaged_stream_error(self.state.id, self.state.position + 1, cause)

    def passed(self, head: str | None = None) -> Verification:
        """Return the verdict on a stream that has been read to its end."""
        state = self.state
        if head is None or parse_hash(head) == state.head:
            return Verification(state.id, True, state.position, state.head)
        problem = (
            f"run {state.id} ends at position {state.position} with another hash than the one given: "
            f"position {state.position + 1} was cut off, or the run was rewritten or has gone on."
        )
        return Verification(state.id, False, state.position + 1, state.head, problem)


def failed(run: str | None, error: HistoryError) -> Verification:
    """Return the verdict on a stream whose check was stopped by an error."""
    return Verification(run, False, error.position, None, str(error))


def _is_time(text: str) -> bool:
    try:
        return format_time(datetime.fromisoformat(text)) == text
    except (ValueError, OverflowError):
        return False


@cache
def _shape(kind: str) -> TypeAdapter[Any]:
    annotations = get_type_hints(EVENT_TYPES[kind])
    own = {one.name: annotations[one.name] for one in fields(EVENT_TYPES[kind]) if one.kw_only}
    return TypeAdapter(TypedDict("Data", own, total=False))  # type: ignore[operator]


def _fits(event: StoredEvent) -> bool:
    """Tell whether an event's data has the types that its class declares."""
    try:
        _shape(event.type).validate_json(event.data, strict=True)
    except ValidationError:
        return False
    return True


def _is_whole(state: FoldedRun) -> bool:
    """Tell whether the first event's data has the shapes that all readers rely on."""
    created = state.run.created
    links = [one for one in (created.parent, created.origin) if one is not None]
    return (
        created.workflow == state.plan.name
        and all(RUN_ID.fullmatch(str(one.get("run"))) for one in links)
        and (not created.parent or {"task", "attempt", "depth"} <= created.parent.keys())
    )
