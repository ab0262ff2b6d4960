"""How a run would have gone under another definition, with the outcomes that it really had."""

import heapq
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import chain

from ...domain.definitions.plan import Plan
from ...domain.definitions.rules import ContextValue
from ...domain.errors import RefusedError
from ...domain.events import StoredEvent
from ...domain.runs import commands
from ...domain.runs.decision import decide
from ...domain.runs.forks import kept_tasks
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, TASK_ENDED, RunStatus, TaskStatus
from ..history import History
from ..record import JsonRecord
from .replay import OUTCOMES, outcome, start_or_pause, steering
from .timing import deadline, is_deadline_in_doubt, retimed

WOULD_RUN, UNKNOWN = "would_run", "unknown"
Change = dict[str, str | None]
"""What something `was`, and what it would be `now`. None means that there is no such task."""


@dataclass(frozen=True, slots=True)
class WhatIf(JsonRecord):
    """The tasks whose fate another definition would have changed, and the run's."""

    run: str
    changed: dict[str, Change]
    status: Change


@dataclass(frozen=True, slots=True)
class WhatIfSummary(JsonRecord):
    """A what-if over many runs. Changes are counted under keys such as `skipped -> would_run`."""

    workflow: str
    runs: int
    statuses: dict[str, int]
    tasks: dict[str, dict[str, int]]
    affected: list[WhatIf]


def what_if(history: History, plan: Plan) -> WhatIf:
    """Run a definition on a history's outcomes and commands, in their recorded order."""
    was, rerun = history.state, _Rerun(history, plan)
    fates = rerun.fates()
    changed: dict[str, Change] = {}
    for name in dict.fromkeys((*fates, *was.plan.nodes)):
        before = was.tasks[name].status if name in was.plan.nodes else None
        after = fates.get(name)
        # In a run that has not ended, what had no outcome yet still has none.
        still_open = before and before not in TASK_ENDED and after in (WOULD_RUN, UNKNOWN)
        if before != after and not still_open:
            changed[name] = {"was": before, "now": after}
    status: str | None = rerun.draft.run.status
    if was.run.status not in RUN_ENDED and not changed:
        status = was.run.status
    elif is_deadline_in_doubt(history, plan) or (
        status is not RunStatus.PAUSED and WOULD_RUN in fates.values()
    ):
        status = UNKNOWN
    elif status is RunStatus.RUNNING and rerun.draft.all_ended():
        status = RunStatus.FAILED  # All that is open is a compensation.
    return WhatIf(history.run, changed, {"was": was.run.status, "now": status})


def summarise(workflow: str, results: list[WhatIf]) -> WhatIfSummary:
    """Count the changes in many what-ifs."""
    statuses: defaultdict[str, int] = defaultdict(int)
    tasks: defaultdict[str, defaultdict[str, int]] = defaultdict(lambda: defaultdict(int))
    affected = [one for one in results if one.changed or one.status["was"] != one.status["now"]]
    for result in affected:
        if result.status["was"] != result.status["now"]:
            statuses[arrow(result.status)] += 1
        for name, change in result.changed.items():
            tasks[name][arrow(change)] += 1
    counts = {name: dict(changes) for name, changes in tasks.items()}
    return WhatIfSummary(workflow, len(results), dict(statuses), counts, affected)


def arrow(change: Change) -> str:
    """Return a change as `was -> now`."""
    return f"{change['was'] or 'absent'} -> {change['now'] or 'absent'}"


class _Rerun:
    """A run in which every task starts as soon as it can, and ends when it did in the record."""

    def __init__(self, history: History, plan: Plan) -> None:
        self._was: FoldedRun = history.state
        self.draft = FoldedRun(history.run)
        self._outcomes: defaultdict[str, deque[StoredEvent]] = defaultdict(deque)
        """Those that have come in the record, and whose attempt has not begun here yet."""
        self._answerable: list[tuple[int, str]] = []
        self._retrying: set[str] = set()
        self._blocked: deque[commands.AdmitTask] = deque()
        self._unplaced: dict[str, commands.AdmitTask] = {}
        """Those that were blocked in the record too, and had not got their place by now."""
        self._placed: set[str] = set()
        self._open_at_cancel: set[str] = set()
        self._retimed = retimed(history, plan)
        """Those whose recorded outcomes say nothing of what they would have done."""
        self._unheard = {plan.nodes[name].definition.wait_for for name in self._retimed}
        self._has_own_timeout = plan.definition.timeout != history.plan.definition.timeout
        due = deadline(history, plan) if self._has_own_timeout else None
        self._begin(plan)
        for event in history.events:
            if due and datetime.fromisoformat(event.time) >= due:
                self._expire()
                due = None
            if self.draft.run.status in RUN_ENDED:
                break
            if event.type in OUTCOMES and self._is_an_answer(event, history, plan):
                self._outcomes[event.task].append(event)
                self._offer(event.task)
            elif event.type == "task.blocked":
                self._placed.discard(event.task)
            elif event.type == "task.enqueued":
                self._placed.add(event.task)
                self._blocked += filter(None, [self._unplaced.pop(event.task, None)])
            elif event.type == "run.started":
                self._decide(start_or_pause(history, event))
            elif command := steering(event):
                self._steer(command)
            self._settle()

    def fates(self) -> dict[str, str]:
        """Return how each task ended, or that this cannot be known."""
        fates: dict[str, str] = {}
        in_doubt: set[str] = set()
        for node in self.draft.plan.order:
            task, definition = self.draft.tasks[node.name], node.definition
            known = node.name in self._was.plan.nodes and self._was.tasks[node.name].was_cancelled
            below_doubt = not in_doubt.isdisjoint(definition.needs)
            rules = definition.when.conditions() if definition.when else ()
            # A join may be met without a task in doubt, but its context could have been another.
            guessed = below_doubt and (
                task.was_cancelled
                or any(isinstance(rule, ContextValue) for rule in rules)
                or any(fates[name] == UNKNOWN for name in definition.needs)
            )
            if guessed or task.status is TaskStatus.PENDING:
                fates[node.name] = UNKNOWN
            elif not task.ended_position or (node.name in self._open_at_cancel and not known):
                fates[node.name] = WOULD_RUN
            else:
                fates[node.name] = task.status
            if below_doubt or fates[node.name] in (WOULD_RUN, UNKNOWN):
                in_doubt.add(node.name)
        return fates

    def _is_an_answer(self, event: StoredEvent, history: History, plan: Plan) -> bool:
        """Tell whether an outcome came from a worker, a child or the clock."""
        if not plan.nodes.has(event.task) or plan.nodes[event.task].element:
            return False
        if event.task in self._retimed:
            return False
        task, node = self._was.tasks[event.task], history.plan.nodes[event.task]
        if node.definition.wait_for:
            return event.type != "task.completed" and not node.element
        return bool(task.worker or task.child or (node.definition.sleep and not node.element))

    def _steer(self, command: commands.Command) -> None:
        if isinstance(command, commands.WakeRun):
            if not self._has_own_timeout:
                self._expire()
        elif isinstance(command, commands.SignalRun):
            with suppress(RefusedError):  # This definition may not wait for that signal.
                if command.name not in self._unheard:
                    self._decide(command)
        else:
            if isinstance(command, commands.CancelRun):
                self._open_at_cancel |= {*self.draft.readiness.running}
            self._decide(command)

    def _expire(self) -> None:
        """Let the timeout pass. What was under way then in the record too is known to be cut."""
        for name in self.draft.readiness.running:
            if not (self._has_own_timeout and self._was.tasks[name].attempts):
                self._open_at_cancel.add(name)
        self._decide(commands.WakeRun(), self.draft.run.due)

    def _begin(self, plan: Plan) -> None:
        was, created = self._was, self._was.run.created
        own = {name for name, task in was.tasks.items() if task.generation is None}
        self._decide(
            commands.CreateRun(
                plan=plan,
                input=created.input,
                origin=created.origin,
                changes=[*created.changes] or None,
                kept=kept_tasks(was, own, plan),
                signals=[*created.signals] or None,
            )
        )

    def _decide(self, command: commands.Command, now: datetime | None = None) -> None:
        decide(self.draft, command, now or self._was.run.created.timestamp, "")
        for event in self.draft.confirm():
            if event.type == "task.started":
                self._offer(event.task)
            elif event.type == "task.retrying":
                self._retrying.add(event.task)
            elif event.type == "task.blocked":
                self._unplaced[event.task] = commands.AdmitTask(
                    task=event.task, blocked_position=event.position
                )
                if event.task in self._placed or not self._was.tasks[event.task].blocked_position:
                    self._blocked.append(self._unplaced.pop(event.task))

    def _offer(self, name: str) -> None:
        if self._outcomes[name]:
            heapq.heappush(self._answerable, (self._outcomes[name][0].position, name))

    def _settle(self) -> None:
        draft = self.draft
        while True:
            if self._blocked:
                self._decide(self._blocked.popleft())
            elif name := next(chain(*draft.readiness.enqueued.values()), None):
                self._decide(commands.StartTask(task=name, worker="what-if"))
            elif self._retrying and draft.run.status is RunStatus.RUNNING:
                name = self._retrying.pop()
                if draft.tasks[name].status is TaskStatus.READY:
                    self._decide(commands.WakeTask(task=name), draft.tasks[name].due)
            elif self._answerable:
                name = heapq.heappop(self._answerable)[1]
                if draft.tasks[name].status is TaskStatus.RUNNING and self._outcomes[name]:
                    self._decide(outcome(self._outcomes[name].popleft(), draft))
            else:
                return
