"""The views of one run: its state at any moment, its events, why, diff and replay."""

from collections.abc import AsyncIterator
from contextlib import suppress

import anyio

from ...domain.definitions.plan import Plan
from ...domain.errors import NotFoundError, StoreError
from ...domain.events import Event, StoredEvent, decode_event
from ...domain.groups.group import FoldedGroup
from ...domain.ids import split_keyed_reference
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_ENDED, RUN_RETRYABLE
from ...domain.values import Json, JsonObject
from ...projections.diagram import mermaid
from ...projections.diff import Diff, diff
from ...projections.endings import Output
from ...projections.history import History, Moment
from ...projections.replay.replay import Replay, replay
from ...projections.replay.what_if import CheckCode, WhatIf, what_if
from ...projections.run_state import RunState, result_in, state_of
from ...projections.task_detail import TaskDetail, detail_of
from ...projections.waiting import Waiting, waiting_in
from ...projections.why.missing_worker import MissingWorker
from ...projections.why.run import WhyRun, explain_run
from ...projections.why.task import Why, explain_task
from ..commit.shared_streams import SharedStreams
from ..history.successors import Successors
from ..logs import logger
from ..plans import PlanCache
from ..ports.exports import ExportFiles
from ..session import StoreSession
from .output import OutputQueries
from .retries import RetryQueries
from .run_reader import RunReader
from .run_ref import RunRef
from .search import RunSearch
from .staffing import Staffing
from .streams import StreamQueries


class RunQueries:
    """Answers questions about a run. A run in an export is read with no store at all."""

    def __init__(
        self,
        session: StoreSession,
        staffing: Staffing,
        files: ExportFiles,
        streams: StreamQueries,
        search: RunSearch,
        reader: RunReader,
        retries: RetryQueries,
        output: OutputQueries,
        plans: PlanCache,
        shared: SharedStreams,
        successors: Successors,
    ) -> None:
        self._successors = successors
        self._shared = shared
        self._session = session
        self._staffing = staffing
        self._files = files
        self._streams = streams
        self._search = search
        self._reader = reader
        self._retries = retries
        self._output = output
        self._plans = plans

    async def find(self, reference: str) -> RunRef:
        """Return the run that an id, a prefix, `last`, `WORKFLOW/KEY` or `FILE[:RUN]` names."""
        location = self._files.locate(reference)
        if location is None:
            return await self.find_stored(reference)
        path, run = location
        export = self._files.open(path)
        history = export.history(run)
        if export.is_unchecked:
            logger().warning("this export's hashes were not checked", cure="set WAKELINE_AUDIT_KEY")
        return RunRef(history.run, export, history)

    async def find_stored(self, reference: str) -> RunRef:
        """Do the same, but never open a file."""
        if keyed := split_keyed_reference(reference):
            return await self.find_by_key(*keyed)
        return RunRef(await self._search.resolve(reference))

    async def find_by_key(self, workflow: str, key: str) -> RunRef:
        """Return the run that has a start key or, if that has been retried, its latest retry."""
        return RunRef(await self._retries.by_key(workflow, key), is_by_key=True)

    async def history(self, run: RunRef, at: Moment = None) -> History:
        """Return a run's plan and its events, up to a position or a time."""
        history = run.exported_history or await self._reader.history(run.id)
        return history.until(at)

    async def fold(self, run: RunRef, at: Moment = None) -> FoldedRun:
        """Return a run's folded events, up to a position or a time."""
        if run.is_stored and at is None:
            return await self._reader.fold(run.id)
        return (await self.history(run, at)).state

    async def state(self, run: RunRef, at: Moment = None) -> RunState:
        """Return where a run stands."""
        state = state_of(await self.fold(run, at))
        if run.is_stored and at is None:
            # Neither is worth failing for, as when the database is away.
            with suppress(StoreError):
                await self._output.add_progress(state)
                if state.status in RUN_RETRYABLE:
                    state.retried_as = await self._retries.latest(run.id)
        return state

    async def wait(self, run: RunRef, timeout: float | None) -> RunState:
        """Return a run's state once it has ended, or raise `WaitTimeoutError`."""
        if run.exported_history and run.exported_history.state.run.status in RUN_ENDED:
            return state_of(run.exported_history.state)
        return state_of(await self._reader.wait(run.stored_id(), timeout))

    async def latest(self, run: RunRef) -> RunRef:
        """Return the last run that a run has led to by restarts, or else that run itself."""
        return RunRef(await self._successors.latest(run.id)) if run.is_stored else run

    async def result(self, run: RunRef, timeout: float | None) -> Json:
        """Return the output of a run, or of its last successor, or raise `RunFailedError`."""
        if not run.is_stored:
            return result_in(await self.wait(run, timeout))
        deadline = None if timeout is None else anyio.current_time() + timeout
        while True:
            try:
                ended = await self._reader.wait_for_output(run.id, timeout)
                if isinstance(ended, Output):
                    return ended.value
                if not ended.run.successor_id:
                    return result_in(state_of(ended))
            except NotFoundError:
                if not await self._successors.unfinished(run.id):
                    raise
            run = await self.latest(run)
            if deadline is not None:
                timeout = max(deadline - anyio.current_time(), 0)

    async def task(self, run: RunRef, name: str, at: Moment = None) -> TaskDetail:
        """Return a task's context, arguments and attempts."""
        return detail_of(await self.history(run, at), name)

    async def events(self, run: RunRef) -> list[Event]:
        """Return a run's events so far, decoded."""
        return [decode_event(run.id, event) for event in (await self.history(run)).events]

    async def pages(
        self, run: RunRef, follow: bool = False, after: int = 0
    ) -> AsyncIterator[list[StoredEvent]]:
        """Yield a run's events after a position. With `follow`, go on until it has ended."""
        if run.exported_history:
            yield run.exported_history.events[after:]
            return
        read = self._reader.follow if follow else self._streams.pages
        async for page in read(run.id, after):
            yield page

    def watch(self, run: RunRef) -> AsyncIterator[FoldedRun]:
        """Yield a stored run's folded events whenever it moves, until it has ended."""
        return self._reader.watch(run.stored_id())

    async def definition(self, run: RunRef, at: Moment = None) -> JsonObject:
        """Return the definition that a run follows, as a workflow file would hold it."""
        return (await self.fold(run, at)).plan.document

    async def waiting(self, run: RunRef) -> list[Waiting]:
        """Return a run's tasks that wait for a signal."""
        return waiting_in(await self.fold(run))

    async def diagram(self, run: RunRef, at: Moment = None) -> str:
        """Return a run's graph in Mermaid, with the status of each task."""
        state = await self.fold(run, at)
        return mermaid(state.plan, state.statuses())

    async def why_run(self, run: RunRef, at: Moment = None) -> WhyRun:
        """Explain why a run has its status, and where its time went."""
        history = await self.history(run, at)
        group = history.state.run.blocked_at and history.state.run.group
        if group and at is None and not run.exported_history:
            holders = await self._shared.read(group, _holders_of)
            return explain_run(history, holders=[one for one in holders if one != run.id])
        if at is not None or not _needs_workers(run, history.state):
            return explain_run(history)
        return explain_run(history, await self._missing_worker(history.state), self._session.now())

    async def why_task(self, run: RunRef, task: str, at: Moment = None) -> Why:
        """Explain why a task ran, was skipped, failed or still waits."""
        state = await self.fold(run, at)
        if at is not None or not _needs_workers(run, state):
            return explain_task(state, task)
        return explain_task(state, task, await self._missing_worker(state))

    async def lacks_worker(self, run: RunRef) -> bool:
        """Return whether a run has work that no live worker could take."""
        state = await self.fold(run)
        return _needs_workers(run, state) and await self._missing_worker(state) is not None

    async def diff(self, first: RunRef, second: RunRef) -> Diff:
        """Return how the second run differs from the first."""
        return diff(await self.fold(first), await self.fold(second))

    async def replay(self, run: RunRef) -> Replay:
        """Check that each recorded decision is the one that the rules give."""
        return replay(await self.history(run))

    async def what_if(
        self, run: RunRef, workflow: Plan | str, check_code: CheckCode | None = None
    ) -> WhatIf:
        """Return how a run would have gone under another definition, and with its code."""
        history = await self.history(run)
        divergence = await check_code(history.state) if check_code else None
        return what_if(history, await self._plans.resolve(workflow), divergence)

    async def _missing_worker(self, state: FoldedRun) -> MissingWorker | None:
        # A worker that works on one run also works on that run's descendants.
        runs = {None, *await self._with_ancestors(state)}
        workers = [worker for worker in await self._staffing.workers() if worker.info.run in runs]
        for queue in sorted(state.queues_with_work()):
            tasks = {state.code_name(name) for name in state.readiness.enqueued[queue]}
            if missing := await self._staffing.missing(workers, state.plan, queue, tasks):
                return missing
        return await self._staffing.missing(workers, state.plan, queue=None, tasks=())

    async def _with_ancestors(self, state: FoldedRun) -> set[str]:
        lineage = {state.id}
        parent = state.run.parent_id
        while parent and (summary := await self._search.summary(parent)):
            lineage.add(parent)
            parent = summary.parent
        return lineage


def _needs_workers(run: RunRef, state: FoldedRun) -> bool:
    return run.is_stored and state.run.status not in RUN_ENDED


def _holders_of(group: FoldedGroup) -> list[str]:
    return [member.id for member in group.holders()]
