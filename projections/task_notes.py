"""What a run's row notes of its tasks: which failed, where they ran, and what they wait for."""

from collections.abc import Sequence

from ..domain.definitions.plan import Plan
from ..domain.definitions.task_names import split_step_name, split_task_name
from ..domain.events import StoredEvent
from ..domain.failures import WORKER_CRASHED
from ..domain.values import JsonObject, decode, encode
from .terms import WAITING, failed_task_term, split_terms, tags_in, terms_at_start, waiting_term

_MAX_TASKS_WITH_HOSTS = 100
_SIGNAL_STEP = '{"kind":"signal"'


def hosts_by_task(hosts: str) -> dict[str, str]:
    """Return the host of each task's last attempt, given the `hosts` of a row."""
    return {task: host for host, tasks in decode(hosts or "{}").items() for task in tasks}


class TaskNotes:
    """Those fields of a row, decoded for the length of one batch of events."""

    def __init__(self, terms: str, hosts: str, waits: str | None) -> None:
        self._terms = [term for term in split_terms(terms) if not term.startswith(WAITING)]
        self._hosts = hosts_by_task(hosts)
        self._signals: dict[str, str] = {}
        """The signal of each task that has a `wait_for`."""
        self._waiting: list[str] = []
        if waits:
            self._signals, self._waiting = decode(waits)

    def add_terms(self, terms: Sequence[str]) -> None:
        """Let the run be found by more terms."""
        self._terms += terms

    def replace_input(self, values: JsonObject) -> None:
        """Let a run that has yet to start be found by another input."""
        self._terms = list(terms_at_start(values, tags_in("\n".join(self._terms))))

    def follow_plan(self, plan: Plan) -> None:
        """Note which tasks wait for which signals."""
        of_steps = {task: name for task, name in self._signals.items() if plan.function_of(task)}
        self._signals = {task: name for name, tasks in plan.signals.items() for task in tasks}
        self._signals |= of_steps

    def note(self, event: StoredEvent) -> None:
        """Take in an event of a task."""
        if event.type == "task.started":
            if '"worker"' in event.data:
                self._note_host(event)
            elif event.task in self._signals:
                self._waiting.append(event.task)
        elif event.task in self._waiting:
            self._waiting.remove(event.task)
            if split_step_name(event.task):  # Otherwise a loop's waits would pile up here.
                del self._signals[event.task]
        elif event.type == "task.called" and event.data.startswith(_SIGNAL_STEP):
            self._note_signal_step(event.task)
        if event.type == "task.failed":
            self._note_failure(event)

    def encoded(self, has_ended: bool) -> tuple[str, str, str | None]:
        """Return the row's `terms`, `hosts` and `waits`."""
        tasks_by_host: dict[str, list[str]] = {}
        for task, host in self._hosts.items():
            tasks_by_host.setdefault(host, []).append(task)
        hosts = encode(tasks_by_host) if tasks_by_host else ""
        if has_ended or not self._signals:
            return "\n".join(self._terms), hosts, None
        awaited = sorted({waiting_term(self._signals[task]) for task in self._waiting})
        return "\n".join(self._terms + awaited), hosts, encode([self._signals, self._waiting])

    def _note_signal_step(self, step: str) -> None:
        if parts := split_step_name(step):  # Such a step has the name of its signal.
            _, self._signals[step], _ = parts

    def _note_host(self, event: StoredEvent) -> None:
        task = event.task
        if not task.isidentifier():
            task, _, is_compensation = split_task_name(task)
            # Of all the elements of a task, it is one that failed whose host matters.
            if is_compensation or (task != event.task and failed_task_term(task) in self._terms):
                return
        if task in self._hosts or len(self._hosts) < _MAX_TASKS_WITH_HOSTS:
            self._hosts[task] = event.actor.partition(":")[0]

    def _note_failure(self, event: StoredEvent) -> None:
        task, _, _ = split_task_name(event.task)
        # After a crash, the actor is the worker that noticed it.
        if task != event.task and task in self._hosts and WORKER_CRASHED not in event.data:
            self._note_host(event)
        if (term := failed_task_term(task)) not in self._terms:
            self._terms.append(term)
