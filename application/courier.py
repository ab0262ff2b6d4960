"""Carries out errands: timers, and what one run must do in the stream of another.

An errand holds no data. It is worked out from the runs as they stand, so it may be delivered
late, twice or out of order.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ..domain import commands
from ..domain.definitions import MAX_CHILD_NESTING
from ..domain.errors import HistoryError, InputError, NotFoundError, StoreError
from ..domain.failures import SUBWORKFLOW_FAILED, Error
from ..domain.ids import child_run_id
from ..domain.plan import Plan
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.values import Json, encode
from ..projections.consequences import Errand
from ..projections.fold import Fold
from ..projections.state import output_of
from .background import Background
from .committer import Committer
from .desk import Sitting
from .logs import logger
from .plans import Plans
from .ports import Commit, Store

# Contexts have no limit, but what passes between runs is stored, in one string of Redis.
_LARGEST_HANDOVER = 100 * 1024 * 1024
_TOO_LARGE = "is larger than 100 MiB. Pass a reference to the data instead."


class _Report(NamedTuple):
    """How a child ended."""

    parent: str
    task: str
    output: Json
    error: Error | None


class _Wish(NamedTuple):
    """What a parent wants of the child of one attempt."""

    parent: Fold
    attempt: int
    started: int
    """The position at which the attempt began, or 0 if it is over."""
    relays: list[commands.Command]


class Courier:
    """Delivers errands: at once for this process's own commits, and for workers when due."""

    def __init__(self, store: Store, committer: Committer, plans: Plans) -> None:
        self._store = store
        self._committer = committer
        self._plans = plans
        self._background = Background()
        self._under_way: defaultdict[str, set[asyncio.Task[None]]] = defaultdict(set)
        committer.observers.append(self._set_out)

    def _set_out(self, fold: Fold, commit: Commit) -> None:
        for errand in commit.consequences.outbox if commit.consequences else ():
            task = self._background.start(self.deliver(errand, commit.events[-1].actor))
            self._under_way[fold.id].add(task)
            task.add_done_callback(partial(self._arrived, fold.id))

    def _arrived(self, run: str, task: "asyncio.Task[None]") -> None:
        self._under_way[run].discard(task)
        if not self._under_way[run]:
            del self._under_way[run]

    async def delivered(self, run: str) -> None:
        """Wait for the errands that this process's commits to a run have set out on."""
        if tasks := self._under_way.get(run):
            await asyncio.wait(tasks)

    async def close(self) -> None:
        """Let deliveries under way arrive. What does not stays in the outbox, for a worker."""
        await self._background.drain(2)
        await self._background.stop()

    async def deliver(self, errand: Errand, actor: str) -> None:
        """Carry out an errand. If that fails, it stays on the agenda and comes due again."""
        try:
            with suppress(NotFoundError):  # The run was archived, or lost in a fail-over.
                if errand.kind == "wake":
                    await self._committer.submit(errand.run, partial(_wake, errand.task), actor)
                    return
                if errand.kind == "watch":
                    await self._to_child(errand, actor)
                    await self._store.agenda.defer(self._store.partition_of(errand.run), errand)
                    return
                if errand.kind == "child":
                    await self._to_child(errand, actor)
                else:
                    await self._to_parent(errand.run, actor)
            await self._store.agenda.finish(self._store.partition_of(errand.run), errand)
        except StoreError:
            return
        except HistoryError as error:
            logger().error("cannot act for a run", run=errand.run, cause=str(error))

    async def _to_child(self, errand: Errand, actor: str) -> None:
        wish = await self._committer.submit(errand.run, partial(_wish, errand), actor)
        child = child_run_id(errand.run, errand.task, wish.attempt)
        try:
            create = await self._creation(wish, errand.task)
        except InputError as error:
            failure = Error(SUBWORKFLOW_FAILED, f"the child run cannot start: {error}")
            fail = commands.FailTask(
                task=errand.task, started=wish.started, holder=child, error=failure
            )
            await self._committer.submit(errand.run, lambda sitting: sitting.decide(fail), actor)
            return

        # A child that is no longer wanted is still created, and cancelled in the same commit:
        # a slower delivery of its start then finds it ended.
        def align(sitting: Sitting) -> bool:
            sitting.decide(create)
            had_ended = sitting.fold.run.status in RUN_ENDED
            for relay in () if had_ended else wish.relays:
                sitting.decide(relay)
            return had_ended

        creates = bool(wish.started or errand.position)
        if await self._committer.submit(child, align, actor, creates=creates) and wish.started:
            await self._to_parent(child, actor)
        await self.delivered(child)

    async def _creation(self, wish: _Wish, task: str) -> commands.CreateRun:
        parent = wish.parent
        depth = (parent.run.created.parent or {}).get("depth", 0) + 1
        if depth > MAX_CHILD_NESTING:
            raise InputError(f"child runs nest at most {MAX_CHILD_NESTING} deep.")
        context = parent.contexts.seen_by(task).to_json()
        if len(encode(context)) > _LARGEST_HANDOVER:
            raise InputError(f"its input {_TOO_LARGE}")
        return commands.CreateRun(
            plan=await self._child_plan(parent.plan, task),
            input=context,
            parent={"run": parent.id, "task": task, "attempt": wish.attempt, "depth": depth},
            key_seed=parent.run.idempotency_key(task),
            trace=parent.run.trace,
            cause=parent.run.created.cause,
        )

    async def _child_plan(self, parent: Plan, task: str) -> Plan:
        name = parent.nodes[task].definition.workflow or ""
        if name in parent.children:
            return parent.included[parent.children[name]]
        return await self._plans.named(name)

    async def _to_parent(self, child: str, actor: str) -> None:
        if found := await self._committer.submit(child, _report, actor):
            await self._committer.submit(found.parent, partial(_hear, child, found), actor)


def _wake(task: str, sitting: Sitting) -> None:
    sitting.decide(commands.WakeTask(task=task))
    sitting.timers.append(task)


def _wish(errand: Errand, sitting: Sitting) -> _Wish:
    fold = sitting.fold
    run, task = fold.run, fold.tasks[errand.task]
    attempt = errand.attempt or task.attempts
    if task.attempts < attempt:
        raise NotFoundError("the attempt was lost in a fail-over.")
    if task.status is not TaskStatus.RUNNING or task.attempts != attempt:
        return _Wish(fold, attempt, 0, [commands.CancelRun()])
    relays: dict[int, commands.Command] = {
        run.paused: commands.PauseRun(relayed=run.paused),
        run.resumed: commands.ResumeRun(retry=run.resumed_with_retry, relayed=run.resumed),
    }
    return _Wish(
        fold, attempt, task.started, [relays[at] for at in sorted(relays) if at > task.started]
    )


def _report(sitting: Sitting) -> _Report | None:
    fold = sitting.fold
    run, parent = fold.run, fold.run.created.parent
    if not parent or run.status not in RUN_ENDED:
        return None
    ending = "was cancelled"
    if run.status is RunStatus.COMPLETED:
        if len(encode(output := output_of(fold))) <= _LARGEST_HANDOVER:
            return _Report(parent["run"], parent["task"], output, None)
        ending = f"has an output that {_TOO_LARGE}"
    elif run.error:
        at = f' at task "{run.culprit}"' if run.culprit else ""
        ending = f"failed{at}: {run.error}"
    error = Error(SUBWORKFLOW_FAILED, f'child run {fold.id} of "{fold.plan.name}" {ending}')
    return _Report(parent["run"], parent["task"], None, error)


def _hear(child: str, report: _Report, sitting: Sitting) -> None:
    # A child's id names its attempt. The position of its start may have changed in a fail-over.
    started = sitting.fold.tasks[report.task].started
    attempt = {"task": report.task, "started": started, "holder": child}
    if report.error:
        sitting.decide(commands.FailTask.model_validate(attempt | {"error": report.error}))
    else:
        sitting.decide(commands.CompleteTask.model_validate(attempt | {"result": report.output}))
