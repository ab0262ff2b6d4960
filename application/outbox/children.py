"""Handles the messages between a parent and its child runs."""

from contextlib import suppress
from functools import partial

from ...domain.definitions.plan import Plan
from ...domain.errors import ArchivedError, HistoryError, InputError, NotFoundError
from ...domain.failures import SUBWORKFLOW_FAILED, Error
from ...domain.runs import children, restarts
from ...domain.runs.children import ChildOutcome, WantedChild
from ...domain.runs.commands import Command, CompleteTask, CreateRun, FailTask
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, TaskStatus
from ...domain.values import JsonObject
from ...projections.run_state import output_of
from ...projections.updates import OutboxMessage
from ..commit.run_decisions import RunDecisions
from ..commit.unit_of_work import UnitOfWork
from ..history.events import AllEvents
from ..history.successors import Successors
from ..plans import PlanCache
from ..renewals import find_renewals
from ..session import StoreSession


class ChildRuns:
    """Starts and steers children as their parents want, and reports their ends."""

    def __init__(
        self,
        session: StoreSession,
        runs: RunDecisions,
        events: AllEvents,
        successors: Successors,
        plans: PlanCache,
    ) -> None:
        self._successors = successors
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
            plan = await self._plan_of_child(wanted.parent, message.task)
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
        child = wanted.id
        decision = partial(_create_and_steer, creation, wanted)
        if plan.is_durable_job and (successor := await self._successors.unfinished(child)):
            child, creates = successor, False
        had_ended = await self._runs.submit(child, decision, actor, creates=creates)
        while had_ended and plan.is_durable_job:
            latest = await self._successors.latest(child)
            if latest == child:
                break
            child = latest
            had_ended = await self._runs.submit(child, decision, actor)
        if had_ended and wanted.is_running:
            await self.report_to_parent(child, actor)
        return child

    async def start_detached(self, message: OutboxMessage, actor: str) -> None:
        """Create the run that a step starts, and then complete the step with its id."""
        state = await self._runs.submit(message.run, lambda unit: unit.state, actor)
        step = state.tasks.get(message.task)
        if step is None or step.status is not TaskStatus.RUNNING:
            return
        attempt: JsonObject = {"task": step.id, "started_position": step.started_position}
        run = restarts.detached_id(state, step.id)
        outcome: Command = CompleteTask(**attempt, result=run)
        try:
            creation = restarts.detached(state, step.id, await self._plan_of_child(state, step.id))
        except InputError as error:
            cause = Error(SUBWORKFLOW_FAILED, f"the run cannot start: {error}")
            outcome = FailTask(**attempt, error=cause)
        else:
            # A retry's step may ask for a run that its origin started long ago.
            requested_at = None if state.run.created.origin else step.attempt_started_at
            if not await self._events.is_late_repeat(run, requested_at, self._session.now()):
                with suppress(ArchivedError):
                    await self._runs.submit(
                        run, lambda unit: unit.decide(creation), actor, creates=True
                    )
        await self._runs.submit(message.run, lambda unit: unit.decide(outcome), actor)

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

    async def _plan_of_child(self, parent: FoldedRun, task: str) -> Plan:
        name = parent.nodes[task].definition.workflow or ""
        call = parent.tasks[task].call
        if call and call.plan:
            with suppress(HistoryError):  # A fail-over has lost it, or the parent was imported.
                return await self._plans.load(0, call.plan)
        if name in parent.plan.children:
            return parent.plan.included[parent.plan.children[name]]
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
    has_next_child = task.status is TaskStatus.RUNNING and task.child != outcome.child
    unit.decide(outcome.command_for(unit.state))
    return has_next_child


def _outcome_if_ended(unit: UnitOfWork) -> ChildOutcome | None:
    child = unit.state
    if not child.run.created.parent or child.run.status not in RUN_ENDED or child.run.restarting:
        return None
    return children.outcome_of(child, output_of(child))
