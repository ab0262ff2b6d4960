"""Handles the messages between runs and the groups of their `concurrency` and `debounce`.

The run's own events say where it stands, and the group decides who has a place. Each delivery reads
the first and updates the second, so messages may come late, twice or in any order.
"""

from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Literal, NamedTuple

from ...domain.definitions.start_policies import Concurrency
from ...domain.errors import NotFoundError, RefusedError
from ...domain.groups.group import FoldedGroup
from ...domain.groups.member import ADMITTED, EVICTED, WAITING
from ...domain.runs.commands import AdmitRun, CancelRun, Command
from ...domain.runs.holds import concurrency_group, debounce_group
from ...projections.stream_updates import FIRST_CHECK_OF_A_PLACE
from ...projections.updates import OutboxMessage
from ..commit.committer import Committer
from ..commit.shared_streams import SharedStreams
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..ports.outbox import Outbox
from ..session import StoreSession

_REJECTED = "rejected"
_MAX_HOLDERS_TO_CHECK = 32
_ONE_PLACE = Concurrency.model_construct(limit=1)


class _Standing(NamedTuple):
    """What a run wants of a group. An `absent` one may be about to be created."""

    status: Literal["absent", "waiting", "holding", "gone"]
    policy: Concurrency = _ONE_PLACE
    since: datetime = datetime.min
    parent: str | None = None
    restart: tuple[str, str] | None = None
    """The ids of a run and its successor, if this is one of them and the place is to pass on."""


class _Verdict(NamedTuple):
    """What a group makes of a run."""

    status: str | None
    age: timedelta = timedelta()
    is_news: bool = False
    """Whether the group has just decided it, and so sends a message of its own."""


class GroupPlaces:
    """Keeps each group's members in step with their runs."""

    def __init__(
        self, session: StoreSession, outbox: Outbox, committer: Committer, shared: SharedStreams
    ) -> None:
        self._session = session
        self._outbox = outbox
        self._committer = committer
        self._shared = shared

    async def handle(self, message: OutboxMessage, actor: str) -> bool:
        """Deliver a `join` or a `place` message, and return whether it is done with."""
        verdict = await self._sync(message, actor)
        partition = self._session.partition_of(message.sender)
        is_periodic = message.kind == "place" or len(self._session.partitions) > 1
        if is_periodic and not message.position and verdict.status not in (None, _REJECTED):
            await self._outbox.defer(partition, message, verdict.age.total_seconds())
            return False
        return True

    async def restore(self, message: OutboxMessage, actor: str) -> None:
        """After a rebuild, tell a group of a run only if that holds a place."""
        standing = await self._standing(message, actor)
        if standing.status == "holding":
            await self._shared.change(message.subject, partial(_decide, message, standing), actor)

    async def reserve(self, group: str, run: str, policy: Concurrency, actor: str) -> bool:
        """Take a place for a run that is about to be created. Return False if there is none."""

        def join(state: FoldedGroup) -> list[str] | None:
            if state.join(run, policy):
                return None
            return [member.id for member in state.holders()[:_MAX_HOLDERS_TO_CHECK]]

        holders = await self._shared.change(group, join, actor)
        if holders is None:
            return True
        # Whoever has just seen a run end may be here before the message of that end is.
        checks = [OutboxMessage("place", holder, subject=group) for holder in holders]
        await map_concurrently(partial(self._sync, actor=actor), checks)
        return await self._shared.change(group, join, actor) is None

    async def give_up(self, group: str, run: str, actor: str) -> None:
        """Free a reserved place, unless its run has been created after all."""
        await self._sync(OutboxMessage("join", run, subject=group), actor)

    async def debouncing_run(self, group: str, run: str, closed: str | None, actor: str) -> str:
        """Return the run that collects a group's starts. If there is none, `run` becomes that.

        `closed` is a run that has been found to take no more starts.
        """

        def decide(state: FoldedGroup) -> str:
            if closed:
                state.leave(closed)
            if not state.size:
                state.restore_place(run, _ONE_PLACE.limit, state.now)
            return state.holders()[-1].id

        return await self._shared.change(group, decide, actor)

    async def _sync(self, message: OutboxMessage, actor: str) -> _Verdict:
        standing = await self._standing(message, actor)
        decision = partial(_decide, message, standing)
        verdict = await self._shared.change(message.subject, decision, actor)
        if verdict.status == WAITING and await self._is_behind_its_ancestors(
            message, standing, actor
        ):
            await self._command(message.run, CancelRun(), "concurrency:deadlock")
        if verdict.is_news:
            return verdict
        if verdict.status == ADMITTED and standing.status == "waiting":
            await self._command(message.run, AdmitRun(), actor)
        elif verdict.status == EVICTED:
            await self._command(message.run, CancelRun(), "concurrency:cancel_oldest")
        elif verdict.status == _REJECTED:
            await self._command(message.run, CancelRun(), "concurrency:reject")
        return verdict

    async def _is_behind_its_ancestors(
        self, message: OutboxMessage, standing: _Standing, actor: str
    ) -> bool:
        """Return whether runs that wait for this one hold every place."""
        if standing.policy.when_full != "wait":
            return False
        held = 0
        ancestor = standing.parent
        with suppress(NotFoundError):  # An ancestor has ended and left Redis.
            while ancestor and held < standing.policy.limit:
                inspect = partial(_inspect_ancestor, message.subject)
                holds_a_place, ancestor = await self._committer.submit(ancestor, inspect, actor)
                held += holds_a_place
        return held == standing.policy.limit

    async def _standing(self, message: OutboxMessage, actor: str) -> _Standing:
        try:
            inspect = partial(_standing_in, message.subject)
            return await self._committer.submit(message.run, inspect, actor)
        except NotFoundError:
            # A run that has sent a message has existed, and has since ended and left Redis.
            return _Standing("gone" if message.kind == "join" else "absent")

    async def _command(self, run: str, command: Command, actor: str) -> None:
        with suppress(NotFoundError, RefusedError):  # It has ended meanwhile.
            await self._committer.submit(run, lambda unit: unit.decide(command), actor)


def _standing_in(group: str, unit: UnitOfWork) -> _Standing:
    state = unit.state
    run = state.run
    if run.is_debouncing and group == debounce_group(state.first_plan, run.created.input):
        return _Standing("holding", since=run.created.timestamp)
    if run.restarting and run.successor_id:
        stays = group == concurrency_group(state.plan, run.restarting.input)
        return _Standing("gone", restart=(run.id, run.successor_id) if stays else None)
    if run.ended_at or group != run.group:
        return _Standing("gone")
    plans = [state.first_plan, *(plan for _, plan in run.migrations)]
    *_, policy = filter(None, (plan.definition.concurrency for plan in plans))
    if run.blocked_at:
        restart = (run.created.restart["run"], run.id) if run.created.restart else None
        return _Standing("waiting", policy, run.blocked_at, run.parent_id, restart)
    return _Standing("holding", policy, run.created.timestamp)


def _inspect_ancestor(group: str, unit: UnitOfWork) -> tuple[bool, str | None]:
    run = unit.state.run
    return run.group == group and not run.ended_at, run.parent_id


def _decide(message: OutboxMessage, standing: _Standing, group: FoldedGroup) -> _Verdict:
    run = message.run
    position = group.position
    member = group.member(run)
    if standing.restart:
        group.hand_over(*standing.restart)
    if standing.status == "gone":
        group.leave(run)
    elif standing.status == "absent":
        # Whoever took the place has died before it created the run.
        if member and group.now - datetime.fromisoformat(member.since) >= FIRST_CHECK_OF_A_PLACE:
            group.leave(run)
    elif message.kind == "join":
        # Only the run's own message adds it. The group's may be about one that has left since its
        # standing was read, and which would make another run give way for nothing.
        if standing.status == "holding":
            group.restore_place(run, standing.policy.limit, standing.since)
        elif not group.join(run, standing.policy, standing.since):
            return _Verdict(_REJECTED)
    member = group.member(run)
    if member is None:
        return _Verdict(None)
    age = group.now - datetime.fromisoformat(member.since)
    return _Verdict(member.status, age, is_news=group.position > position)
