"""The `WorkflowRun` aggregate."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import attrs
from rpds import HashTrieMap

from ..aggregate import Aggregate, IllegalTransitionError
from ..definitions.embedded_plans import plan_from_texts, texts_of
from ..definitions.plan import Plan
from ..definitions.task_names import compensation_name
from ..errors import RefusedError
from ..failures import Error
from ..fifo import Fifo
from ..formats import FORMAT_2
from ..ids import child_run_id, derive_id, derive_id_beside
from ..statuses import RUN_ENDED, RUN_UNFINISHED, RunStatus
from ..times import format_time
from ..values import Json, JsonObject
from .commands import CreateRun, ReceiveEvent
from .retry_chain import RetryChain

_UNFINISHED = frozenset(RUN_UNFINISHED)
_NOT_RUNNING = frozenset({RunStatus.PENDING, RunStatus.PAUSED})
_EMPTY: "HashTrieMap[Any, Any]" = HashTrieMap()

BY_THE_START = ""
"""Stands for the task that took a publication, if that started the run.

It also stands for a step that took a signal or a publication before a restart.
"""


class WorkflowRun(Aggregate):
    """One execution of a workflow. Its status is None until it is created."""

    status: RunStatus | None = None
    created: "WorkflowRun.Created" = None  # type: ignore[assignment]  # The first event sets it.
    not_before: datetime | None = None
    """While the run is delayed or debounced: when that ends."""
    group: str | None = None
    """The stream of the runs with which it shares its workflow's `concurrency`."""
    blocked_at: datetime | None = None
    """While the run waits for a place there: since when."""
    started_at: datetime | None = None
    ended_at: datetime | None = None
    due: datetime | None = None
    """When the run's timeout passes."""
    expired_position: int = 0
    cancelling_position: int = 0
    """Where a cancel came that waits for the run's compensations."""
    paused_position: int = 0
    paused_by: str | None = None
    """The task whose failure caused the latest pause, if one did."""
    resumed_position: int = 0
    resumed_with_retry: bool = False
    relayed_position: int = 0
    """For a child: the position of the parent's latest pause or resume that has reached it."""
    case: str | None = None
    """The success case that the run met."""
    error: Error | None = None
    failed_task: str | None = None
    inbox: "HashTrieMap[str, Fifo[JsonObject]]" = _EMPTY
    """The signals that no task has taken, by name."""
    signal_keys: "HashTrieMap[tuple[str, str], str | None]" = _EMPTY
    """The name and key of each signal that had a key, with the task that took it.

    The publications that tasks have taken are among them, under a `publication_key`.
    """
    migrations: tuple[tuple[int, Plan], ...] = ()
    """The position of each migration, with the plan that it led to."""
    status_detail: Json = None
    restarting: "WorkflowRun.Restarting | None" = None

    class Event(Aggregate.Event):
        """An event of a run."""

    class Created(Event):
        """The run exists, and its definition is pinned by digest."""

        TOPIC = "run.created"
        allowed_from = frozenset({None})

        workflow: str
        definition: str
        input: JsonObject
        key: str | None = None
        parent: JsonObject | None = None
        """For a child: the `run`, `task` and `attempt` that wait for it, and its `depth`."""
        origin: JsonObject | None = None
        """For a fork: the `run`, `position` and `hash` that it was forked from.

        A retry also has its place in the `RetryChain`, and the `bulk` action that made it.
        """
        changes: Sequence[JsonObject] = ()
        """For a fork: the values that it and the forks before it set, oldest first."""
        key_seed: str | None = None
        """What the tasks' idempotency keys derive from, if not from the run's id."""
        trace: str | None = None
        """The W3C `traceparent` of whatever started the run."""
        cause: JsonObject | None = None
        """The `trigger`, `source`, `reactor` or `event` behind it, with `depth` and `position`."""
        signals: Sequence[JsonObject] = ()
        """For a fork: the untaken signals, and the keys of the signals that kept tasks took."""
        renewed: JsonObject | None = None
        """For a retry or a child: how often each task was compensated, and so got a new key."""
        tags: dict[str, str] | None = None
        headers: dict[str, str] | None = None
        priority: int | None = None
        not_before: str | None = None
        debounces: bool = False
        """Whether later starts put the run off, and replace its input."""
        listens_since: str | None = None
        """For a fork that waits for events: when the first of its origins was created."""
        restart: JsonObject | None = None
        """For a successor: the `run` that restarted, and the `first` of their chain.

        `relayed` is the position of the parent's latest pause or resume that has reached them.
        """

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.PENDING
            run.created = self
            if self.not_before:
                run.not_before = datetime.fromisoformat(self.not_before)
            has_options = self.tags or self.headers or self.not_before or self.priority is not None
            if has_options or (self.key and self.key_seed):
                run.require_format(FORMAT_2)
            if self.restart:
                run.relayed_position = self.restart.get("relayed", 0)
            for signal in self.signals:
                _file_signal(run, signal)
            if self.cause and "event" in self.cause:  # No wait takes the event that started it.
                cause = self.cause
                key = publication_key(cause["event"], cause["position"], cause["published_at"])
                run.signal_keys = run.signal_keys.insert(key, BY_THE_START)

    class Debounced(Event):
        """A later start has replaced the run's input, and put the run off."""

        TOPIC = "run.debounced"
        allowed_from = _NOT_RUNNING

        input: JsonObject
        not_before: str

        def apply(self, run: "WorkflowRun") -> None:
            _require(run.is_debouncing, self.TOPIC, "has stopped taking starts")
            created = run.created
            run.created = attrs.evolve(created, input=self.input)
            run.not_before = datetime.fromisoformat(self.not_before)

    class Blocked(Event):
        """The run waits for a place among the runs of a `group`."""

        TOPIC = "run.blocked"
        allowed_from = frozenset({RunStatus.PENDING})

        group: str

        def apply(self, run: "WorkflowRun") -> None:
            _require(run.group is None, self.TOPIC, "has asked for a place before")
            run.require_format(FORMAT_2)
            run.not_before = None
            run.group = self.group
            run.blocked_at = self.timestamp

    class Released(Event):
        """The run's time has come and it has any place that it needs, so workers may take it."""

        TOPIC = "run.released"
        allowed_from = _NOT_RUNNING

        def apply(self, run: "WorkflowRun") -> None:
            _require(run.is_held, self.TOPIC, "is not held back")
            run.not_before = None
            run.blocked_at = None

    class Started(Event):
        """A worker took the run up. `due` is when its timeout passes."""

        TOPIC = "run.started"
        allowed_from = frozenset({RunStatus.PENDING})

        due: str | None = None

        def apply(self, run: "WorkflowRun") -> None:
            _require(not run.is_held, self.TOPIC, "is held back")
            run.status = RunStatus.RUNNING
            run.started_at = self.timestamp
            if self.due:
                run.due = datetime.fromisoformat(self.due)

    class Signalled(Event):
        """A signal arrived. It stays in the inbox until a task waits for it."""

        TOPIC = "run.signalled"
        allowed_from = _UNFINISHED

        name: str
        payload: Any = None
        key: str | None = None
        to: str | None = None
        """The task that it is for, if another has waited longer."""

        def apply(self, run: "WorkflowRun") -> None:
            if self.to:
                run.require_format(FORMAT_2)
            _file_signal(run, {"name": self.name, "payload": self.payload, "key": self.key})

    class Delivered(Event):
        """A task took the oldest signal of a name."""

        TOPIC = "run.delivered"
        allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})

        name: str
        task: str

        def apply(self, run: "WorkflowRun") -> None:
            signals = run.inbox[self.name]
            _file_signal(run, signals.oldest | {"task": self.task})
            run.inbox = run.inbox.insert(self.name, signals.without_oldest())

    class Received(Event):
        """A task took the publication at a position of an event's stream."""

        TOPIC = "run.received"
        allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})

        event: str
        publication: int
        published_at: str
        task: str

        def apply(self, run: "WorkflowRun") -> None:
            key = publication_key(self.event, self.publication, self.published_at)
            _require(key not in run.signal_keys, self.TOPIC, "has taken that publication before")
            run.signal_keys = run.signal_keys.insert(key, self.task)

    class Expired(Event):
        """The timeout passed. Even a paused run goes on, but only to compensate and to fail."""

        TOPIC = "run.expired"
        allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.RUNNING
            run.expired_position = self.position

    class Cancelling(Event):
        """Somebody cancelled the run. Even a paused one goes on, to unwind and to compensate."""

        TOPIC = "run.cancelling"
        allowed_from = _UNFINISHED

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.RUNNING
            run.cancelling_position = self.position
            run.not_before = None
            run.blocked_at = None

    class Paused(Event):
        """No task becomes ready or starts until the run is resumed."""

        TOPIC = "run.paused"
        allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PENDING})

        task: str | None = None
        relayed: int | None = None

        def apply(self, run: "WorkflowRun") -> None:
            _require(run.is_held or run.status is RunStatus.RUNNING, self.TOPIC, "is pending")
            run.status = RunStatus.PAUSED
            run.paused_position = self.position
            run.paused_by = self.task
            if self.relayed:
                run.relayed_position = self.relayed

    class Resumed(Event):
        """The run goes on after a pause."""

        TOPIC = "run.resumed"
        allowed_from = frozenset({RunStatus.PAUSED})

        retry: bool = False
        relayed: int | None = None
        pending: bool = False
        """Whether the run was paused while it was held back, and so has yet to start."""

        def apply(self, run: "WorkflowRun") -> None:
            _require(self.pending or not run.is_held, self.TOPIC, "is held back")
            run.status = RunStatus.PENDING if self.pending else RunStatus.RUNNING
            run.resumed_position = self.position
            run.resumed_with_retry = self.retry
            if self.relayed:
                run.relayed_position = self.relayed

    class Migrated(Event):
        """The run follows another `definition` from here on. `texts` holds that, by digest."""

        TOPIC = "run.migrated"
        allowed_from = _UNFINISHED
        definition: str
        texts: dict[str, str]

        def apply(self, run: "WorkflowRun") -> None:
            plan = plan_from_texts(self.definition, self.texts)
            run.require_format(FORMAT_2)
            run.migrations = (*run.migrations, (self.position, plan))

    class Reported(Event):
        """A durable function said what callers are to see as the run's `status_detail`."""

        TOPIC = "run.reported"
        allowed_from = frozenset({RunStatus.RUNNING, RunStatus.PAUSED})

        detail: Any = None

        def apply(self, run: "WorkflowRun") -> None:
            run.status_detail = self.detail

    class Restarting(Event):
        """The run's durable function asked for a successor. `RestartRun` describes the fields."""

        TOPIC = "run.restarting"
        allowed_from = frozenset({RunStatus.RUNNING})

        input: JsonObject
        unread: Sequence[str] = ()

        def apply(self, run: "WorkflowRun") -> None:
            run.restarting = self

    class Completed(Event):
        """All tasks have ended, and the success policy is met."""

        TOPIC = "run.completed"
        allowed_from = frozenset({RunStatus.RUNNING})

        case: str | None = None
        restart: JsonObject | None = None
        """If it has restarted: the successor's `run`, and the `first` of their chain."""

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.COMPLETED
            run.case = self.case
            run.ended_at = self.timestamp

    class Failed(Event):
        """All tasks have ended, and the success policy is not met or the timeout has passed."""

        TOPIC = "run.failed"
        allowed_from = frozenset({RunStatus.RUNNING})

        error: JsonObject
        task: str | None = None

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.FAILED
            run.error = Error(**self.error)
            run.failed_task = self.task
            run.ended_at = self.timestamp

    class Cancelled(Event):
        """Somebody cancelled the run."""

        TOPIC = "run.cancelled"
        allowed_from = _UNFINISHED

        def apply(self, run: "WorkflowRun") -> None:
            run.status = RunStatus.CANCELLED
            run.not_before = None
            run.blocked_at = None
            run.ended_at = self.timestamp

    @property
    def is_held(self) -> bool:
        """Return whether the run may not start yet, because it waits for a time or a place."""
        return self.not_before is not None or self.blocked_at is not None

    @property
    def is_debouncing(self) -> bool:
        """Return whether later starts still go into this run."""
        return self.not_before is not None and self.created.debounces

    @property
    def priority(self) -> int:
        """Return the priority of the run's tasks."""
        return self.created.priority or 0

    @property
    def key_seed(self) -> str:
        """Return what the idempotency keys of the run's tasks derive from."""
        return self.created.key_seed or self.id

    @property
    def retry_chain(self) -> RetryChain:
        """Return the run's place among the retries of one first run."""
        return RetryChain.of(self.id, self.created.origin, self.created.key_seed)

    @property
    def trace(self) -> str:
        """Return the `traceparent` of the run's attempts: the caller's, or one made from the id."""
        return self.created.trace or f"00-{self.id:0>32}-{self.id[:16]}-01"

    @property
    def parent_id(self) -> str | None:
        """Return the id of the run that this one is a child of."""
        return self.created.parent["run"] if self.created.parent else None

    @property
    def first_id(self) -> str:
        """Return the id of the run that has led to this one by restarts, or else its own."""
        first: str = self.created.restart["first"] if self.created.restart else self.id
        return first

    @property
    def successor_id(self) -> str | None:
        """Return the id of the run that this one has restarted as."""
        if self.restarting is None:
            return None
        return derive_id_beside(self.id, "restart", self.id, self.key_seed)

    def child_id(self, task: str, attempt: int) -> str:
        """Return the id of the child run that one attempt of a task starts."""
        # A start key that was freed gives the same id again, and only the seed differs.
        return child_run_id(self.key_seed if self.created.key else self.id, task, attempt)

    def idempotency_key(self, identity: str, compensates: bool = False) -> str:
        """Return the key that is the same in every attempt of a task, or of its compensation."""
        name = compensation_name(identity) if compensates else identity
        renewals = (self.created.renewed or {}).get(identity)
        if renewals:
            return derive_id(self.key_seed, name, renewals)
        return derive_id(self.key_seed, name)

    def require_unfinished(self, participle: str) -> None:
        """Raise `RefusedError` if the run has ended. `participle` names what was asked for."""
        if self.status in RUN_ENDED:
            raise RefusedError(f"run {self.id} cannot be {participle}: it is {self.status}.")

    def create(self, command: CreateRun) -> None:
        """Create the run."""
        own_priority = command.plan.definition.priority
        priority = own_priority if command.priority is None else command.priority
        self.trigger_event(
            self.Created,
            workflow=command.plan.name,
            definition=command.plan.digest,
            input=command.input,
            key=command.key,
            parent=command.parent,
            origin=command.origin,
            changes=command.changes or (),
            key_seed=command.key_seed,
            trace=command.trace,
            cause=command.cause,
            signals=command.signals or (),
            renewed=command.renewed,
            tags=command.tags or None,
            headers=command.headers or None,
            priority=priority if priority or own_priority else None,
            not_before=command.not_before,
            debounces=command.debounces,
            listens_since=command.listens_since,
            restart=command.restart,
        )

    def debounce(self, input: JsonObject, not_before: datetime) -> None:
        """Take the input of a later start, and wait longer."""
        self.trigger_event(self.Debounced, input=input, not_before=format_time(not_before))

    def block(self, group: str) -> None:
        """Ask for a place among the runs of a group."""
        self.trigger_event(self.Blocked, group=group)

    def release(self) -> None:
        """Let workers take the run up."""
        self.trigger_event(self.Released)

    def start(self, timeout: float | None) -> None:
        """Start the run, and with it the clock of its timeout."""
        self.trigger_event(self.Started, due=self._due_in(timeout) if timeout else None)

    def receive_signal(self, name: str, payload: Json, key: str | None, to: str | None) -> None:
        """Put a signal in the inbox."""
        self.trigger_event(self.Signalled, name=name, payload=payload, key=key, to=to)

    def deliver_signal(self, name: str, task: str) -> Json:
        """Give a task the oldest signal of a name, and return its payload."""
        payload = self.inbox[name].oldest.get("payload")
        self.trigger_event(self.Delivered, name=name, task=task)
        return payload

    def has_taken(self, event: str, publication: int, published_at: str) -> bool:
        """Return whether a task has taken a publication, here or in the run that was forked."""
        return publication_key(event, publication, published_at) in self.signal_keys

    def receive_event(self, event: str, command: ReceiveEvent) -> None:
        """Record that a task takes a publication."""
        self.trigger_event(
            self.Received,
            event=event,
            publication=command.publication,
            published_at=command.published_at,
            task=command.task,
        )

    def pause(self, task: str | None = None, relayed: int | None = None) -> bool:
        """Pause the run, and return whether that changed anything."""
        if self.status is RunStatus.PAUSED or self._is_stale(relayed):
            return False
        self.require_unfinished("paused")
        self.trigger_event(self.Paused, task=task, relayed=relayed)
        return True

    def resume(self, retry: bool, relayed: int | None) -> bool:
        """Resume the run, and return whether that changed anything."""
        self.require_unfinished("resumed")
        if self.status is not RunStatus.PAUSED or self._is_stale(relayed):
            return False
        pending = not (self.started_at or self.cancelling_position)
        self.trigger_event(self.Resumed, retry=retry, relayed=relayed, pending=pending)
        return True

    def migrate(self, plan: Plan) -> None:
        """Follow another plan from here on."""
        self.trigger_event(self.Migrated, definition=plan.digest, texts=texts_of(plan))

    def report(self, detail: Json) -> None:
        """Set the `status_detail`."""
        self.trigger_event(self.Reported, detail=detail)

    def begin_restart(self, input: JsonObject, unread: Sequence[str]) -> None:
        """Record that the run is to have a successor, once it has completed."""
        self.trigger_event(self.Restarting, input=input, unread=list(unread) or ())

    def expire(self) -> None:
        """Record that the run's timeout has passed."""
        self.trigger_event(self.Expired)

    def begin_cancel(self) -> None:
        """Record a cancel that takes effect once the run has unwound and been compensated."""
        self.trigger_event(self.Cancelling)

    def cancel(self) -> None:
        """End the run as cancelled. Its tasks must all have ended."""
        self.trigger_event(self.Cancelled)

    def complete(self, case: str | None) -> None:
        """End the run as completed, naming the success case that it met, if it has cases."""
        restart = {"run": self.successor_id, "first": self.first_id} if self.restarting else None
        self.trigger_event(self.Completed, case=case, restart=restart)

    def fail(self, error: Error, task: str | None) -> None:
        """End the run as failed, naming the task that caused that, if one did."""
        self.trigger_event(self.Failed, error=error.to_json(), task=task)

    def _is_stale(self, relayed: int | None) -> bool:
        """Return whether a parent's pause or resume is one that has arrived before."""
        return relayed is not None and relayed <= self.relayed_position


def publication_key(event: str, position: int, time: str) -> tuple[str, str]:
    """Return a name that no signal has, and a key that holds even if a position is reissued."""
    return f"event:{event}", f"{position} {time}"


def publication_time(name: str, key: str) -> str | None:
    """Return the time in a `publication_key`, or None for the name and key of a signal."""
    return key.partition(" ")[2] if name.startswith("event:") else None


def _require(is_possible: bool, topic: str, otherwise: str) -> None:
    if not is_possible:
        raise IllegalTransitionError(f"{topic} cannot happen to a run that {otherwise}")


def _file_signal(run: WorkflowRun, signal: JsonObject) -> None:
    """Note a signal's key, and put the signal in the inbox unless a `task` has taken it."""
    name = signal["name"]
    key = signal.get("key")
    task = signal.get("task")
    if key is not None:
        run.signal_keys = run.signal_keys.insert((name, key), task)
    if task is None:
        waiting = run.inbox.get(name) or Fifo()
        run.inbox = run.inbox.insert(name, waiting.appended(signal))
