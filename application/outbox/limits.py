"""Handles the messages between runs and the limits that they share.

A claim is one `task.blocked` event. The run says what has become of it, and the limit grants
places. A grant that is no longer wanted is handed back, so messages may come in any order.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...domain.definitions.limits import LimitBounds, declared_name
from ...domain.errors import NotFoundError
from ...domain.runs.commands import AdmitTask, DeadlockTask
from ...domain.statuses import TaskStatus
from ...domain.values import JsonObject
from ...projections.updates import OutboxMessage
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..ports.limits import ClaimStatus, Limits
from ..ports.outbox import Outbox
from ..session import StoreSession


class _Claim(NamedTuple):
    status: ClaimStatus | None
    """None if there is nothing new for the limit to know."""
    bounds: LimitBounds | None = None
    parent: JsonObject | None = None
    """For a waiting task of a child run: the run and the task that wait for that child."""


class LimitClaims:
    """Keeps each limit's claims in step with the runs that make them."""

    def __init__(
        self, session: StoreSession, limits: Limits, outbox: Outbox, committer: Committer
    ) -> None:
        self._session = session
        self._limits = limits
        self._outbox = outbox
        self._committer = committer

    async def handle(self, message: OutboxMessage, actor: str) -> list[OutboxMessage]:
        """Deliver a message, and return the `admit` messages of the claims that got a place."""
        if message.kind == "refill":
            return await self._limits.update(message, None, None)
        try:
            claim = await self._committer.submit(message.run, partial(_inspect, message), actor)
        except NotFoundError:
            claim = _Claim("ended")
        granted = []
        if claim.status:
            granted = await self._limits.update(_admission(message), claim.status, claim.bounds)
        if claim.parent and _admission(message) not in granted:
            await self._fail_if_deadlocked(message, claim, actor)
        if message.kind == "admit":
            # It comes due again while the place is held, in case a fail-over takes the run back.
            await self._outbox.defer(self._limits.partition_of(message.subject), message)
        return granted

    async def restore(self, message: OutboxMessage, actor: str) -> None:
        """After a rebuild, tell a limit of a claim only if that holds a place."""
        claim = await self._committer.submit(message.run, partial(_inspect, message), actor)
        if claim.status == "restored":
            await self._limits.update(_admission(message), claim.status, claim.bounds)

    async def _fail_if_deadlocked(self, message: OutboxMessage, claim: _Claim, actor: str) -> None:
        """Fail a waiting task if the ancestors of its run hold every place in its limit."""
        places = claim.bounds.concurrency if claim.bounds else 0
        held = 0
        link = claim.parent
        with suppress(NotFoundError):  # An ancestor has been archived, and so holds nothing.
            while link and held < places:
                inspect = partial(_inspect_ancestor, link["task"], message.subject)
                holds_a_place, link = await self._committer.submit(link["run"], inspect, actor)
                held += holds_a_place
        # An operator who has overridden the limit can make more room in the same way.
        if (
            places
            and held == places
            and declared_name(message.subject) not in await self._limits.overrides()
        ):
            command = DeadlockTask(task=message.task, blocked_position=message.attempt)
            await self._committer.submit(message.run, lambda unit: unit.decide(command), actor)


def _inspect_ancestor(
    task_name: str, limit: str, unit: UnitOfWork
) -> tuple[bool, JsonObject | None]:
    """Return whether a task holds a place in a limit, and the link to its run's own parent."""
    task = unit.state.tasks[task_name]
    has_claim = any(claim.limit == limit for claim in task.claims)
    return task.status is TaskStatus.RUNNING and has_claim, unit.state.run.created.parent


def _admission(message: OutboxMessage) -> OutboxMessage:
    """Return the message that would admit a claim. The limit knows the claim by it."""
    return message._replace(kind="admit", position=0)


def _inspect(message: OutboxMessage, unit: UnitOfWork) -> _Claim:
    """Admit the task if the message says so, and return where its claim stands."""
    state = unit.state
    blocked_position = message.attempt
    if message.kind == "admit":
        unit.decide(AdmitTask(task=message.task, blocked_position=blocked_position))
    task = state.tasks[message.task]
    name = declared_name(message.subject)
    limits = state.nodes[message.task].limits
    bounds = next((limit.bounds for limit in limits if limit.name == name), None)
    is_blocked = task.is_blocked(state.run)
    if is_blocked and task.blocked_position == blocked_position:
        return _Claim("waiting", bounds, state.run.created.parent)
    is_current = any(claim.position == blocked_position for claim in task.claims)
    # A task that is blocked by a later limit of its list keeps the places that it has.
    is_under_way = is_blocked or task.status in (TaskStatus.ENQUEUED, TaskStatus.RUNNING)
    holds_a_place = is_current and is_under_way
    if not holds_a_place:
        return _Claim("ended" if task.started_position > blocked_position else "unused")
    if message.kind == "claim" and not message.position:
        return _Claim("restored", bounds)
    return _Claim("started" if task.status is TaskStatus.RUNNING else None)
