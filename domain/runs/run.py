"""The lifecycle of a run."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from rpds import HashTrieMap

from ..aggregate import Journal, Lifecycle, Transition, later
from ..definitions.plan import compensation_name
from ..errors import RefusedError
from ..failures import Error
from ..fifo import Fifo
from ..ids import derive_id
from ..statuses import RUN_ENDED, RunStatus
from ..values import Json, JsonObject

_NOTHING: "HashTrieMap[Any, Any]" = HashTrieMap()


class WorkflowRun(Lifecycle):
    """One execution of a workflow."""

    status: RunStatus | None = None
    created: "RunCreated" = None  # type: ignore[assignment]  # Set by the first event.
    started_at: datetime | None = None
    ended_at: datetime | None = None
    paused_position: int = 0
    """The position of the last pause; `resumed` is that of the last resume."""
    resumed_position: int = 0
    paused_by: str | None = None
    """The task whose failure caused the last pause, if one did."""
    resumed_with_retry: bool = False
    relayed_position: int = 0
    """For a child: the parent's position up to which its pauses and resumes have arrived."""
    case: str | None = None
    error: Error | None = None
    failed_task: str | None = None
    due: datetime | None = None
    """When its timeout passes; `expired` is the position at which it did."""
    expired_position: int = 0
    inbox: "HashTrieMap[str, Fifo[JsonObject]]" = _NOTHING
    """By name: the signals that no task has taken."""
    signal_keys: "HashTrieMap[tuple[str, str], str | None]" = _NOTHING
    """The name and key of each signal that had one, with the task that took it."""

    @property
    def key_seed(self) -> str:
        """Return what the idempotency keys of the run's tasks derive from."""
        return self.created.key_seed or self.id

    @property
    def trace(self) -> str:
        """Return the `traceparent` that its attempts join. With none given, it has its own."""
        return self.created.trace or f"00-{self.id:0>32}-{self.id[:16]}-01"

    def idempotency_key(self, identity: str, compensates: bool = False) -> str:
        """Return the key that is the same in every attempt of a task, or of its compensation."""
        renewals = (self.created.renewed or {}).get(identity)
        name = compensation_name(identity) if compensates else identity
        return (
            derive_id(self.key_seed, name, renewals) if renewals else derive_id(self.key_seed, name)
        )

    def start(self, journal: Journal, timeout: float | None) -> None:
        """Leave `pending`."""
        journal.record(self, RunStarted, due=later(journal, timeout) if timeout else None)

    def deliver(self, journal: Journal, name: str, task: str) -> Json:
        """Give a task the oldest signal of a name, and return its payload."""
        payload = self.inbox[name].oldest.get("payload")
        journal.record(self, RunDelivered, name=name, task=task)
        return payload

    def keep_signal(self, signal: JsonObject) -> None:
        """Put a signal in the inbox or, if it names the `task` that took it, only note its key."""
        name, key, task = signal["name"], signal.get("key"), signal.get("task")
        if key is not None:
            self.signal_keys = self.signal_keys.insert((name, key), task)
        if task is None:
            self.inbox = self.inbox.insert(name, (self.inbox.get(name) or Fifo()).plus(signal))

    def pause(self, journal: Journal, task: str | None = None, relayed: int | None = None) -> bool:
        """Pause the run, and tell whether that changed anything."""
        if self.status is RunStatus.PAUSED or self._has_heard(relayed):
            return False
        self._require_unended("paused")
        journal.record(self, RunPaused, task=task, relayed=relayed)
        return True

    def resume(self, journal: Journal, retry: bool, relayed: int | None) -> bool:
        """Resume the run, and tell whether that changed anything."""
        self._require_unended("resumed")
        if self.status is not RunStatus.PAUSED or self._has_heard(relayed):
            return False
        journal.record(self, RunResumed, retry=retry or None, relayed=relayed)
        return True

    def cancel(self, journal: Journal) -> None:
        """End the run, whose tasks must all have ended."""
        journal.record(self, RunCancelled)

    def may_cancel(self) -> bool:
        """Tell whether there is anything to cancel, or refuse if the run ended otherwise."""
        if self.status is RunStatus.CANCELLED:
            return False
        self._require_unended("cancelled")
        return True

    def complete(self, journal: Journal, case: str | None) -> None:
        """End the run well, by the named success case if it has any."""
        journal.record(self, RunCompleted, case=case)

    def fail(self, journal: Journal, error: Error, task: str | None) -> None:
        """End the run badly, naming the task at fault if one is."""
        journal.record(self, RunFailed, error=error.to_json(), task=task)

    def _has_heard(self, relayed: int | None) -> bool:
        return relayed is not None and relayed <= self.relayed_position

    def _require_unended(self, participle: str) -> None:
        if self.status in RUN_ENDED:
            raise RefusedError(f"run {self.id} cannot be {participle}: it is {self.status}.")


class RunCreated(Transition):
    """The run exists, and its definition is pinned by digest."""

    type = "run.created"
    allowed_from = frozenset({None})
    target = RunStatus.PENDING

    workflow: str
    definition: str
    input: JsonObject
    key: str | None = None
    parent: JsonObject | None = None
    """For a child: the `run`, `task` and `attempt` that wait for it, and its `depth`."""
    origin: JsonObject | None = None
    """For a fork: the `run`, `position` and `hash` that it was taken from."""
    changes: Sequence[JsonObject] = ()
    """For a fork: the values that it and the forks before it set, oldest first."""
    key_seed: str | None = None
    trace: str | None = None
    """The W3C `traceparent` of whatever started the run."""
    cause: JsonObject | None = None
    """The `trigger`, `source` or `reactor` that started it, with any `depth` and `position`."""
    signals: Sequence[JsonObject] = ()
    """For a fork: the signals that no task had taken, and the keys of those that kept tasks had."""
    renewed: JsonObject | None = None
    """For a retry or a child: how often each task was compensated, and so has got a new key."""

    def change(self, run: WorkflowRun) -> None:
        run.created = self
        for signal in self.signals:
            run.keep_signal(signal)


class RunStarted(Transition):
    """A worker took the run up."""

    type = "run.started"
    allowed_from = frozenset({RunStatus.PENDING})
    target = RunStatus.RUNNING

    due: str | None = None

    def change(self, run: WorkflowRun) -> None:
        run.started_at = self.timestamp
        if self.due:
            run.due = datetime.fromisoformat(self.due)


class RunSignalled(Transition):
    """A signal has come. It is kept until a task waits for it."""

    type = "run.signalled"
    allowed_from = frozenset(RunStatus) - RUN_ENDED

    name: str
    payload: Any = None
    key: str | None = None

    def change(self, run: WorkflowRun) -> None:
        run.keep_signal({"name": self.name, "payload": self.payload, "key": self.key})


class RunDelivered(Transition):
    """The oldest signal of a name has gone to a task."""

    type = "run.delivered"
    allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})

    name: str
    task: str

    def change(self, run: WorkflowRun) -> None:
        waiting = run.inbox[self.name]
        run.keep_signal(waiting.oldest | {"task": self.task})
        run.inbox = run.inbox.insert(self.name, waiting.rest())


class RunExpired(Transition):
    """Its timeout has passed. It goes on only to compensate and to fail, even from a pause."""

    type = "run.expired"
    allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})
    target = RunStatus.RUNNING

    def change(self, run: WorkflowRun) -> None:
        run.expired_position = self.position


class RunPaused(Transition):
    """No task starts or is decided on until a resume."""

    type = "run.paused"
    allowed_from = frozenset({RunStatus.RUNNING})
    target = RunStatus.PAUSED

    task: str | None = None
    relayed: int | None = None

    def change(self, run: WorkflowRun) -> None:
        run.paused_position, run.paused_by = self.position, self.task
        run.relayed_position = self.relayed or run.relayed_position


class RunResumed(Transition):
    """The run goes on."""

    type = "run.resumed"
    allowed_from = frozenset({RunStatus.PAUSED})
    target = RunStatus.RUNNING

    retry: bool = False
    relayed: int | None = None

    def change(self, run: WorkflowRun) -> None:
        run.resumed_position, run.resumed_with_retry = self.position, self.retry
        run.relayed_position = self.relayed or run.relayed_position


class RunCompleted(Transition):
    """All tasks have ended, and the success policy is met."""

    type = "run.completed"
    allowed_from = frozenset({RunStatus.RUNNING})
    target = RunStatus.COMPLETED

    case: str | None = None

    def change(self, run: WorkflowRun) -> None:
        run.case, run.ended_at = self.case, self.timestamp


class RunFailed(Transition):
    """All tasks have ended, and the success policy is not met or the timeout has passed."""

    type = "run.failed"
    allowed_from = frozenset({RunStatus.RUNNING})
    target = RunStatus.FAILED

    error: JsonObject
    task: str | None = None

    def change(self, run: WorkflowRun) -> None:
        run.error, run.failed_task, run.ended_at = Error(**self.error), self.task, self.timestamp


class RunCancelled(Transition):
    """Somebody ended the run."""

    type = "run.cancelled"
    allowed_from = frozenset(RunStatus) - RUN_ENDED
    target = RunStatus.CANCELLED

    def change(self, run: WorkflowRun) -> None:
        run.ended_at = self.timestamp
