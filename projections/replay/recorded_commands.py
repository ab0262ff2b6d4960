"""Recovers a run's commands from its events.

Commands are not stored. But the first event of each decision shows which command was given, and
holds all that the command carried.
"""

from ...domain.definitions.embedded_plans import plan_from_texts
from ...domain.definitions.plan import Plan
from ...domain.definitions.steps import StepCall, StepKind
from ...domain.definitions.task_names import split_step_name, split_task_name
from ...domain.events import StoredEvent
from ...domain.failures import Error
from ...domain.runs import commands, step_events
from ...domain.runs.run import WorkflowRun
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import CANCELLED, DROPPED, RESULTS_TOO_LARGE, UNWOUND, Task
from ...domain.values import Json, JsonObject, decode_data
from ..history import History

_OUTCOME_TOPICS = frozenset(
    {Task.Completed.TOPIC, Task.Interrupted.TOPIC, Task.Retrying.TOPIC, Task.Failed.TOPIC}
)


def is_outcome(event: StoredEvent) -> bool:
    """Return whether an event records how an attempt ended."""
    if event.type == Task.Requeued.TOPIC:
        return "started" in decode_data(event.data)
    return event.type in _OUTCOME_TOPICS


def command_behind(
    history: History, event: StoredEvent, state: FoldedRun
) -> commands.Command | None:
    """Return the command whose decision begins with `event`, or None if no decision begins so.

    `state` is the run as it was before the event.
    """
    data = decode_data(event.data)
    if event.type == WorkflowRun.Created.TOPIC:
        return _create_command(history, data)
    if event.type == WorkflowRun.Started.TOPIC:
        return start_command(history, event)
    if event.type == WorkflowRun.Debounced.TOPIC:
        return commands.DebounceRun(input=data["input"])
    if event.type in (WorkflowRun.Blocked.TOPIC, WorkflowRun.Released.TOPIC):
        return commands.AdmitRun() if state.run.blocked_at else commands.WakeRun()
    if event.type == WorkflowRun.Received.TOPIC:
        return _receive_command(history, event, state)
    if event.type == WorkflowRun.Migrated.TOPIC:
        return commands.MigrateRun(plan=plan_from_texts(data["definition"], data["texts"]))
    if event.type == Task.Started.TOPIC:
        return commands.StartTask(task=event.task, worker=data["worker"], body=data.get("body"))
    if event.type == Task.Restored.TOPIC:
        attempt = _running_attempt(state.tasks[event.task])
        return commands.RestoreCheckpoint(**attempt, checkpoint=data.get("checkpoint"))
    if state.plan.is_durable and (command := _durable_command(event, data, state)):
        return command
    if is_outcome(event) or event.type in (Task.Enqueued.TOPIC, Task.Blocked.TOPIC):
        return _command_to_task(event, state)
    return control_command(event, state.plan)


def _durable_command(
    event: StoredEvent, data: JsonObject, state: FoldedRun
) -> commands.Command | None:
    """Return what the worker of a durable function reported, if that is what an event records."""
    match event.type:
        case step_events.Called.TOPIC:
            fields = {key: value for key, value in data.items() if key != "held"}
            return _call_command(event.task, StepCall.of(**fields), None, state)
        case step_events.Recorded.TOPIC:
            call = StepCall.of(StepKind.VALUE, data.get("arguments"))
            return _call_command(event.task, call, data.get("result"), state)
        case step_events.Suspended.TOPIC:
            return commands.SuspendTask(**_running_attempt(state.tasks[event.task]))
        case step_events.Woken.TOPIC:
            return commands.WakeFunction(task=event.task)
        case step_events.Cancelling.TOPIC:
            return commands.CancelFunction(task=event.task)
        case step_events.Diverged.TOPIC:
            attempt = _running_attempt(state.tasks[event.task])
            return commands.DivergeTask(**attempt, divergence=data["divergence"])
        case WorkflowRun.Reported.TOPIC:
            return commands.ReportStatus(detail=data.get("detail"))
        case WorkflowRun.Restarting.TOPIC:
            return commands.RestartRun(**_running_attempt(state.tasks[state.plan.name]), **data)
        case Task.Skipped.TOPIC if data["reason"] == DROPPED:
            return commands.DropStep(task=event.task)
        case Task.Skipped.TOPIC if data["reason"] == UNWOUND:
            return commands.UnwindTask(**_running_attempt(state.tasks[event.task]))
    return None


def _call_command(
    step: str, call: StepCall, value: Json, state: FoldedRun
) -> commands.Command | None:
    function = state.plan.function_of(step)
    parts = split_step_name(step)
    if not (function and parts):
        return None
    _, name, _ = parts
    return commands.CallStep(task=function, name=name, call=call, value=value)


def _command_to_task(event: StoredEvent, state: FoldedRun) -> commands.Command:
    """Return what moved a task on: its limit, its worker or child run, or else its timer."""
    task = state.tasks[event.task]
    if task.is_blocked(state.run):
        is_deadlock = event.type == Task.Failed.TOPIC
        command_class = commands.DeadlockTask if is_deadlock else commands.AdmitTask
        return command_class(task=task.id, blocked_position=task.blocked_position)
    starts_a_run = task.call and task.call.kind is StepKind.START
    if is_outcome(event) and (task.holder or starts_a_run):
        return outcome_command(event, state)
    return commands.WakeTask(task=task.id)


def _receive_command(
    history: History, received: StoredEvent, state: FoldedRun
) -> commands.Command | None:
    """The payload is in the next event, as the result of the task that took it."""
    if received.position == len(history.events):
        return None
    data = decode_data(received.data)
    return commands.ReceiveEvent(
        task=data["task"],
        started_position=state.tasks[data["task"]].started_position,
        publication=data["publication"],
        published_at=data["published_at"],
        payload=decode_data(history.events[received.position].data).get("result"),
    )


def start_command(history: History, started: StoredEvent) -> commands.Command:
    """Return the command behind a `run.started` event. Pausing a pending run starts it too."""
    if started.position < len(history.events):
        next_event = history.events[started.position]  # Positions count from 1, indexes from 0.
        if next_event.type == WorkflowRun.Paused.TOPIC:
            return control_command(next_event, history.plan) or commands.StartRun()
    return commands.StartRun()


def control_command(event: StoredEvent, plan: Plan) -> commands.Command | None:
    """Return any pause, resume, signal, timeout, cancel or size check that an event records."""
    match event.type:
        case WorkflowRun.Paused.TOPIC:
            data = decode_data(event.data)
            if "task" in data:  # That task's failure paused the run, and no command did.
                return None
            return commands.PauseRun(**data)
        case WorkflowRun.Resumed.TOPIC:
            data = decode_data(event.data)
            return commands.ResumeRun(retry=data.get("retry", False), relayed=data.get("relayed"))
        case WorkflowRun.Signalled.TOPIC:
            return commands.SignalRun(**decode_data(event.data))
        case WorkflowRun.Expired.TOPIC:
            return commands.WakeRun()
        case WorkflowRun.Cancelling.TOPIC:
            return commands.CancelRun()
        case WorkflowRun.Cancelled.TOPIC | Task.Skipped.TOPIC:
            # A cancel skips the unfinished tasks first, so it usually begins with such a skip.
            reason = decode_data(event.data).get("reason", CANCELLED)
            if reason == RESULTS_TOO_LARGE:
                return commands.CheckMapSize(task=split_task_name(event.task)[0])
            if reason == CANCELLED:
                may_wait = "cancel" in plan.definition.compensate_on or plan.is_durable
                return commands.CancelRun(force=may_wait)
    return None


def outcome_command(event: StoredEvent, state: FoldedRun) -> commands.Command:
    """Return a command that reports a recorded outcome, for the attempt that runs in `state`."""
    data = decode_data(event.data)
    fields = _running_attempt(state.tasks[event.task])
    if event.type == Task.Requeued.TOPIC:
        return commands.RequeueTask(**fields, after=data["after"], reason=data["reason"])
    for key in ("nodes", "retry_after", "renewed", "step", "exception"):
        if key in data:
            fields[key] = data[key]
    if event.type == Task.Completed.TOPIC:
        return commands.CompleteTask(**fields, result=data.get("result"))
    return commands.FailTask(
        **fields, error=Error(**data["error"]), classes=data.get("classes", ())
    )


def _running_attempt(task: Task) -> JsonObject:
    return {"task": task.id, "started_position": task.started_position, "holder": task.holder}


def _create_command(history: History, data: JsonObject) -> commands.CreateRun:
    # The tasks that a fork kept are recorded directly after `run.created`.
    kept = {}
    for event in history.events[1:]:
        if event.type != Task.Kept.TOPIC:
            break
        kept[event.task] = decode_data(event.data)
    # The command carries the plan itself, in place of the plan's name and digest.
    fields = {key: value for key, value in data.items() if key not in ("workflow", "definition")}
    return commands.CreateRun(plan=history.plan, kept=kept, **fields)
