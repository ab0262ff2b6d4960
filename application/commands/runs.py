"""The commands to a run that exists: pause, resume, cancel, signal and migrate."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError, NotFoundError, RefusedError, StoreError
from ...domain.ids import check_key
from ...domain.runs.arrival import require_fitting_payload
from ...domain.runs.commands import CancelRun, Command, MigrateRun, PauseRun, ResumeRun, SignalRun
from ...domain.runs.migration import require_migratable
from ...domain.statuses import RunStatus
from ...projections.migration import Migration, migration_between
from ..commit.run_decisions import RunDecisions
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..history.successors import Successors
from ..outbox.relay import OutboxRelay
from ..payloads import PayloadValidator
from ..plans import PlanCache
from ..queries.run_ref import RunRef
from ..session import StoreSession
from .damaged_runs import DamagedRuns, SetAside
from .guards import RunGuards
from .positions import require_position

_T = TypeVar("_T")


class RunCommands:
    """Steers runs. With an `expected_position`, a command is refused unless the run is there.

    A pause, a resume and a cancel return once they have reached the run's children too. A command
    to a run that has restarted goes to its latest successor.
    """

    def __init__(
        self,
        session: StoreSession,
        runs: RunDecisions,
        relay: OutboxRelay,
        plans: PlanCache,
        payloads: PayloadValidator,
        guards: RunGuards,
        damaged: DamagedRuns,
        successors: Successors,
    ) -> None:
        self._successors = successors
        self._session = session
        self._runs = runs
        self._relay = relay
        self._plans = plans
        self._payloads = payloads
        self._guards = guards
        self._damaged = damaged

    async def pause(self, run: RunRef, actor: str, *, expected_position: int | None = None) -> None:
        """Start no more of a run's tasks. Running ones finish."""
        await self._change_status(run, PauseRun(), RunStatus.PAUSED, actor, expected_position)

    async def resume(
        self, run: RunRef, actor: str, *, retry: bool = False, expected_position: int | None = None
    ) -> None:
        """Let a paused run go on. With `retry`, tasks that failed in the pause run again."""

        async def resume_child(child: str) -> None:
            with suppress(NotFoundError, RefusedError):  # It has yet to start, or has just ended.
                await self.resume(RunRef(child), actor, retry=retry)

        command = ResumeRun(retry=bool(retry))
        children = await self._change_status(
            run, command, RunStatus.RUNNING, actor, expected_position
        )
        # A child may have paused by itself, under a parent that has no resume to pass on.
        await map_concurrently(resume_child, children)

    async def cancel(
        self, run: RunRef, actor: str, *, force: bool = False, expected_position: int | None = None
    ) -> SetAside | None:
        """Interrupt a run's tasks, and end it. Only without `force` may it compensate first.

        With `force`, a run whose history is damaged is set aside.
        """
        command = CancelRun(force=bool(force))
        try:
            await self._change_status(run, command, RunStatus.CANCELLED, actor, expected_position)
        except HistoryError as error:
            if not await self._damaged.is_damaged(run.id):
                raise
            if force:
                return await self._set_aside(run.id, actor)
            cure = f'To set the run aside, use "wakeline cancel --force {run.id}".'
            raise HistoryError(f"{error} {cure}", error.position) from None
        if force:
            await self._force_cancel(run.id, actor)
        return None

    async def signal(
        self,
        run: RunRef,
        name: str,
        payload: object,
        actor: str,
        *,
        key: str | None = None,
        task: str | None = None,
        expected_position: int | None = None,
    ) -> None:
        """Send a run a signal. Signals with the same name and `key` count once.

        With a `task`, it goes to that one, and is refused unless that is waiting for it now.
        """
        run_id = run.stored_id()
        check_key(key)
        name = str(name)
        to = None if task is None else str(task)
        checked = self._payloads.value(payload, "the payload")

        def decide(unit: UnitOfWork) -> None:
            state = unit.state
            require_position(run_id, state.position, expected_position)
            require_fitting_payload(state, SignalRun(name=name, payload=checked, key=key))
            sealed = self._payloads.seal_fields(state.signal_schema(name), checked)
            unit.decide(SignalRun(name=name, payload=sealed, key=key, to=to))

        await self._session.open(writing=True)
        submit = partial(self._runs.submit, decision=decide, actor=actor)
        await self._on_latest(run_id, submit, expected_position)

    async def migrate(
        self,
        run: RunRef,
        workflow: Plan | str,
        actor: str,
        *,
        dry_run: bool = False,
        expected_position: int | None = None,
    ) -> Migration:
        """Let an unfinished run follow another definition, unless that would change its past."""
        run_id = run.stored_id()
        plan = await self._plans.resolve(workflow)

        def decide(unit: UnitOfWork) -> Migration:
            state = unit.state
            require_position(run_id, state.position, expected_position)
            require_migratable(state, plan)
            migration = migration_between(run_id, state.plan, plan, dry_run)
            if not dry_run:
                unit.decide(MigrateRun(plan=plan))
                for queue in state.queues_with_work():  # Its entries may be parked for other code.
                    unit.refresh_queue_entry(queue)
            return migration

        await self._session.open(writing=not dry_run)
        return await self._runs.submit(run_id, decide, actor)

    async def _force_cancel(self, run: str, actor: str) -> None:
        """End a run and its descendants, though an earlier cancel has them compensating."""

        def decide(unit: UnitOfWork) -> list[str]:
            unit.decide(CancelRun(force=True))
            return [
                task.child for task in unit.state.tasks.values() if task.child and task.skip_reason
            ]

        try:
            submit = partial(self._runs.submit, decision=decide, actor=actor)
            children = await self._on_latest(run, submit, expected_position=None)
        except (NotFoundError, RefusedError):
            return  # It has ended in another way.
        except HistoryError:
            await self._set_aside(run, actor)
        else:
            await map_concurrently(partial(self._force_cancel, actor=actor), children)

    async def _set_aside(self, run: str, actor: str) -> SetAside:
        children = await self._damaged.unfinished_children(run)
        await map_concurrently(partial(self._force_cancel, actor=actor), children)
        return await self._damaged.set_aside(run, actor)

    async def _change_status(
        self,
        run: RunRef,
        command: Command,
        status: RunStatus,
        actor: str,
        expected_position: int | None,
    ) -> list[str]:
        """Return the ids of the children that the run is waiting for."""

        def decide(unit: UnitOfWork) -> list[str]:
            require_position(unit.state.id, unit.state.position, expected_position)
            unit.decide(command)
            return unit.state.running_children()

        async def change(run_id: str) -> list[str]:
            await self._guards.check_transition(run_id, status, actor)
            stops_work = status is not RunStatus.RUNNING
            children = await self._runs.submit(run_id, decide, actor, urgent=stops_work)
            await self._relay.wait_until_delivered(run_id)
            return children

        first_id = run.stored_id()
        await self._session.open(writing=True)
        return await self._on_latest(first_id, change, expected_position)

    async def _on_latest(
        self, run: str, command: Callable[[str], Awaitable[_T]], expected_position: int | None
    ) -> _T:
        """Give a command to a run and, if that refuses it, to any run that it has restarted as."""
        while True:
            try:
                return await command(run)
            except (NotFoundError, RefusedError):
                latest = run
                if expected_position is None:  # A position is one of that very run.
                    with suppress(StoreError):  # The refusal is the better answer.
                        latest = await self._successors.latest(run)
                if latest == run:
                    raise
                run = latest
