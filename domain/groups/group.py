"""One group, folded from its stream, and its decisions: who gets a place, and who must go.

Under `concurrency`, the members are a workflow's unfinished runs. Under `debounce` there is one
place, which the run that is collecting starts has.
"""

import heapq
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from ..aggregate import Aggregate
from ..definitions.start_policies import Concurrency
from ..events import StoredEvent
from ..formats import FORMAT_2
from ..snapshots import Snapshot, SnapshotStream
from ..times import format_time
from ..values import JsonObject
from .member import ADMITTED, EVICTED, WAITING, Member

# A run that asked longer ago than this goes by its own time, and not by its arrival here.
_PROMPT_ARRIVAL = timedelta(seconds=1)
# It keeps a commit small when a limit changes a lot. Each later change to the group goes on.
_MAX_CHANGES = 500


class GroupRoot(Aggregate):
    """The aggregate of the group itself."""

    limit: int = 0
    snapshot_position: int = 0

    class Event(Aggregate.Event):
        """An event of the whole group."""

        allowed_from = frozenset({None})

    class Limited(Event):
        """The group has so many places, as the definition of its latest member says."""

        TOPIC = "group.limited"

        limit: int

        def apply(self, root: "GroupRoot") -> None:
            root.limit = self.limit

    class SnapshotTaken(Event, Snapshot):
        """The state of the group."""

        TOPIC = "group.snapshot"


class FoldedGroup(SnapshotStream):
    """The members of a group. Its commands can all be repeated."""

    _queue: list[tuple[tuple[str, int], str]]
    """A heap of the waiting members by their order. Some of them may wait no longer."""

    snapshot_class = GroupRoot.SnapshotTaken

    _root: GroupRoot

    def __init__(self, stream_id: str, audit_key: bytes | None = None) -> None:
        super().__init__(stream_id, audit_key)
        self.format = FORMAT_2

    @property
    def size(self) -> int:
        """Return how many runs hold or want a place."""
        return self._counts[WAITING] + self._counts[ADMITTED] + self._counts[EVICTED]

    def member(self, run: str) -> Member | None:
        """Return a run's membership, if it has one."""
        member = self._members.get(run)
        return member if member and member.status else None

    def holders(self) -> list[Member]:
        """Return the members that have a place, oldest first."""
        return sorted(self._holders.values(), key=lambda member: member.order)

    def join(self, run: str, policy: Concurrency, asked_at: datetime | None = None) -> bool:
        """Let a run ask for a place. Return False if the group is full, and rejects it."""
        if self.member(run):
            return True
        if policy.when_full == "reject" and self.size >= policy.limit:
            return False
        self._add(run, policy.limit, asked_at)
        if policy.when_full == "cancel_oldest":
            self._evict_oldest()
        self._admit_waiting()
        return True

    def restore_place(self, run: str, limit: int, asked_at: datetime) -> None:
        """Count a run that has been given a place, even if the group has lost track of that."""
        member = self.member(run) or self._add(run, limit, asked_at)
        if member.status == WAITING:
            member.trigger_event(Member.Admitted)

    def leave(self, run: str) -> None:
        """Forget a run, and give any place that it had to the next."""
        if member := self.member(run):
            member.trigger_event(Member.Left)
            self._admit_waiting()

    def hand_over(self, run: str, successor: str) -> None:
        """Give a run's place to the run that it has restarted as, and any eviction with it."""
        member = self.member(run)
        if member and member.has_place and not self.member(successor):
            self.restore_place(successor, self._root.limit, datetime.fromisoformat(member.since))
            if member.status == EVICTED:
                self._members[successor].trigger_event(Member.Evicted)
        self.leave(run)

    def apply(self, events: Iterable[StoredEvent]) -> None:
        """Fold stored events in, and forget the runs that have left."""
        events = list(events)
        super().apply(events)
        self._forget_former_members(events)

    def confirm(self) -> list[StoredEvent]:
        """Accept the pending events as stored, and forget the runs that have left."""
        events = super().confirm()
        self._forget_former_members(events)
        return events

    def _add(self, run: str, limit: int, asked_at: datetime | None) -> Member:
        if limit != self._root.limit:
            self._root.trigger_event(GroupRoot.Limited, limit=limit)
        # Arrival is the better order, since the clocks of the runs' partitions differ.
        since = asked_at if asked_at and self.now - asked_at > _PROMPT_ARRIVAL else self.now
        member = self._aggregate_of(run)
        member.trigger_event(Member.Joined, since=format_time(since))
        return member

    def _admit_waiting(self) -> None:
        for _ in range(min(self._root.limit - len(self._holders), _MAX_CHANGES)):
            member = self._longest_waiting()
            if member is None:
                return
            member.trigger_event(Member.Admitted)

    def _evict_oldest(self) -> None:
        excess = self._counts[WAITING] + self._counts[ADMITTED] - self._root.limit
        for _ in range(min(excess, _MAX_CHANGES)):
            candidates = [one for one in self._holders.values() if one.status == ADMITTED]
            if waiting := self._longest_waiting():
                candidates.append(waiting)
            min(candidates, key=lambda member: member.order).trigger_event(Member.Evicted)

    def _longest_waiting(self) -> Member | None:
        while self._queue:
            order, run = self._queue[0]
            member = self.member(run)
            if member and member.status == WAITING and member.order == order:
                return member
            heapq.heappop(self._queue)
        return None

    def _forget_former_members(self, events: Iterable[StoredEvent]) -> None:
        for event in events:
            if not self.member(event.task):
                self._members.pop(event.task, None)
        if len(self._queue) > 2 * self.size + _MAX_CHANGES:  # Most have left from its middle.
            waiting = (one for one in self._members.values() if one.status == WAITING)
            self._queue = sorted((member.order, member.id) for member in waiting)

    def _aggregate_of(self, run: str) -> Member:
        if run not in self._members:
            self._members[run] = self._new(Member, run)
        return self._members[run]

    def _aggregate(self, name: str) -> Aggregate:
        return self._aggregate_of(name) if name else self._root

    def _on_change(self, aggregate: Aggregate, previous_status: Any) -> None:
        if not isinstance(aggregate, Member):
            return
        self._counts[previous_status] -= 1
        self._counts[aggregate.status] += 1
        if aggregate.has_place:
            self._holders[aggregate.id] = aggregate
        else:
            self._holders.pop(aggregate.id, None)
        if aggregate.status == WAITING:
            heapq.heappush(self._queue, (aggregate.order, aggregate.id))

    def _clear(self) -> None:
        self._root = self._new(GroupRoot, self.id)
        self._members: dict[str, Member] = {}
        self._holders: dict[str, Member] = {}
        self._counts = Counter[str | None]()
        self._queue = []

    def _weight(self) -> int:
        return self.size

    def _dump(self) -> JsonObject:
        members = {
            run: [member.status, member.has_place, member.since, member.joined_position]
            for run, member in self._members.items()
            if member.status
        }
        return {"limit": self._root.limit, "members": members}

    def _restore(self, state: JsonObject) -> None:
        self._root.limit = state["limit"]
        for run, fields in state["members"].items():
            member = self._aggregate_of(run)
            member.status, member.has_place, member.since, member.joined_position = fields
            self._on_change(member, None)
