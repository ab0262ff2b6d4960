"""Stores the first events of a run, subject to its workflow's `concurrency` and `debounce`."""

from collections.abc import Awaitable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...domain.errors import ArchivedError, ConcurrencyLimitError, RefusedError, StoreError
from ...domain.runs import holds
from ...domain.runs.commands import CreateRun, DebounceRun
from ...domain.times import format_time
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..outbox.groups import GroupPlaces
from ..outbox.relay import OutboxRelay
from ..queries.run_ref import RunRef
from ..queries.search import RunSearch


class Started(NamedTuple):
    """The run that a start stands for, and whether this start created it."""

    run: RunRef
    is_new: bool


class RunCreation:
    """The commands that it is given have been checked, and their secrets sealed."""

    def __init__(
        self, committer: Committer, relay: OutboxRelay, groups: GroupPlaces, search: RunSearch
    ) -> None:
        self._committer = committer
        self._relay = relay
        self._groups = groups
        self._search = search

    def store(self, run: str, command: CreateRun, actor: str) -> Awaitable[Started]:
        """Create a run unless it exists. A debounced start may go into another run instead."""
        if command.debounces:
            return self._debounce(run, command, actor)
        if policy := command.plan.definition.concurrency:
            rejects = policy.when_full == "reject" and not command.not_before
            return self._create_in_group(run, command, actor, rejects)
        return self._create(run, command, actor)

    def _create(self, run: str, command: CreateRun, actor: str) -> Awaitable[Started]:
        return self._committer.submit(run, partial(_create, command), actor, creates=True)

    async def _create_in_group(
        self, run: str, command: CreateRun, actor: str, rejects: bool
    ) -> Started:
        create = self._create_if_room if rejects else self._create
        started = await create(run, command, actor)
        await self._relay.wait_until_delivered(run)  # So that a later start is behind it.
        return started

    async def _create_if_room(self, run: str, command: CreateRun, actor: str) -> Started:
        """Take the place first, so that a start which is refused stores no run."""
        plan = command.plan
        policy = plan.definition.concurrency
        group = holds.concurrency_group(plan, holds.effective_input(command))
        assert policy
        assert group
        if await self._search.was_started(run):  # A repeat needs no place.
            return await self._create(run, command, actor)
        if not await self._groups.reserve(group, run, policy, actor):
            raise ConcurrencyLimitError(
                f'"{plan.name}" has as many unfinished runs as its concurrency allows ({policy}). '
                "Try again when one has ended."
            )
        try:
            return await self._create(run, command, actor)
        except (ArchivedError, RefusedError):
            with suppress(StoreError):  # The group would find out by itself, some seconds later.
                await self._groups.give_up(group, run, actor)
            raise

    async def _debounce(self, run: str, command: CreateRun, actor: str) -> Started:
        """The group says which run collects the starts, and that run whether it still does."""
        group = holds.debounce_group(command.plan, command.input)
        assert group
        current = None
        while True:
            current = await self._groups.debouncing_run(group, run, current, actor)
            decision = partial(_create_or_debounce, command, is_own_run=current == run)
            try:
                started = await self._committer.submit(current, decision, actor, creates=True)
            except ArchivedError:
                started = Started(RunRef(run), is_new=False) if current == run else None
            if started:
                return started


def _create(command: CreateRun, unit: UnitOfWork) -> Started:
    is_new = not unit.state.position
    unit.decide(command)
    return Started(RunRef(unit.state.id), is_new)


def _create_or_debounce(command: CreateRun, unit: UnitOfWork, is_own_run: bool) -> Started | None:
    """Return None if the run takes no more starts."""
    state = unit.state
    run = RunRef(state.id)
    if not state.position:
        policy = command.plan.definition.debounce
        assert policy
        now = unit.begin().now
        not_before = format_time(holds.end_of_debounce(policy, now, now))
        unit.decide(command.model_copy(update={"not_before": not_before}))
        return Started(run, is_new=True)
    if is_own_run:  # A later start has created it, or this one is being delivered again.
        return Started(run, is_new=False)
    unit.decide(DebounceRun(input=command.input))
    return Started(run, is_new=False) if state.run.is_debouncing else None
