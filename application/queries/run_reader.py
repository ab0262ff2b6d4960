"""Folds stored runs, follows them, and waits for their end."""

import math
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from typing import TypeVar

import anyio

from ...domain.definitions.plan import Plan
from ...domain.errors import StoreUnavailableError, WaitTimeoutError
from ...domain.events import StoredEvent
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_END_EVENT_TYPES, RUN_ENDED
from ...domain.times import format_duration
from ...projections.endings import EndNotice, Output, announced_output
from ...projections.history import History
from ..plans import PlanCache
from ..ports.notifications import RECHECK_SECONDS, Notifications
from ..retrying import RetryDelay, retry_forever
from ..session import StoreSession
from .search import RunSearch
from .streams import StreamQueries

_T = TypeVar("_T")

_SUBSCRIBE_SECONDS = 0.1
# A run with this many tasks is folded while it runs, so that its state is ready when it ends.
_LARGE_RUN_TASKS = 200
_LARGE_RUN_POLL_SECONDS = 0.04


class RunReader:
    """Reads runs by id. Each raises `NotFoundError` for a run that is not in the store."""

    def __init__(
        self,
        session: StoreSession,
        notifications: Notifications,
        streams: StreamQueries,
        search: RunSearch,
        plans: PlanCache,
    ) -> None:
        self._session = session
        self._notifications = notifications
        self._streams = streams
        self._search = search
        self._plans = plans

    async def fold(self, run: str) -> FoldedRun:
        """Return a run as it stands, holding no more than a page of its events."""
        state = FoldedRun(run)
        await self._fold_rest(state)
        if not state.position:
            raise await self._search.missing_run_error(run)
        return state

    async def history(self, run: str) -> History:
        """Return all of a run's events so far."""
        events = [event async for page in self._streams.pages(run) for event in page]
        if not events:
            raise await self._search.missing_run_error(run)
        return History(run, await self._plans.pinned_by(run, events[0]), events)

    async def plan(self, run: str) -> Plan:
        """Return the plan that a run pins."""
        first = await self._streams.event_at(run, 1)
        if first is None:
            return (await self.fold(run)).plan  # It raises the error that says what is wrong.
        return await self._plans.pinned_by(run, first)

    async def follow(self, run: str, after: int = 0) -> AsyncIterator[list[StoredEvent]]:
        """Yield a run's events as they are stored, through any outage, until it has ended."""
        await self._session.open()
        with self._notifications.on_commit(run) as commits:
            while True:
                # The status is read first: a run that had ended by then has no more events.
                summary = await retry_forever(self._search.summary, run)
                async for page in self._streams.pages(run, after, forever=True):
                    yield page
                    after = page[-1].position
                    if page[-1].type in RUN_END_EVENT_TYPES:
                        return
                if summary and summary.status in RUN_ENDED:
                    return
                if not summary and not await self._streams.last(run):
                    return
                await commits.wait(RECHECK_SECONDS)

    async def watch(self, run: str) -> AsyncIterator[FoldedRun]:
        """Yield a run's state after each new page of events. It is the same object each time."""
        state = FoldedRun(run)
        async for page in self.follow(run):
            await self._apply(state, page)
            yield state

    async def poll(self, run: str) -> AsyncGenerator[FoldedRun, None]:
        """Yield a run's state now, and whenever its events or its output may have changed.

        It goes on through any outage, until it has yielded the run as ended.
        """
        state = await self.fold(run)
        with self._notifications.on_commit(run) as changes:
            yield state
            while state.run.status not in RUN_ENDED:
                await changes.wait(RECHECK_SECONDS)
                state = await retry_forever(self._refresh, state)
                yield state

    async def wait(self, run: str, timeout: float | None) -> FoldedRun:
        """Return a run once it has ended, or raise `WaitTimeoutError`. It waits through outages."""
        return await self._wait(run, timeout, self._fold_if_small)

    async def wait_for_output(self, run: str, timeout: float | None) -> FoldedRun | Output:
        """Do the same, but return only the output if the notice of the end says where that is."""
        return await self._wait(run, timeout, self._read_output)

    async def _wait(
        self,
        run: str,
        timeout: float | None,
        read_announced: Callable[[str, EndNotice], Awaitable[_T | None]],
    ) -> FoldedRun | _T:
        await self._session.open()
        deadline = math.inf if timeout is None else anyio.current_time() + timeout
        state = FoldedRun(run)
        delay = RetryDelay()
        interval = RECHECK_SECONDS
        with self._notifications.on_end(run) as ending:
            # A subscription notifies once when it begins. A read before that would be repeated.
            messages = await ending.wait(_SUBSCRIBE_SECONDS)
            while True:
                previous_position = state.position
                notice = EndNotice.parse(max(messages, default=""))
                try:
                    if notice and (ended := await read_announced(run, notice)):
                        return ended
                    state = await self._refresh(state)
                except StoreUnavailableError as outage:
                    if anyio.current_time() >= deadline:
                        raise
                    await delay.wait(outage)
                    continue
                if state.run.status in RUN_ENDED:
                    return state
                remaining = deadline - anyio.current_time()
                if remaining <= 0:
                    waited = format_duration(timeout or 0)
                    raise WaitTimeoutError(f"run {run} is still {state.run.status} after {waited}.")
                is_large = len(state.plan.nodes) >= _LARGE_RUN_TASKS
                if is_large and state.position > previous_position:
                    interval = _LARGE_RUN_POLL_SECONDS
                else:
                    interval = min(interval * 2, RECHECK_SECONDS)
                messages = await ending.wait(min(interval, remaining))

    async def _read_output(self, run: str, notice: EndNotice) -> FoldedRun | Output | None:
        if position := notice.output_position:
            last_two = await self._streams.try_small(run, position, position + 1)
            return announced_output(notice, last_two)
        return await self._fold_if_small(run, notice)

    async def _fold_if_small(self, run: str, notice: EndNotice) -> FoldedRun | None:
        """Return a run whose end has just been announced as small. That takes only one read."""
        if not notice.small_length:
            return None
        events = await self._streams.try_small(run, 1, notice.small_length)
        if not events or events[-1].type not in RUN_END_EVENT_TYPES:
            return None
        state = FoldedRun(run)
        await self._apply(state, events)
        return state

    async def _refresh(self, state: FoldedRun) -> FoldedRun:
        """Return `state` with the new events, or a new state if a fail-over took back its head."""
        if state.position:
            page, has_more = await self._streams.try_page(state.id, state.position - 1)
            if page and page[0].hash == state.head:
                state.apply(page[1:])
                if has_more:
                    await self._fold_rest(state)
                return state
        return await self.fold(state.id)

    async def _fold_rest(self, state: FoldedRun) -> None:
        async for page in self._streams.pages(state.id, state.position):
            await self._apply(state, page)

    async def _apply(self, state: FoldedRun, page: list[StoredEvent]) -> None:
        if not state.position:
            state.follow(await self._plans.pinned_by(state.id, page[0]))
        state.apply(page)
