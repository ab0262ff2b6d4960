"""The commands to a run that exists: pause, resume, cancel and signal."""

from contextlib import suppress
from functools import partial

from ...domain.errors import HistoryError, NotFoundError, PositionConflictError, RefusedError
from ...domain.ids import check_key
from ...domain.runs.commands import CancelRun, Command, PauseRun, ResumeRun, SignalRun
from ...domain.statuses import RunStatus
from ..commit.run_decisions import RunDecisions
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..outbox.relay import OutboxRelay
from ..payloads import PayloadValidator
from ..queries.run_ref import RunRef
from ..session import StoreSession
from .damaged_runs import DamagedRuns, SetAside
from .guards import RunGuards


class RunCommands:
    """Steers runs. With an `expected_position`, a command is refused unless the run is there.

    A pause, a resume and a cancel return once they have reached the run's children too.
    """

    def __init__(
        self,
        session: StoreSession,
        runs: RunDecisions,
        relay: OutboxRelay,
        payloads: PayloadValidator,
        guards: RunGuards,
        damaged: DamagedRuns,
    ) -> None:
        self._session = session
        self._runs = runs
        self._relay = relay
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
        expected_position: int | None = None,
    ) -> None:
        """Send a run a signal. Signals with the same name and `key` count once."""
        run_id = run.stored_id()
        check_key(key)
        payload = self._payloads.value(payload, "the payload")
        command = SignalRun(name=str(name), payload=payload, key=key)
        await self._session.open(writing=True)
        await self._runs.submit(run_id, partial(_decide, command, expected_position), actor)

    async def _force_cancel(self, run: str, actor: str) -> None:
        """End a run and its descendants, though an earlier cancel has them compensating."""

        def decide(unit: UnitOfWork) -> list[str]:
            unit.decide(CancelRun(force=True))
            return [
                task.child for task in unit.state.tasks.values() if task.child and task.skip_reason
            ]

        try:
            children = await self._runs.submit(run, decide, actor)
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
            _decide(command, expected_position, unit)
            return unit.state.running_children()

        run_id = run.stored_id()
        await self._session.open(writing=True)
        await self._guards.check_transition(run_id, status, actor)
        stops_work = status is not RunStatus.RUNNING
        children = await self._runs.submit(run_id, decide, actor, urgent=stops_work)
        await self._relay.wait_until_delivered(run_id)
        return children


def _decide(command: Command, expected_position: int | None, unit: UnitOfWork) -> None:
    state = unit.state
    if expected_position is not None and state.position != expected_position:
        raise PositionConflictError(state.id, state.position, expected_position)
    unit.decide(command)
