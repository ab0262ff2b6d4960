"""A handle on one run, for async callers."""

from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing
from typing import IO, Any, Generic, NamedTuple, cast, overload

from typing_extensions import TypeVar

from ...application.code.facades import unwrap
from ...application.queries.run_ref import RunRef
from ...domain.definitions.plan import Plan
from ...domain.events import Event, decode_event
from ...domain.runs.state import FoldedRun
from ...domain.times import DurationLike, parse_duration
from ...domain.values import Json
from ...projections.audit.verification import Verification
from ...projections.diff import Diff, diff
from ...projections.history import Moment
from ...projections.migration import Migration
from ...projections.output import LogLine, Streamed
from ...projections.replay.replay import Replay
from ...projections.replay.what_if import WhatIf
from ...projections.run_state import RunState
from ...projections.task_detail import TaskDetail
from ...projections.why.run import WhyRun
from ...projections.why.task import Why
from ..debugging import code_check, debug_call
from ..workflows.loading import assemble_workflow
from ..workflows.workflow import WorkflowLike
from .connection import Connection

ResultT = TypeVar("ResultT", default=Any, covariant=True)
"""What a run's `result` returns. For a job, it is what the function does."""

ReadResult = Callable[[Json], Any]


class _ConnectedRun(NamedTuple):
    connection: Connection
    run: RunRef

    async def fold(self) -> FoldedRun:
        return await self.connection.services.queries.runs.fold(self.run)


class AsyncRun(Generic[ResultT]):
    """One run. Each call sees it as it is then, or `at` a position or a time."""

    def __init__(
        self, connection: Connection, run: RunRef, read_result: ReadResult | None = None
    ) -> None:
        self._read_result = read_result
        self._connection = connection
        self._commands = connection.services.commands
        self._queries = connection.services.queries
        self._actor = connection.settings.actor
        self._run = run
        self.__wakeline__ = _ConnectedRun(connection, run)
        self.id = run.id

    def __repr__(self) -> str:
        return f"AsyncRun({self.id!r})"

    async def state(self, at: Moment = None) -> RunState:
        """Return where the run stands."""
        return await self._queries.runs.state(self._run, at)

    async def task(self, name: str, at: Moment = None) -> TaskDetail:
        """Return a task's context and arguments, who wrote each key, and each attempt."""
        return await self._queries.runs.task(self._run, name, at)

    async def history(self) -> list[Event]:
        """Return the run's events so far."""
        return await self._queries.runs.events(self._run)

    async def follow(self) -> AsyncGenerator[Event, None]:
        """Yield the run's events from the first, then as they happen, until it has ended."""
        async for page in self._queries.runs.pages(self._run, follow=True):
            for event in page:
                yield decode_event(self.id, event)

    async def logs(
        self, task: str | None = None, *, follow: bool = False
    ) -> AsyncGenerator[LogLine, None]:
        """Yield the lines that the run's attempts, or one task's, have logged.

        With `follow`, go on until the run or the task has ended.
        """
        async with aclosing(
            self._queries.output.logs(self._run.stored_id(), task, follow)
        ) as pages:
            async for page in pages:
                for line in page:
                    yield line

    async def stream(
        self, task: str, *, attempt: int | None = None, after: int = 0
    ) -> AsyncGenerator[Any, None]:
        """Yield what a task gives `ctx.stream`, until it has ended.

        It begins with the latest attempt's first value, or `after` so many values of an `attempt`.
        A `NewAttempt` comes before the values of each later attempt.
        """
        items = self._queries.output.stream(self._run.stored_id(), task, attempt, after)
        async with aclosing(items):
            async for item in items:
                yield item.value if isinstance(item, Streamed) else item

    async def wait(self, timeout: DurationLike | None = None) -> RunState:
        """Return the state once the run has ended, however it did, or raise `WaitTimeoutError`."""
        seconds = None if timeout is None else parse_duration(timeout)
        return await self._queries.runs.wait(self._run, seconds)

    async def result(self, timeout: DurationLike | None = None) -> ResultT:
        """Return the run's output once it has completed, or raise `RunFailedError`.

        If it has not ended within `timeout`, raise `WaitTimeoutError`. A run that restarts gives
        the output of its last successor.
        """
        seconds = None if timeout is None else parse_duration(timeout)
        if driver := self._connection.driver:
            seconds = await driver.work_until_ended(self.id, seconds)
        output = await self._queries.runs.result(self._run, seconds)
        return cast("ResultT", self._read_result(output) if self._read_result else output)

    async def pause(self) -> None:
        """Start no more tasks. Running ones finish and are recorded."""
        await self._commands.runs.pause(self._run, self._actor)

    async def resume(self, *, retry: bool = False) -> None:
        """Go on. With `retry`, tasks that failed at or during the pause get fresh attempts."""
        await self._commands.runs.resume(self._run, self._actor, retry=retry)

    async def signal(
        self, name: str, payload: Any = None, *, key: str | None = None, task: str | None = None
    ) -> None:
        """Give a signal to the task that waits for it, now or later. One `key` counts once.

        If several tasks wait for it, `task` says which one it is for.
        """
        await self._commands.runs.signal(self._run, name, payload, self._actor, key=key, task=task)

    async def cancel(self, *, force: bool = False) -> None:
        """Skip the run's unfinished tasks, interrupt their bodies, and end it.

        If its workflow compensates on a cancel, it ends after that, unless `force` is set.
        """
        await self._commands.runs.cancel(self._run, self._actor, force=force)

    @overload
    async def why(self, task: str, at: Moment = None) -> Why: ...

    @overload
    async def why(self, task: None = None, at: Moment = None) -> WhyRun: ...

    async def why(self, task: str | None = None, at: Moment = None) -> Why | WhyRun:
        """Explain why a task ran, was skipped, failed or waits; or why the run has its status."""
        if task is None:
            return await self._queries.runs.why_run(self._run, at)
        return await self._queries.runs.why_task(self._run, task, at)

    async def diff(self, other: "AsyncRun") -> Diff:
        """Return how another run differs from this one."""
        # The other run may be of another client, and so of another namespace.
        return diff(await unwrap(self).fold(), await unwrap(other).fold())

    async def fork(
        self,
        at: Moment = None,
        *,
        from_task: str | None = None,
        set: Mapping[str, Any] | None = None,
        workflow: WorkflowLike | None = None,
    ) -> "AsyncRun[ResultT]":
        """Start a new run from this one as it stood, for workers to take up.

        Ended tasks are kept, but for `from_task` and all that depends on it. What is still to
        come sees the values in `set`, and follows the definition in `workflow`.
        """
        fork = await self._commands.starts.fork(
            self._run,
            self._actor,
            at=at,
            from_task=from_task,
            values=set,
            workflow=_plan_of(workflow),
        )
        return AsyncRun(self._connection, fork, self._read_result)

    async def retry(
        self,
        *,
        set: Mapping[str, Any] | None = None,
        workflow: WorkflowLike | None = None,
        again: bool = False,
    ) -> "AsyncRun[ResultT]":
        """Fork a failed or cancelled run from what went wrong, keeping its idempotency keys.

        If an equal retry is under way or has completed, that is returned, unless `again` is set.
        """
        retry = await self._commands.retries.retry(
            self._run, self._actor, values=set, workflow=_plan_of(workflow), again=bool(again)
        )
        return AsyncRun(self._connection, retry.run, self._read_result)

    async def migrate(self, to: WorkflowLike | str, *, dry_run: bool = False) -> Migration:
        """Let the unfinished run follow another definition, unless that would change its past."""
        return await self._commands.runs.migrate(
            self._run, plan_or_name(to), self._actor, dry_run=bool(dry_run)
        )

    async def debug(self, task: str, workflow: WorkflowLike, *, pdb: bool = False) -> Any:
        """Call a task's function here, with the arguments that it had, and record nothing.

        A durable function is given its steps' recorded outcomes, and none of those steps runs.
        """
        return await debug_call(await unwrap(self).fold(), task, [workflow], pdb).call()

    @overload
    async def replay(self, workflow: None = None) -> Replay: ...

    @overload
    async def replay(self, workflow: WorkflowLike) -> WhatIf: ...

    async def replay(self, workflow: WorkflowLike | None = None) -> Replay | WhatIf:
        """Check each recorded decision against the rules, or try another definition on the run."""
        if workflow is None:
            return await self._queries.runs.replay(self._run)
        code = assemble_workflow(workflow)
        return await self._queries.runs.what_if(self._run, code.plan, code_check(code))

    async def export(self, file: IO[str]) -> None:
        """Write the run, its children and their definitions as JSON Lines."""
        async for lines in self._queries.audit.export([self._run]):
            file.writelines(f"{line}\n" for line in lines)

    async def verify(self, head: str | None = None) -> Verification:
        """Check the hash chain, every transition, and that the chain ends in `head` if given."""
        return await self._queries.verification.verify(self._run, head)


def plan_or_name(workflow: WorkflowLike | str) -> Plan | str:
    """Return a workflow's plan. A registered name stays as it is."""
    return workflow if isinstance(workflow, str) else assemble_workflow(workflow).plan


def _plan_of(workflow: WorkflowLike | None) -> Plan | None:
    return None if workflow is None else assemble_workflow(workflow).plan
