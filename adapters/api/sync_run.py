"""A handle on one run, for sync callers."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Mapping
from typing import IO, Any, Generic, NamedTuple, TypeVar, cast, overload

from ...application.code.facades import unwrap
from ...application.queries.run_ref import RunRef
from ...domain.events import Event
from ...domain.runs.state import FoldedRun
from ...domain.times import DurationLike
from ...projections.audit.verification import Verification
from ...projections.diff import Diff, diff
from ...projections.history import Moment
from ...projections.migration import Migration
from ...projections.output import LogLine
from ...projections.replay.replay import Replay
from ...projections.replay.what_if import WhatIf
from ...projections.run_state import RunState
from ...projections.task_detail import TaskDetail
from ...projections.why.run import WhyRun
from ...projections.why.task import Why
from ..debugging import debug_call
from ..workflows.workflow import WorkflowLike
from .async_run import AsyncRun, ReadResult, ResultT
from .portal import Portal

_T = TypeVar("_T")


class _ConnectedRun(NamedTuple):
    portal: Portal
    run: RunRef

    def fold(self) -> FoldedRun:
        return self.portal.call(lambda connection: connection.services.queries.runs.fold(self.run))


class Run(Generic[ResultT]):
    """One run. Each call sees it as it is then, or `at` a position or a time."""

    def __init__(self, portal: Portal, run: RunRef, read_result: ReadResult | None = None) -> None:
        self._read_result = read_result
        self._portal = portal
        self._run = run
        self.__wakeline__ = _ConnectedRun(portal, run)
        self.id = run.id

    def __repr__(self) -> str:
        return f"Run({self.id!r})"

    def _call(self, function: Callable[[AsyncRun], Awaitable[_T]]) -> _T:
        # The async twin is made anew each time, since a forked process has another connection.
        return self._portal.call(lambda connection: function(AsyncRun(connection, self._run)))

    def _iterate(
        self, function: Callable[[AsyncRun], AsyncGenerator[_T, None]]
    ) -> Generator[_T, None, None]:
        return self._portal.iterate(lambda connection: function(AsyncRun(connection, self._run)))

    def state(self, at: Moment = None) -> RunState:
        """Return where the run stands."""
        return self._call(lambda run: run.state(at))

    def task(self, name: str, at: Moment = None) -> TaskDetail:
        """Return a task's context and arguments, who wrote each key, and each attempt."""
        return self._call(lambda run: run.task(name, at))

    def history(self) -> list[Event]:
        """Return the run's events so far."""
        return self._call(AsyncRun.history)

    def follow(self) -> Generator[Event, None, None]:
        """Yield the run's events from the first, then as they happen, until it has ended."""
        return self._iterate(AsyncRun.follow)

    def logs(
        self, task: str | None = None, *, follow: bool = False
    ) -> Generator[LogLine, None, None]:
        """Yield the lines that the run's attempts, or one task's, have logged.

        With `follow`, go on until the run or the task has ended.
        """
        return self._iterate(lambda run: run.logs(task, follow=follow))

    def stream(
        self, task: str, *, attempt: int | None = None, after: int = 0
    ) -> Generator[Any, None, None]:
        """Yield what a task gives `ctx.stream`, until it has ended.

        It begins with the latest attempt's first value, or `after` so many values of an `attempt`.
        A `NewAttempt` comes before the values of each later attempt.
        """
        return self._iterate(lambda run: run.stream(task, attempt=attempt, after=after))

    def wait(self, timeout: DurationLike | None = None) -> RunState:
        """Return the state once the run has ended, however it did, or raise `WaitTimeoutError`."""
        return self._call(lambda run: run.wait(timeout))

    def result(self, timeout: DurationLike | None = None) -> ResultT:
        """Return the run's output once it has completed, or raise `RunFailedError`.

        If it has not ended within `timeout`, raise `WaitTimeoutError`. A run that restarts gives
        the output of its last successor.
        """
        output = self._call(lambda run: run.result(timeout))
        return cast("ResultT", self._read_result(output) if self._read_result else output)

    def pause(self) -> None:
        """Start no more tasks. Running ones finish and are recorded."""
        self._call(AsyncRun.pause)

    def resume(self, *, retry: bool = False) -> None:
        """Go on. With `retry`, tasks that failed at or during the pause get fresh attempts."""
        self._call(lambda run: run.resume(retry=retry))

    def signal(
        self, name: str, payload: Any = None, *, key: str | None = None, task: str | None = None
    ) -> None:
        """Give a signal to the task that waits for it, now or later. One `key` counts once.

        If several tasks wait for it, `task` says which one it is for.
        """
        self._call(lambda run: run.signal(name, payload, key=key, task=task))

    def cancel(self, *, force: bool = False) -> None:
        """Skip the run's unfinished tasks, interrupt their bodies, and end it.

        If its workflow compensates on a cancel, it ends after that, unless `force` is set.
        """
        self._call(lambda run: run.cancel(force=force))

    @overload
    def why(self, task: str, at: Moment = None) -> Why: ...

    @overload
    def why(self, task: None = None, at: Moment = None) -> WhyRun: ...

    def why(self, task: str | None = None, at: Moment = None) -> Why | WhyRun:
        """Explain why a task ran, was skipped, failed or waits; or why the run has its status."""
        return cast("Why | WhyRun", self._call(lambda run: run.why(task, at)))

    def diff(self, other: "Run") -> Diff:
        """Return how another run differs from this one."""
        return diff(unwrap(self).fold(), unwrap(other).fold())

    def fork(
        self,
        at: Moment = None,
        *,
        from_task: str | None = None,
        set: Mapping[str, Any] | None = None,
        workflow: WorkflowLike | None = None,
    ) -> "Run[ResultT]":
        """Start a new run from this one as it stood, for workers to take up.

        Ended tasks are kept, but for `from_task` and all that depends on it. What is still to
        come sees the values in `set`, and follows the definition in `workflow`.
        """
        fork = self._call(lambda run: run.fork(at, from_task=from_task, set=set, workflow=workflow))
        return Run(self._portal, RunRef(fork.id), self._read_result)

    def retry(
        self,
        *,
        set: Mapping[str, Any] | None = None,
        workflow: WorkflowLike | None = None,
        again: bool = False,
    ) -> "Run[ResultT]":
        """Fork a failed or cancelled run from what went wrong, keeping its idempotency keys.

        If an equal retry is under way or has completed, that is returned, unless `again` is set.
        """
        retry = self._call(lambda run: run.retry(set=set, workflow=workflow, again=again))
        return Run(self._portal, RunRef(retry.id), self._read_result)

    def migrate(self, to: WorkflowLike | str, *, dry_run: bool = False) -> Migration:
        """Let the unfinished run follow another definition, unless that would change its past."""
        return self._call(lambda run: run.migrate(to, dry_run=dry_run))

    def debug(self, task: str, workflow: WorkflowLike, *, pdb: bool = False) -> Any:
        """Call a task's function here, with the arguments that it had, and record nothing.

        A durable function is given its steps' recorded outcomes, and none of those steps runs.
        """
        return debug_call(unwrap(self).fold(), task, [workflow], pdb).call_here()

    @overload
    def replay(self, workflow: None = None) -> Replay: ...

    @overload
    def replay(self, workflow: WorkflowLike) -> WhatIf: ...

    def replay(self, workflow: WorkflowLike | None = None) -> Replay | WhatIf:
        """Check each recorded decision against the rules, or try another definition on the run."""
        return cast("Replay | WhatIf", self._call(lambda run: run.replay(workflow)))

    def export(self, file: IO[str]) -> None:
        """Write the run, its children and their definitions as JSON Lines."""
        self._call(lambda run: run.export(file))

    def verify(self, head: str | None = None) -> Verification:
        """Check the hash chain, every transition, and that the chain ends in `head` if given."""
        return self._call(lambda run: run.verify(head))
