"""Simulates a recorded run under another definition, without executing any task.

The simulation reads the recorded events in order, and gives the real decision what came from
outside: the outcomes of attempts, pauses, signals, cancels and places in limits. Every simulated
task starts as soon as it can, and ends when its next recorded outcome has been read. A task that
has no recorded outcome stays running, since nobody knows how it would have ended.
"""

import heapq
from collections import defaultdict, deque
from contextlib import suppress
from datetime import datetime

from ...domain.definitions.graph import TaskNode
from ...domain.definitions.plan import Plan
from ...domain.definitions.rules import ContextValue
from ...domain.errors import RefusedError
from ...domain.events import StoredEvent
from ...domain.failures import LIMIT_DEADLOCK, Error, is_built_in
from ...domain.runs import commands
from ...domain.runs.decision import decide
from ...domain.runs.forks import kept_tasks
from ...domain.runs.run import WorkflowRun
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import UNWOUND, Task
from ...domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ...domain.values import decode
from ..history import History
from .recorded_commands import control_command, is_outcome, outcome_command, start_command
from .timing import run_deadline, tasks_affected_by_timeouts

WOULD_RUN = "would_run"
"""The prediction for a task that would have started, but whose outcome is not in the record."""
UNKNOWN = "unknown"
"""The prediction for a task, or a run, that depends on an outcome which is not in the record."""


_LimitAnswer = type[commands.AdmitTask | commands.DeadlockTask]


class Simulation:
    """One recorded run under another plan. Call `run`, then read `state` and `predictions`."""

    def __init__(self, history: History, plan: Plan) -> None:
        self.state = FoldedRun(history.run)
        """The simulated run."""
        self._history = history
        self._recorded = history.state
        self._plan = plan
        self._run_timeout_changed = (
            plan.definition.timeout != self._recorded.plan.definition.timeout
        )

        self._tasks_with_void_outcomes = tasks_affected_by_timeouts(history, plan)
        """Their timeout has changed, so the record does not show how they would have ended."""
        self._ignored_signals = {
            plan.nodes[name].definition.signal for name in self._tasks_with_void_outcomes
        }
        """The signals that those tasks wait for. A signal is the outcome of a wait."""

        self._unused_outcomes: defaultdict[str, deque[StoredEvent]] = defaultdict(deque)
        """For each task, the outcomes that have been read but not given to an attempt yet."""
        self._outcome_heap: list[tuple[int, str]] = []
        """The tasks that may be able to end, by the position of their next unused outcome."""
        self._retrying: set[str] = set()
        """The tasks that wait for a retry."""

        self._unused_answers: defaultdict[str, deque[_LimitAnswer]] = defaultdict(deque)
        """For each task, its limit's answers that have been read but not given to it yet."""
        self._unanswered_claims: dict[str, int] = {}
        """Where each task asked for a place that it gets when the record shows that it got it."""
        self._due_answers: deque[commands.Command] = deque()
        """The answers that blocked tasks get now."""

        self._interrupted: set[str] = set()
        """The tasks that a cancel or the run's timeout stopped. They might have ended sooner."""

    def run(self) -> None:
        """Feed the whole record to the simulated run, or as much as it takes to end that run."""
        # An unchanged timeout passes where the record says so. A changed one goes by the clock.
        deadline = None
        if self._run_timeout_changed:
            deadline = run_deadline(self._history, self._plan)
        self._create_run()
        for event in self._history.events:
            if deadline and datetime.fromisoformat(event.time) >= deadline:
                self._expire_run()
                deadline = None
            if self.state.run.status in RUN_ENDED:
                return
            self._read_event(event)
            self._advance()

    def predictions(self) -> dict[str, str]:
        """Return for each declared task the status that it ends with, `WOULD_RUN` or `UNKNOWN`."""
        predictions: dict[str, str] = {}
        uncertain: set[str] = set()  # The tasks with no known outcome, and all that follow them.
        for node in self._plan.order:
            follows_uncertain = not uncertain.isdisjoint(node.definition.needs)
            if follows_uncertain and self._may_depend_on_missing_outcome(node, predictions):
                prediction = UNKNOWN
            else:
                prediction = self._predict(node.name)
            predictions[node.name] = prediction
            if follows_uncertain or prediction in (WOULD_RUN, UNKNOWN):
                uncertain.add(node.name)
        return predictions

    def _predict(self, name: str) -> str:
        task = self.state.tasks[name]
        if task.status is TaskStatus.PENDING:
            return UNKNOWN
        if not task.has_ended:
            return WOULD_RUN
        if name in self._interrupted and not self._was_cancelled_in_record(name):
            return WOULD_RUN
        return task.status

    def _may_depend_on_missing_outcome(self, node: TaskNode, predictions: dict[str, str]) -> bool:
        """Return whether a task could have gone differently, had an earlier outcome been known.

        An `any` or quorum join can be met without that outcome, so this is not always so.
        """
        definition = node.definition
        if self.state.tasks[node.name].was_cancelled:
            return True  # It might have run before the cancel came.
        if any(predictions[needed] == UNKNOWN for needed in definition.needs):
            return True
        if definition.when is None:
            return False
        # The missing result might have written the value that the rule tests.
        return any(isinstance(rule, ContextValue) for rule in definition.when.conditions())

    def _was_cancelled_in_record(self, name: str) -> bool:
        return name in self._recorded.plan.nodes and self._recorded.tasks[name].was_cancelled

    def _create_run(self) -> None:
        """Create the simulated run. If the recorded run is a fork, keep the tasks that it kept."""
        recorded = self._recorded
        created = recorded.run.created
        not_kept = {name for name, task in recorded.tasks.items() if task.generation is None}
        command = commands.CreateRun(
            plan=self._plan,
            input=created.input,
            origin=created.origin,
            changes=list(created.changes) or None,
            kept=kept_tasks(recorded, not_kept, self._plan),
            signals=list(created.signals) or None,
        )
        self._decide(command)
        self._decide(commands.AdmitRun())  # It starts when the record says that it did.

    def _read_event(self, event: StoredEvent) -> None:
        """Take from a recorded event whatever came from outside the decision."""
        if self._is_within_a_function(event):
            return
        if _is_deadlock(event):
            self._answer_claim(event.task, commands.DeadlockTask)
        elif is_outcome(event):
            if self._is_usable_outcome(event):
                self._unused_outcomes[event.task].append(event)
                self._schedule_next_outcome(event.task)
        elif event.type == Task.Skipped.TOPIC and self._has_unwound(event):
            task = self.state.tasks[event.task]
            attempt = {"started_position": task.started_position, "holder": task.holder}
            self._decide(commands.UnwindTask.model_validate({"task": task.id, **attempt}))
        elif event.type == Task.Enqueued.TOPIC:
            self._answer_claim(event.task, commands.AdmitTask)
        elif event.type == WorkflowRun.Started.TOPIC:
            self._decide(start_command(self._history, event))
        elif self._follows_from_a_cancel(event) or self._steers_a_held_run(event):
            return
        elif command := control_command(event, self._recorded.plan_at(event.position)):
            self._apply_control_command(command)

    def _is_within_a_function(self, event: StoredEvent) -> bool:
        """Return whether an event is of a step, or of an attempt that its function outlived.

        Only a durable function's code can tell how those would have gone.
        """
        if not (event.task and self._recorded.plan.is_durable):
            return False
        if self._recorded.tasks[event.task].call:
            return True
        is_passing = event.type in (Task.Interrupted.TOPIC, Task.Requeued.TOPIC)
        return is_passing and self._recorded.nodes[event.task].is_durable

    def _has_unwound(self, skipped: StoredEvent) -> bool:
        is_unwound = self._recorded.tasks[skipped.task].skip_reason == UNWOUND
        return is_unwound and self._plan.nodes.has(skipped.task)

    def _follows_from_a_cancel(self, event: StoredEvent) -> bool:
        """Return whether an event is the work of a cancel that has been given to the simulation."""
        is_of_a_cancel = event.type in (Task.Skipped.TOPIC, WorkflowRun.Cancelled.TOPIC)
        return is_of_a_cancel and self.state.run.cancelling_position > 0

    def _steers_a_held_run(self, event: StoredEvent) -> bool:
        """Return whether a pause or a resume came before the start, and so changed no task."""
        is_steering = event.type in (WorkflowRun.Paused.TOPIC, WorkflowRun.Resumed.TOPIC)
        return is_steering and self.state.run.status is RunStatus.PENDING

    def _is_usable_outcome(self, event: StoredEvent) -> bool:
        """Return whether an outcome came from a worker, a child run or a timer, and still applies.

        The decision gives every other outcome by itself, and will do so again in the simulation.
        """
        name = event.task
        if not self._plan.nodes.has(name) or name in self._tasks_with_void_outcomes:
            return False
        recorded_node = self._recorded.nodes[name]
        if recorded_node.element or self._plan.nodes[name].element:
            return False  # The outcome of a task with `for_each` follows from its elements'.
        if recorded_node.definition.signal:
            return event.type != Task.Completed.TOPIC  # The recorded signal completes the wait.
        if recorded_node.definition.event:
            return self._plan.nodes[name].definition.wait == recorded_node.definition.wait
        is_timed = recorded_node.definition.sleep or recorded_node.definition.sleep_until
        return bool(self._recorded.tasks[name].holder or is_timed)

    def _apply_control_command(self, command: commands.Command) -> None:
        if isinstance(command, commands.WakeRun):
            if not self._run_timeout_changed:
                self._expire_run()
        elif isinstance(command, commands.SignalRun):
            if command.name not in self._ignored_signals:
                with suppress(RefusedError):  # The new definition may never wait for this signal.
                    self._decide(command)
        elif isinstance(command, commands.CancelRun):
            self._interrupted.update(self.state.readiness.running)
            self._decide(command)
        else:
            self._decide(command)

    def _expire_run(self) -> None:
        """Let the run's timeout pass."""
        for name in self.state.readiness.running:
            # If a changed timeout stops a task that ran in the record too, then the record shows
            # that the task would not have ended by now.
            surely_too_late = self._run_timeout_changed and self._recorded.tasks[name].attempts > 0
            if not surely_too_late:
                self._interrupted.add(name)
        self._decide(commands.WakeRun(), now=self.state.run.due)

    def _advance(self) -> None:
        """Do all that workers, timers and limits can do before the next recorded event.

        Outcomes come last, so that every task which can start is running before any task ends.
        """
        while True:
            if self._due_answers:
                self._decide(self._due_answers.popleft())
            elif name := self._next_enqueued_task():
                self._decide(commands.StartTask(task=name, worker="what-if"))
            elif self._retrying and self.state.run.status is RunStatus.RUNNING:
                self._start_retry(self._retrying.pop())
            elif self._outcome_heap:
                _, name = heapq.heappop(self._outcome_heap)
                self._end_attempt(name)
            else:
                return

    def _next_enqueued_task(self) -> str | None:
        for names in self.state.readiness.enqueued.values():
            if names:
                return next(iter(names))
        return None

    def _start_retry(self, name: str) -> None:
        """Skip the wait before a retry."""
        task = self.state.tasks[name]
        if task.status is TaskStatus.READY and task.due:
            self._decide(commands.WakeTask(task=name), now=task.due)

    def _end_attempt(self, name: str) -> None:
        """Give a task its next unused outcome, if it is running. Otherwise that outcome waits."""
        outcomes = self._unused_outcomes[name]
        if outcomes and self.state.tasks[name].status is TaskStatus.RUNNING:
            self._decide(outcome_command(outcomes.popleft(), self.state))

    def _schedule_next_outcome(self, name: str) -> None:
        outcomes = self._unused_outcomes[name]
        if outcomes:
            heapq.heappush(self._outcome_heap, (outcomes[0].position, name))

    def _decide(self, command: commands.Command, now: datetime | None = None) -> None:
        """Decide a command, and note what its events leave for `_advance` to do.

        The simulated clock stands still, except when `now` moves it on to a timer.
        """
        decide(self.state, command, now or self._recorded.run.created.timestamp, actor="")
        for event in self.state.confirm():
            if event.type == Task.Started.TOPIC:
                self._schedule_next_outcome(event.task)
            elif event.type in (Task.Retrying.TOPIC, Task.Requeued.TOPIC):
                self._retrying.add(event.task)
            elif event.type == Task.Blocked.TOPIC:
                self._schedule_admission(event)

    def _schedule_admission(self, blocked: StoredEvent) -> None:
        """Admit a blocked task at once, unless the record shows that it had to wait for longer."""
        name = blocked.task
        self._unanswered_claims[name] = blocked.position
        # The record's `task.enqueued` says when the last of a task's limits granted its place.
        is_last_limit = len(self.state.tasks[name].claims) >= len(self._plan.nodes[name].limits)
        if not (is_last_limit and self._recorded.tasks[name].blocked_position):
            self._answer_claim(name, commands.AdmitTask)
        elif self._unused_answers[name]:
            self._answer_claim(name, self._unused_answers[name].popleft())

    def _answer_claim(self, name: str, answer: _LimitAnswer) -> None:
        if position := self._unanswered_claims.pop(name, None):
            self._due_answers.append(answer(task=name, blocked_position=position))
        else:
            self._unused_answers[name].append(answer)


def _is_deadlock(event: StoredEvent) -> bool:
    if event.type != Task.Failed.TOPIC:
        return False
    return is_built_in(Error(**decode(event.data)["error"]), LIMIT_DEADLOCK)
