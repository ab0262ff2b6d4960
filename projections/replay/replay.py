"""Feeds what a run was told to the decision again, and holds the record against what comes out."""

from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

from ...domain.errors import WakelineError
from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.runs import commands
from ...domain.runs.decision import decide
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import CANCELLED
from ...domain.values import decode, json_equal
from ...domain.wording import quote
from ..history import History
from ..record import JsonRecord

OUTCOMES = frozenset({"task.completed", "task.retrying", "task.failed"})
_STEERED = frozenset(
    {"run.paused", "run.resumed", "run.cancelled", "run.signalled", "run.expired", "task.skipped"}
)


@dataclass(frozen=True, slots=True)
class Replay(JsonRecord):
    """Whether each recorded decision is the one that the rules give."""

    run: str
    ok: bool
    position: int
    """The last position that was checked, which is the first wrong one if any is."""
    problem: str | None = None


def replay(history: History) -> Replay:
    """Decide on a run again from its commands and outcomes, up to the first difference."""
    draft, events = FoldedRun(history.run), history.events
    while (at := draft.position) < len(events):
        try:
            if command := _command_at(history, at, draft):
                decide(draft, command, datetime.fromisoformat(events[at].time), events[at].actor)
        except (WakelineError, KeyError, TypeError, ValueError):
            draft.undo()
        decided = draft.confirm()
        if not decided:
            problem = (
                f"{_describe(events[at])} is recorded, but the rules give no such event there."
            )
            return Replay(history.run, False, at + 1, problem)
        for event in decided:
            recorded = events[event.position - 1] if event.position <= len(events) else None
            if not recorded or not _agree(event, recorded):
                found = _describe(recorded) if recorded else "nothing"
                problem = f"{found} is recorded, but the rules give {_describe(event)}."
                return Replay(history.run, False, event.position, problem)
    return Replay(history.run, True, len(events))


def _command_at(history: History, at: int, state: FoldedRun) -> commands.Command | None:
    """Return the command whose decision begins with an event."""
    event, data = history.events[at], decode(history.events[at].data)
    if event.type == "run.created":
        kept = takewhile(lambda one: one.type == "task.kept", history.events[1:])
        fields = {key: data[key] for key in data.keys() - {"workflow", "definition"}}
        tasks = {one.task: decode(one.data) for one in kept}
        return commands.CreateRun(plan=history.plan, kept=tasks, **fields)
    if event.type == "run.started":
        return start_or_pause(history, event)
    if event.type == "task.started":
        return commands.StartTask(task=event.task, worker=data["worker"], body=data.get("body"))
    if event.type not in (*OUTCOMES, "task.enqueued", "task.blocked"):
        return steering(event)
    task = state.tasks[event.task]
    if event.type in OUTCOMES and (task.worker or task.child):
        return outcome(event, state)
    if task.is_blocked(state.run):
        return commands.AdmitTask(task=task.id, blocked_position=task.blocked_position)
    return commands.WakeTask(task=task.id)


def start_or_pause(history: History, started: StoredEvent) -> commands.Command:
    """Return the command behind `run.started`. A pause of a pending run starts it too."""
    for following in history.events[started.position : started.position + 1]:
        if following.type == "run.paused" and (pause := steering(following)):
            return pause
    return commands.StartRun()


def steering(event: StoredEvent) -> commands.Command | None:
    """Return the pause, resume, signal, timeout or cancel that an event records, if it does."""
    if event.type not in _STEERED:
        return None
    data = decode(event.data)
    if event.type == "run.paused":
        return None if "task" in data else commands.PauseRun(**data)
    if event.type == "run.signalled":
        return commands.SignalRun(**data)
    if event.type == "run.expired":
        return commands.WakeRun()
    if event.type == "run.resumed":
        return commands.ResumeRun(**data)
    return commands.CancelRun() if data.get("reason", CANCELLED) == CANCELLED else None


def outcome(event: StoredEvent, state: FoldedRun) -> commands.Command:
    """Return a recorded outcome as the answer to the attempt that is under way in a fold."""
    task, data = state.tasks[event.task], decode(event.data)
    attempt = {
        "task": event.task,
        "started_position": task.started_position,
        "holder": task.worker or task.child,
    }
    attempt |= {key: data[key] for key in ("nodes", "retry_after", "renewed") if key in data}
    if event.type == "task.completed":
        return commands.CompleteTask.model_validate(attempt | {"result": data.get("result")})
    failure = {"error": Error(**data["error"]), "classes": data.get("classes", ())}
    return commands.FailTask.model_validate(attempt | failure)


def _agree(decided: StoredEvent, recorded: StoredEvent) -> bool:
    if (decided.type, decided.task) != (recorded.type, recorded.task):
        return False
    try:
        return decided.data == recorded.data or json_equal(
            decode(decided.data), decode(recorded.data)
        )
    except ValueError:
        return False


def _describe(event: StoredEvent) -> str:
    data = "" if event.data == "{}" else f" {event.data[:120]}"
    return f"{event.type}{f' of {quote(event.task)}' if event.task else ''}{data}"
