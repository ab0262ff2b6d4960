"""One stream as this process knows it, and the requests that wait to be decided on it."""

from datetime import datetime
from operator import attrgetter

from ...domain.definitions.plan import Plan
from ...domain.errors import NotFoundError, StoreError, WakelineError
from ...domain.runs import restarts
from ...domain.runs.state import FoldedRun
from ...domain.stream_kinds import empty_state
from ...projections.stream_updates import pending_updates
from ..ports.event_store import MAX_COMMIT_BYTES, Commit
from .request import Request
from .unit_of_work import UnitOfWork

# Once a commit has so many events, further requests wait for the next one.
_MAX_SHARED_EVENTS = 500

# When several processes write to one stream, the loser of a conflict reserves the next append:
# its turn. That spares them all from deciding in vain. Correctness does not depend on it.
_MIN_TURN_SECONDS = 0.25
_MAX_TURN_SECONDS = 60.0
_TURN_SECONDS_PER_EVENT = 0.0002
_TURN_GROWTH = 1.5
# An urgent writer takes its turn before it has read the stream, and needs time to decide on it all.
_MIN_URGENT_TURN_SECONDS = 2.0
_URGENT_TURN_SECONDS_PER_EVENT = 0.0005

_IS_URGENT = attrgetter("is_urgent")


class StreamWriter:
    """Turns the waiting requests of one stream into one commit at a time."""

    def __init__(self, stream_id: str, audit_key: bytes | None) -> None:
        self.stream_id = stream_id
        self.state = empty_state(stream_id, audit_key)
        self.waiting: list[Request] = []
        self.in_flight: list[Request] = []
        """The requests whose decisions are in the commit that is being stored."""
        self.is_busy = False
        """Whether the committer has the writer in a lane, in a call, or catching up."""
        self.is_current = False
        """Whether the store has just said that `state` is up to date."""
        self.is_contended = False
        """Whether another process is writing to the stream too."""
        self.idle_polls = 0
        """How often in a row it has found that it is another's turn, and nothing has changed."""
        self.resent: Commit | None = None
        """The commit in flight, if it has been sent before, and so may have been stored."""
        self.weight = 0
        """Roughly how many bytes of memory `state` takes."""
        self.used_at = 0.0
        """When it last became idle, by the cache's clock."""
        self._audit_key = audit_key
        self._turn = _MIN_TURN_SECONDS

    @property
    def has_callers(self) -> bool:
        """Return whether anybody still waits for one of the writer's requests."""
        return any(not request.future.done() for request in (*self.in_flight, *self.waiting))

    @property
    def waits_forever(self) -> bool:
        """Return whether any request is one that outlasts every outage."""
        return any(request.forever for request in (*self.in_flight, *self.waiting))

    @property
    def required_format(self) -> int:
        """Return the format that the namespace needs for the pending events."""
        state = self.state
        is_new = bool(state.pending) and state.pending[0].position == 1
        return state.required_format() if is_new else state.format

    def prepare(self, now: datetime) -> Commit:
        """Decide on the waiting requests. If the state is likely stale, only check the head."""
        state = self.state
        self.waiting = [request for request in self.waiting if not request.future.done()]
        is_urgent = any(map(_IS_URGENT, self.waiting))
        if is_urgent and not self.is_current:
            turn = _MIN_URGENT_TURN_SECONDS + state.position * _URGENT_TURN_SECONDS_PER_EVENT
            turn = min(turn, _MAX_TURN_SECONDS)
            return Commit(self.stream_id, state.position, state.head, turn=turn, is_urgent=True)
        if self._is_likely_stale():
            turn = self._turn if self.is_contended else 0
            return Commit(self.stream_id, state.position, state.head, turn=turn)
        self.is_current = False
        unit = UnitOfWork(state, now)
        if isinstance(state, FoldedRun):
            previous_queues = state.queues_with_work()
            self._decide_waiting(unit, must_exist=True)
            if not state.position:
                return Commit(self.stream_id, state.position, state.head)
            plan = state.plan
            updates = unit.run_updates(previous_queues)
        else:
            self._decide_waiting(unit, must_exist=False)
            if not state.position:
                return Commit(self.stream_id, state.position, state.head)
            plan = None
            updates = pending_updates(state)
        position, head = state.expected
        turn = 0.0
        # A caller that only created the stream, or only looked, has nothing to lose in a conflict.
        if state.pending and position:
            turn = self._turn + len(state.pending) * _TURN_SECONDS_PER_EVENT
        commit = Commit(
            self.stream_id, position, head, state.pending, plan, updates, turn, is_urgent=is_urgent
        )
        commit.earlier_size = self.weight
        if unit.successor_plan:
            commit.successor = self._first_commit_of_successor(unit, unit.successor_plan, now)
            commit.announced_from = position + 1  # No piece of a large commit is announced early.
        return commit

    def finish(self) -> None:
        """Answer the requests whose decisions have been stored."""
        if self.in_flight:
            self._turn = _MIN_TURN_SECONDS
        for request in self.in_flight:
            request.finish()
        self.in_flight = []

    def roll_back(self, commit: Commit) -> None:
        """Undo the decisions that lost a conflict, and queue their requests again."""
        self.is_contended = commit.turn > 0
        if commit.events:  # A decision that takes longer than its turn would never be stored.
            self._turn = min(max(self._turn, commit.turn) * _TURN_GROWTH, _MAX_TURN_SECONDS)
        self.undo()

    def undo(self) -> None:
        """Undo the decisions that were not stored, and queue their requests again."""
        self.state.undo()
        self._requeue_in_flight()

    def reset(self) -> None:
        """Drop the state, so that it is folded again from the stream."""
        self._requeue_in_flight()
        self.state = empty_state(self.stream_id, self._audit_key)
        self.is_current = False
        self.is_contended = False

    def fail(self, error: Exception) -> None:
        """Give every request this error."""
        self.reset()
        for request in self.waiting:
            request.finish(error)
        self.waiting = []

    def fail_unless_retried(self, error: StoreError) -> None:
        """Give this error to the requests that will not wait for another try."""
        for request in (*self.in_flight, *self.waiting):
            request.fail_unless_retried(error)

    def _first_commit_of_successor(self, ending: UnitOfWork, plan: Plan, now: datetime) -> Commit:
        state = FoldedRun(ending.state.run.successor_id or "", self._audit_key)
        unit = UnitOfWork(state, now)
        unit.actor = ending.state.pending[-1].actor
        unit.decide(restarts.successor(ending.state, plan))
        return Commit(state.id, *state.expected, state.pending, plan, unit.run_updates(set()))

    def _is_likely_stale(self) -> bool:
        if self.is_current:
            return False
        if self.is_contended:
            return True
        is_being_created = bool(self.waiting) and self.waiting[0].creates
        return not self.state.position and not is_being_created

    def _decide_waiting(self, unit: UnitOfWork, must_exist: bool) -> None:
        state = self.state
        for request in self.waiting:
            if state.pending_size > MAX_COMMIT_BYTES or len(state.pending) > _MAX_SHARED_EVENTS:
                break
            self.in_flight.append(request)
            unit.actor = request.actor
            request.error = None
            try:
                if must_exist and not state.position and not request.creates:
                    raise NotFoundError(f"no run has the id {self.stream_id}.")
                request.value = request.decision(unit)
            except WakelineError as error:
                # A refusal comes before any event, so the other requests are not affected. It is
                # reported only after the commit, which proves that the state was up to date.
                request.error = error
        del self.waiting[: len(self.in_flight)]

    def _requeue_in_flight(self) -> None:
        self.waiting = self.in_flight + self.waiting
        self.in_flight = []
