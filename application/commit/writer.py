"""One run as this process knows it, and the requests that wait to be decided on it."""

import asyncio
import time
from collections.abc import Callable, Set
from datetime import datetime
from typing import Any, TypeVar

from ...domain.errors import NotFoundError, WakelineError
from ...domain.runs.commands import Command
from ...domain.runs.state import Draft
from ...domain.statuses import RUN_ENDED
from ...domain.stream import Drafting
from ...domain.stream_kinds import blank_draft
from ...projections.drafts import shared_consequences
from ...projections.updates import (
    OutboxMessage,
    ProjectionUpdates,
    queues_with_work,
    updates_since,
    wake_time,
)
from ..ports.event_store import Commit

_D = TypeVar("_D", bound=Drafting)
_MOST_BYTES = 8 * 1024 * 1024
_SHORTEST_TURN, _TURN_AN_EVENT, _LONGEST_TURN = 0.25, 0.0002, 60.0


class UnitOfWork:
    """One round of decisions on one stream. They are stored together, or all made again."""

    __slots__ = ("_now", "_stream", "actor", "fold", "holders", "queues", "timers")

    def __init__(self, stream: Drafting, now: datetime) -> None:
        self._stream = stream
        if isinstance(stream, Draft):
            self.fold = stream
        self.actor = ""
        self._now = now
        # Derived data to state afresh from the fold, even if no event changes it.
        self.queues: list[str] = []
        self.timers: list[str] = []
        self.holders: list[str] = []

    def decide(self, command: Command) -> None:
        """Decide on a command. What follows in the same sitting sees its events."""
        self.fold.decide(command, self._now, self.actor)

    def stream_as(self, kind: type[_D]) -> _D:
        """Return the fold of a stream that is no run's, ready for new events."""
        assert isinstance(self._stream, kind)
        self._stream.begin(self._now, self.actor)
        return self._stream

    def updates(self, offered: Set[str]) -> ProjectionUpdates:
        """Return all that must be stored with the sitting's events."""
        fold = self.fold
        result = updates_since(fold, fold.before, offered)
        for queue in self.queues:
            result.offers[queue] = queue in queues_with_work(fold)
        for name in self.timers:
            result.timers[OutboxMessage("wake", fold.id, name)] = wake_time(fold, name)
        for worker in self.holders:
            result.holders[worker] = bool(fold.running_on(worker))
        return result


class Request:
    """An intent, which may be tried many times, and the future of its one stored outcome."""

    __slots__ = ("actor", "creates", "deadline", "error", "future", "intent", "value")

    def __init__(
        self, intent: Callable[[UnitOfWork], Any], actor: str, creates: bool, patience: float
    ) -> None:
        self.intent = intent
        self.actor = actor
        self.creates = creates
        self.deadline = time.monotonic() + patience
        self.future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.value: Any = None
        self.error: Exception | None = None

    def settle(self, error: Exception | None = None) -> None:
        """Hand the caller the outcome, unless it has stopped waiting."""
        if self.future.done():
            return
        if error := error or self.error:
            self.future.set_exception(error)
        else:
            self.future.set_result(self.value)


class StreamWriter:
    """Turns the waiting requests of one run into one commit at a time."""

    def __init__(self, run: str, audit_key: bytes | None) -> None:
        self.run = run
        self._audit_key = audit_key
        self.fold = blank_draft(self.run, self._audit_key)
        self.waiting: list[Request] = []
        self.deciding: list[Request] = []
        self.busy = False
        """Whether a lane has it in hand."""
        self.checked = False
        """Whether the store has just said that the fold is up to date."""
        self.contended = False
        """Whether another process is writing to the run too."""
        self.weight = 0
        self._turn = _SHORTEST_TURN

    @property
    def is_worth_keeping(self) -> bool:
        """Tell whether the fold is likely to be decided on again."""
        return not isinstance(self.fold, Draft) or self.fold.run.status not in (None, *RUN_ENDED)

    def prepare(self, now: datetime) -> Commit:
        """Decide on the waiting requests, or only ask for news if the fold is likely behind."""
        fold = self.fold
        self.waiting = [request for request in self.waiting if not request.future.done()]
        unread = not fold.position and not (self.waiting and self.waiting[0].creates)
        if not self.checked and (self.contended or unread):
            return Commit(
                self.run, fold.position, fold.head, turn=self._turn if self.contended else 0
            )
        is_run, unit, self.checked = isinstance(fold, Draft), UnitOfWork(fold, now), False
        offered = queues_with_work(unit.fold) if is_run else set()
        for request in self.waiting:
            if fold.size > _MOST_BYTES:
                break
            self.deciding.append(request)
            unit.actor, request.error = request.actor, None
            try:
                if is_run and not fold.position and not request.creates:
                    raise NotFoundError(f"no run has the id {self.run}.")
                request.value = request.intent(unit)
            except WakelineError as error:  # A refusal comes before any event.
                request.error = error
        del self.waiting[: len(self.deciding)]
        if not fold.position:
            return Commit(self.run, *fold.base)
        # A caller that only created or looked has lost nothing worth holding others off for.
        turn = self._turn + len(fold.events) * _TURN_AN_EVENT if fold.events and fold.base[0] else 0
        if not isinstance(fold, Draft):
            derived = shared_consequences(fold) if fold.events else ProjectionUpdates()
            return Commit(self.run, *fold.base, fold.events, None, derived, turn)
        updates = unit.updates(offered)
        return Commit(self.run, *fold.base, fold.events, fold.plan, updates, turn)

    def settle(self) -> None:
        """Answer the requests whose decisions are stored."""
        if self.deciding:
            self._turn = _SHORTEST_TURN
        for request in self.deciding:
            request.settle()
        self.deciding = []

    def take_back(self, commit: Commit) -> None:
        """Undo the decisions that were not stored, and queue their requests again."""
        self.contended = commit.turn > 0
        if commit.events:  # A decision that outlasts its turn would never get in.
            self._turn = min(max(self._turn, commit.turn) * 1.5, _LONGEST_TURN)
        self.fold.undo()
        self.waiting[:0], self.deciding = self.deciding, []

    def forget(self) -> None:
        """Drop the fold, so that it is made again from the stream."""
        self.waiting[:0], self.deciding = self.deciding, []
        self.fold, self.checked, self.contended = (
            blank_draft(self.run, self._audit_key),
            False,
            False,
        )

    def fail(self, error: Exception) -> None:
        """Give every request this error."""
        self.forget()
        for request in self.waiting:
            request.settle(error)
        self.waiting = []

    def expire(self, error: Exception, by: float) -> bool:
        """Fail the requests whose patience ends by then, and tell whether any other is left."""
        for request in (*self.deciding, *self.waiting):
            if request.deadline <= by:
                request.settle(error)
        return any(not request.future.done() for request in (*self.deciding, *self.waiting))
