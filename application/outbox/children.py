"""Child runs: their start, what is passed down to them, and their end."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from ...domain.definitions.input_schema import check_input
from ...domain.definitions.plan import Plan
from ...domain.definitions.workflow import MAX_CHILD_NESTING
from ...domain.errors import InputError, NotFoundError
from ...domain.failures import SUBWORKFLOW_FAILED, Error
from ...domain.ids import child_run_id
from ...domain.runs import commands
from ...domain.runs.renewals import renewals_after, renewals_of_child
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ...domain.values import MAX_COMBINED_BYTES, Json, JsonObject, encode
from ...projections.run_state import output_of
from ...projections.updates import OutboxMessage
from ..commit.committer import Committer
from ..commit.writer import UnitOfWork
from ..plans import PlanCache

_TOO_LARGE = "is larger than 100 MiB. Pass a reference to the data instead."


class _Report(NamedTuple):
    """How a child ended."""

    parent: str
    task: str
    output: Json
    error: Error | None
    renewed: JsonObject | None = None


class _Wish(NamedTuple):
    """What a parent wants of the child of one attempt."""

    parent: FoldedRun
    attempt: int
    started: int
    """The position at which the attempt began, or 0 if it is over."""
    relays: list[commands.Command]


class Children:
    """Brings parents and children into line with each other."""

    def __init__(
        self, committer: Committer, plans: PlanCache, delivered: Callable[[str], Awaitable[None]]
    ) -> None:
        self._committer = committer
        self._plans = plans
        self._delivered = delivered

    async def align(self, message: OutboxMessage, actor: str) -> None:
        """Start, pause, resume or cancel the child of an attempt, as its parent now wants."""
        wish = await self._committer.submit(message.run, partial(_wish, message), actor)
        child = child_run_id(message.run, message.task, wish.attempt)
        try:
            create = await self._creation(wish, message.task)
        except InputError as error:
            failure = Error(SUBWORKFLOW_FAILED, f"the child run cannot start: {error}")
            fail = commands.FailTask(
                task=message.task, started_position=wish.started, holder=child, error=failure
            )
            await self._committer.submit(message.run, lambda unit: unit.decide(fail), actor)
            return

        # A child that is no longer wanted is still created, and cancelled in the same commit:
        # a slower delivery of its start then finds it ended.
        def align(unit: UnitOfWork) -> bool:
            unit.decide(create)
            had_ended = unit.fold.run.status in RUN_ENDED
            for relay in () if had_ended else wish.relays:
                unit.decide(relay)
            return had_ended

        creates = bool(wish.started or message.position)
        if await self._committer.submit(child, align, actor, creates=creates) and wish.started:
            await self.report(child, actor)
        await self._delivered(child)

    async def _creation(self, wish: _Wish, task: str) -> commands.CreateRun:
        parent = wish.parent
        depth = (parent.run.created.parent or {}).get("depth", 0) + 1
        if depth > MAX_CHILD_NESTING:
            raise InputError(f"child runs nest at most {MAX_CHILD_NESTING} deep.")
        context = parent.contexts.seen_by(task).to_json()
        if len(encode(context)) > MAX_COMBINED_BYTES:
            raise InputError(f"its input {_TOO_LARGE}")
        plan = await self._child_plan(parent.plan, task)
        check_input(plan.name, plan.definition.input, context)
        return commands.CreateRun(
            plan=plan,
            input=context,
            parent={"run": parent.id, "task": task, "attempt": wish.attempt, "depth": depth},
            key_seed=parent.run.idempotency_key(parent.contexts.identity(task)),
            renewed=renewals_of_child(parent, task) or None,
            trace=parent.run.trace,
            cause=parent.run.created.cause,
        )

    async def _child_plan(self, parent: Plan, task: str) -> Plan:
        name = parent.nodes[task].definition.workflow or ""
        if name in parent.children:
            return parent.included[parent.children[name]]
        return await self._plans.named(name)

    async def report(self, child: str, actor: str) -> None:
        """Tell a parent how its child has ended, if it has."""
        if found := await self._committer.submit(child, _report, actor):
            await self._committer.submit(found.parent, partial(_hear, child, found), actor)


def _wish(message: OutboxMessage, unit: UnitOfWork) -> _Wish:
    fold = unit.fold
    run, task = fold.run, fold.tasks[message.task]
    attempt = message.attempt or task.attempts
    if task.attempts < attempt:
        raise NotFoundError("the attempt was lost in a fail-over.")
    if task.status is not TaskStatus.RUNNING or task.attempts != attempt:
        return _Wish(fold, attempt, 0, [commands.CancelRun()])
    relays: dict[int, commands.Command] = {
        run.paused_position: commands.PauseRun(relayed=run.paused_position),
        run.resumed_position: commands.ResumeRun(
            retry=run.resumed_with_retry, relayed=run.resumed_position
        ),
    }
    return _Wish(
        fold,
        attempt,
        task.started_position,
        [relays[at] for at in sorted(relays) if at > task.started_position],
    )


def _report(unit: UnitOfWork) -> _Report | None:
    fold = unit.fold
    run, parent = fold.run, fold.run.created.parent
    if not parent or run.status not in RUN_ENDED:
        return None
    ending = "was cancelled"
    if run.status is RunStatus.COMPLETED:
        if len(encode(output := output_of(fold))) <= MAX_COMBINED_BYTES:
            return _Report(parent["run"], parent["task"], output, None)
        ending = f"has an output that {_TOO_LARGE}"
    elif run.error:
        at = f' at task "{run.failed_task}"' if run.failed_task else ""
        ending = f"failed{at}: {run.error}"
    error = Error(SUBWORKFLOW_FAILED, f'child run {fold.id} of "{fold.plan.name}" {ending}')
    return _Report(parent["run"], parent["task"], None, error, renewals_after(fold) or None)


def _hear(child: str, report: _Report, unit: UnitOfWork) -> None:
    # A child's id names its attempt. The position of its start may have changed in a fail-over.
    started = unit.fold.tasks[report.task].started_position
    attempt = {"task": report.task, "started_position": started, "holder": child}
    if report.error:
        failure = {"error": report.error, "renewed": report.renewed}
        unit.decide(commands.FailTask.model_validate(attempt | failure))
    else:
        unit.decide(commands.CompleteTask.model_validate(attempt | {"result": report.output}))
