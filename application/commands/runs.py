"""The commands to a run that exists: pause, resume, cancel and signal."""

from contextlib import suppress
from functools import partial

from ...domain.errors import NotFoundError, PositionConflictError, RefusedError
from ...domain.ids import check_key
from ...domain.runs.commands import CancelRun, Command, PauseRun, ResumeRun, SignalRun
from ...domain.statuses import RunStatus
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..concurrency import map_concurrently
from ..outbox.relay import OutboxRelay
from ..payloads import PayloadValidator
from ..queries.run_ref import RunRef
from ..session import StoreSession
from .guards import RunGuards


class RunCommands:
    """Steers runs. With an `expected_position`, a command is refused unless the run is there.

    A pause, a resume and a cancel return once they have reached the run's children too.
    """

    def __init__(
        self,
        session: StoreSession,
        committer: Committer,
        relay: OutboxRelay,
        payloads: PayloadValidator,
        guards: RunGuards,
    ) -> None:
        self._session = session
        self._committer = committer
        self._relay = relay
        self._payloads = payloads
        self._guards = guards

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
    ) -> None:
        """Interrupt a run's tasks, and end it. Only without `force` may it compensate first."""
        command = CancelRun(force=bool(force))
        await self._change_status(run, command, RunStatus.CANCELLED, actor, expected_position)
        if force:
            await self._force_cancel(run.id, actor)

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
        await self._committer.submit(run_id, partial(_decide, command, expected_position), actor)

    async def _force_cancel(self, run: str, actor: str) -> None:
        """End a run and its descendants, though an earlier cancel has them compensating."""

        def decide(unit: UnitOfWork) -> list[str]:
            unit.decide(CancelRun(force=True))
            return [
                task.child for task in unit.state.tasks.values() if task.child and task.skip_reason
            ]

        with suppress(NotFoundError, RefusedError):  # It has ended in another way.
            children = await self._committer.submit(run, decide, actor)
            await map_concurrently(partial(self._force_cancel, actor=actor), children)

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
        children = await self._committer.submit(run_id, decide, actor)
        await self._relay.wait_until_delivered(run_id)
        return children


def _decide(command: Command, expected_position: int | None, unit: UnitOfWork) -> None:
    state = unit.state
    if expected_position is not None and state.position != expected_position:
        raise PositionConflictError(state.id, state.position, expected_position)
    unit.decide(command)
