"""A handle on one run, for async callers."""

from collections.abc import AsyncGenerator, Mapping
from typing import IO, Any, overload

from ...application.engine import Engine, new_run_id
from ...domain.definitions.plan import Plan
from ...domain.errors import NotFoundError
from ...domain.events import Event, decode_event
from ...domain.runs import forks
from ...domain.runs.commands import CancelRun, CreateRun, PauseRun, ResumeRun
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED
from ...domain.times import DurationLike, parse_duration
from ...projections.audit.verification import Verification
from ...projections.diff import Diff, diff
from ...projections.history import Moment
from ...projections.replay.replay import Replay, replay
from ...projections.replay.what_if import WhatIf, what_if
from ...projections.run_state import RunState, state_of
from ...projections.task_detail import TaskDetail, detail_of
from ...projections.why.run import WhyRun, explain_run
from ...projections.why.task import Why, explain_task
from ..bodies.debugging import DebugCall
from ..workflows.assembly import code_of
from ..workflows.loading import assembled
from ..workflows.workflow import Workflow
from .recorded import Exported, Recorded, Stored


class AsyncRun:
    """One run. Each call sees it as it is then, or `at` a position or a time."""

    def __init__(self, engine: Engine, recorded: Recorded) -> None:
        self._engine = engine
        self._recorded = recorded
        self.id = recorded.id

    def __repr__(self) -> str:
        return f"AsyncRun({self.id!r})"

    async def state(self, at: Moment = None) -> RunState:
        """Return where the run stands."""
        return state_of(await self._fold(at))

    async def task(self, name: str, at: Moment = None) -> TaskDetail:
        """Return a task's context and arguments, who wrote each key, and each attempt."""
        return detail_of((await self._recorded.history()).until(at), name)

    async def history(self) -> list[Event]:
        """Return the run's events so far."""
        return [decode_event(self.id, event) for event in (await self._recorded.history()).events]

    async def follow(self) -> AsyncGenerator[Event, None]:
        """Yield the run's events from the first, then as they happen, until it has ended."""
        async for page in self._recorded.pages(follow=True):
            for event in page:
                yield decode_event(self.id, event)

    async def wait(self, timeout: DurationLike | None = None) -> RunState:
        """Return the state once the run has ended, however it did, or raise `WaitTimeoutError`."""
        seconds = None if timeout is None else parse_duration(timeout)
        if isinstance(self._recorded, Exported) and (await self._fold()).run.status in RUN_ENDED:
            return await self.state()
        run = self._recorded.live()
        await self._engine.open()
        return state_of(await self._engine.reader.wait(run, seconds))

    async def pause(self) -> None:
        """Start no more tasks. Running ones finish and are recorded."""
        await self._engine.steer(self._recorded.live(), PauseRun())

    async def resume(self, *, retry: bool = False) -> None:
        """Go on. With `retry`, tasks that failed at or during the pause get fresh attempts."""
        await self._engine.steer(self._recorded.live(), ResumeRun(retry=bool(retry)))

    async def signal(self, name: str, payload: Any = None, *, key: str | None = None) -> None:
        """Give a signal to the task that waits for it, now or later. One `key` counts once."""
        await self._engine.signal(self._recorded.live(), name, payload, key)

    async def cancel(self) -> None:
        """End the run at once, skip its unfinished tasks and interrupt their bodies."""
        await self._engine.steer(self._recorded.live(), CancelRun())

    @overload
    async def why(self, task: str, at: Moment = None) -> Why: ...

    @overload
    async def why(self, task: None = None, at: Moment = None) -> WhyRun: ...

    async def why(self, task: str | None = None, at: Moment = None) -> Why | WhyRun:
        """Explain why a task ran, was skipped, failed or waits; or why the run has its status."""
        history = (await self._recorded.history()).until(at)
        served, now = await self._recorded.outlook(history.state) if at is None else (None, None)
        if task is None:
            return explain_run(history, served, now)
        return explain_task(history.state, task, served)

    async def diff(self, other: "AsyncRun") -> Diff:
        """Return how another run differs from this one."""
        return diff(await self._fold(), await other._fold())

    async def fork(
        self,
        at: Moment = None,
        *,
        from_task: str | None = None,
        set: Mapping[str, Any] | None = None,
        workflow: Workflow | None = None,
    ) -> "AsyncRun":
        """Start a new run from this one as it stood, for workers to take up.

        Ended tasks are kept, but for `from_task` and all that depends on it. What is still to
        come sees the values in `set`, and follows the definition in `workflow`.
        """
        values = self._engine.admit_object(set or {}, "what is set")
        return await self._start(
            forks.fork(await self._fold(at), from_task, values, _plan(workflow))
        )

    async def retry(
        self, *, set: Mapping[str, Any] | None = None, workflow: Workflow | None = None
    ) -> "AsyncRun":
        """Fork a failed or cancelled run from what went wrong, keeping its idempotency keys."""
        values = self._engine.admit_object(set or {}, "what is set")
        return await self._start(forks.retry(await self._fold(), values, _plan(workflow)))

    async def debug(self, task: str, workflow: Workflow, *, pdb: bool = False) -> Any:
        """Call a task's function here, with the arguments that it had, and record nothing."""
        return await (await self._rehearsal(task, [workflow], pdb)).call()

    @overload
    async def replay(self, workflow: None = None) -> Replay: ...

    @overload
    async def replay(self, workflow: Workflow) -> WhatIf: ...

    async def replay(self, workflow: Workflow | None = None) -> Replay | WhatIf:
        """Check each recorded decision against the rules, or try another definition on the run."""
        plan, history = _plan(workflow), await self._recorded.history()
        return what_if(history, plan) if plan else replay(history)

    async def export(self, file: IO[str]) -> None:
        """Write the run, its children and their definitions as JSON Lines."""
        async for lines in self._recorded.export():
            file.writelines(f"{line}\n" for line in lines)

    async def verify(self, head: str | None = None) -> Verification:
        """Check the hash chain, every transition, and that the chain ends in `head` if given."""
        return await self._recorded.verify(head)

    async def _fold(self, at: Moment = None) -> FoldedRun:
        if at is None:
            return await self._recorded.fold()
        return (await self._recorded.history()).until(at).state

    async def _start(self, command: CreateRun) -> "AsyncRun":
        await self._engine.create(run := new_run_id(), command)
        return AsyncRun(self._engine, Stored(self._engine, run))

    async def _rehearsal(self, task: str, workflows: list[Workflow], pdb: bool) -> DebugCall:
        fold, code = await self._fold(), code_of(map(assembled, workflows))
        if fold.plan.name not in code:
            raise NotFoundError(
                f'the run is of the workflow "{fold.plan.name}", which is not there.'
            )
        return DebugCall(fold, task, code[fold.plan.name], pdb)


def _plan(workflow: Workflow | None) -> Plan | None:
    return None if workflow is None else assembled(workflow).plan
