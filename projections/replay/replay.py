"""Decides a run's commands again, and checks that they give the events which were recorded."""

from dataclasses import dataclass
from datetime import datetime

from ...domain.errors import WakelineError
from ...domain.events import StoredEvent
from ...domain.runs.decision import decide
from ...domain.runs.state import FoldedRun
from ...domain.values import decode, json_equal
from ...domain.wording import quote
from ..history import History
from ..record import JsonRecord
from .recorded_commands import command_behind

_MAX_SHOWN_DATA_LENGTH = 120


@dataclass(frozen=True, slots=True)
class Replay(JsonRecord):
    """Whether a run's recorded events are the ones that its definition and commands give."""

    run: str
    ok: bool
    position: int
    """The position of the first wrong event or, if none is wrong, of the last event."""
    problem: str | None = None


def replay(history: History) -> Replay:
    """Decide a run's commands again, and stop at the first event that differs from the record."""
    state = FoldedRun(history.run)
    while state.position < len(history.events):
        position = state.position + 1
        first_event = history.events[position - 1]
        decided_events = _decide_again(history, first_event, state)
        if not decided_events:
            problem = (
                f"{_describe(first_event)} is recorded, but the rules give no such event there."
            )
            return Replay(run=history.run, ok=False, position=position, problem=problem)
        for event in decided_events:
            if mismatch := _describe_mismatch(history, event):
                return Replay(run=history.run, ok=False, position=event.position, problem=mismatch)
    return Replay(run=history.run, ok=True, position=len(history.events))


def _decide_again(history: History, event: StoredEvent, state: FoldedRun) -> list[StoredEvent]:
    """Decide the command behind a recorded event, and return the events that it gives now."""
    try:
        command = command_behind(history, event, state)
        if command:
            decide(state, command, datetime.fromisoformat(event.time), event.actor)
    except (WakelineError, KeyError, TypeError, ValueError):
        # The record may be damaged in any way. A malformed or refused command gives no events.
        # The replay ends here, so whatever the decision had begun need not be undone.
        return []
    return state.confirm()


def _describe_mismatch(history: History, decided: StoredEvent) -> str | None:
    """Return how a decided event differs from the one recorded at its position, if it does."""
    if decided.position > len(history.events):
        return f"nothing is recorded, but the rules give {_describe(decided)}."
    recorded = history.events[decided.position - 1]
    if _is_same_event(decided, recorded):
        return None
    return f"{_describe(recorded)} is recorded, but the rules give {_describe(decided)}."


def _is_same_event(decided: StoredEvent, recorded: StoredEvent) -> bool:
    if decided.type != recorded.type or decided.task != recorded.task:
        return False
    if decided.data == recorded.data:
        return True
    try:
        return json_equal(decode(decided.data), decode(recorded.data))
    except ValueError:
        return False


def _describe(event: StoredEvent) -> str:
    description = event.type
    if event.task:
        description += f" of {quote(event.task)}"
    if event.data != "{}":
        description += f" {event.data[:_MAX_SHOWN_DATA_LENGTH]}"
    return description
