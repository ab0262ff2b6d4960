"""Handles the messages between a parent and its child runs."""

from functools import partial

from ...domain.definitions.plan import Plan
from ...domain.errors import InputError, NotFoundError
from ...domain.runs import children
from ...domain.runs.children import ChildOutcome, WantedChild
from ...domain.runs.commands import CreateRun
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, TaskStatus
from ...projections.run_state import output_of
from ...projections.updates import OutboxMessage
from ..commit.run_decisions import RunDecisions
from ..commit.unit_of_work import UnitOfWork
from ..history.events import AllEvents
from ..plans import PlanCache
from ..renewals import find_renewals
from ..session import StoreSession


class ChildRuns:
    """Starts and steers children as their parents want, and reports their ends."""

    def __init__(
        self, session: StoreSession, runs: RunDecisions, events: AllEvents, plans: PlanCache
    ) -> None:
        self._session = session
        self._runs = runs
        self._events = events
        self._plans = plans

    async def sync_with_parent(self, message: OutboxMessage, actor: str) -> str:
        """Start, pause, resume or cancel the child of an attempt, and return the child's id.

        Raise `StillCompensatingError` while the child of the attempt before is undoing its work.
        """
        wanted = await self._runs.submit(
            message.run,
            lambda unit: children.wanted_child(unit.state, message.task, message.attempt),
            actor,
        )
        try:
            plan = await self._plan_of_child(wanted.parent.plan, message.task)
            creation = wanted.creation(plan)
        except InputError as error:
            failure = wanted.failure_to_start(error)
            await self._runs.submit(message.run, lambda unit: unit.decide(failure), actor)
            return wanted.id
        if wanted.is_running and wanted.attempt > 1:
            creation = await self._with_renewals(creation, wanted, actor)
        # A child that is no longer wanted is still created, and cancelled in the same commit, so
        # that a slower delivery of its start finds it ended. After a rebuild there is no such one.
        creates = wanted.is_running or message.position > 0
        task = wanted.parent.tasks[wanted.task]
        requested_at = task.attempt_started_at if wanted.is_running else task.started_at
        if creates and await self._events.is_late_repeat(
            wanted.id, requested_at, self._session.now()
        ):
            creates = False
        decision = partial(_create_and_steer, creation, wanted)
        had_ended = await self._runs.submit(wanted.id, decision, actor, creates=creates)
        if had_ended and wanted.is_running:
            await self.report_to_parent(wanted.id, actor)
        return wanted.id

    async def report_to_parent(self, child: str, actor: str) -> None:
        """Tell a parent how its child has ended, if it has."""
        outcome = await self._runs.submit(child, _outcome_if_ended, actor)
        if outcome is None:
            return
        if await self._runs.submit(outcome.parent, partial(_report, outcome), actor):
            await self.sync_with_parent(OutboxMessage("child", outcome.parent, outcome.task), actor)

    async def _with_renewals(
        self, creation: CreateRun, wanted: WantedChild, actor: str
    ) -> CreateRun:
        """Give a child new keys for what the child of the attempt before has undone."""

        async def fold(run: str) -> FoldedRun:
            return await self._runs.submit(run, lambda unit: unit.state, actor)

        try:
            previous = await fold(wanted.parent.run.child_id(wanted.task, wanted.attempt - 1))
        except NotFoundError:
            return creation
        renewed = await find_renewals(previous, fold)
        return creation.model_copy(update={"renewed": renewed or creation.renewed})

    async def _plan_of_child(self, parent: Plan, task: str) -> Plan:
        name = parent.nodes[task].definition.workflow or ""
        if name in parent.children:
            return parent.included[parent.children[name]]
        return await self._plans.named(name)


def _create_and_steer(creation: CreateRun, wanted: WantedChild, unit: UnitOfWork) -> bool:
    """Return whether the child had already ended."""
    unit.decide(creation)
    if unit.state.run.status in RUN_ENDED:
        return True
    for command in wanted.commands:
        unit.decide(command)
    return False


def _report(outcome: ChildOutcome, unit: UnitOfWork) -> bool:
    """Return whether the task has gone on to another child, which may have waited for this end."""
    task = unit.state.tasks[outcome.task]
    has_successor = task.status is TaskStatus.RUNNING and task.child != outcome.child
    unit.decide(outcome.command_for(unit.state))
    return has_successor


def _outcome_if_ended(unit: UnitOfWork) -> ChildOutcome | None:
    child = unit.state
    if not child.run.created.parent or child.run.status not in RUN_ENDED:
        return None
    return children.outcome_of(child, output_of(child))
