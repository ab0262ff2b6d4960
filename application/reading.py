"""Reads runs: finds them, folds them, follows them and waits for them."""

import asyncio
import math
import re
import sys
from collections.abc import AsyncIterator
from datetime import datetime
from functools import partial
from typing import Any

import anyio

from ..domain.definitions.plan import Plan
from ..domain.errors import (
    ArchivedError,
    InputError,
    NotFoundError,
    StoreUnavailableError,
    WaitTimeoutError,
)
from ..domain.events import StoredEvent
from ..domain.ids import RUN_ID_LENGTH
from ..domain.items.schema import ITEM_ID, ITEMS
from ..domain.runs.state import FoldedRun, pinned_digest
from ..domain.statuses import RUN_ENDED, RUN_ENDINGS, RunStatus, parse_status
from ..domain.times import format_duration, format_time
from ..domain.values import escape_surrogates
from ..domain.wording import listing, quote
from ..projections.history import History
from ..projections.run_state import RunSummary
from .plans import PlanCache
from .ports.store import Store
from .retrying import COMMAND_RETRY_SECONDS, RetryDelay, retry_for, retry_forever

_PREFIX = re.compile(rf"[0-9a-f]{{1,{RUN_ID_LENGTH}}}")
_FIRST_PAGE, _LARGEST_PAGE = 25, 1000
_TURNS_TO_SEND = 2
_SUBSCRIBING = 0.1
_LARGE_RUN, _CLOSE_BEHIND = 200, 0.04
RECHECK = 2.0
"""The seconds after which a waiter looks for itself, in case a hint was lost."""


class Reader:
    """The read side. Nothing here stores anything."""

    def __init__(self, store: Store, plans: PlanCache) -> None:
        self._store = store
        self._plans = plans

    async def resolve(self, reference: str) -> str:
        """Return the id that a whole id, a unique prefix or `last` stands for."""
        text = reference.strip().lower()
        if text == ITEMS or ITEM_ID.fullmatch(text.upper()):
            raise InputError(
                f'{text.upper() if "-" in text else text} is no run. Use "exec" or "history".'
            )
        if text == "last":
            return await self._last()
        if not _PREFIX.fullmatch(text):
            raise NotFoundError(
                f'{quote(reference)} names no run. Give an id, the start of one, or "last".'
            )
        found = await retry_for(COMMAND_RETRY_SECONDS, partial(self._store.index.matching, text, 5))
        if len(found) > 1:
            raise InputError(f"{text} begins several ids: {listing(found, 4)}. Give more of it.")
        if not found and not (len(text) == RUN_ID_LENGTH and await self._exists(text)):
            raise await self._absence(text)
        return found[0] if found else text

    async def newest(
        self,
        workflow: str | None = None,
        status: str | None = None,
        limit: int | None = None,
        created_before: datetime | None = None,
    ) -> AsyncIterator[RunSummary]:
        """Yield the rows of the runs that match, newest first."""
        if limit is not None and (type(limit) is not int or limit < 0):
            raise InputError(f"a limit is a whole number of runs, not {quote(limit)}.")
        if not isinstance(workflow, str | None):
            raise InputError(f"runs are listed by a workflow's name, not by {quote(workflow)}.")
        statuses = [parse_status(status)] if status else list(RunStatus)
        workflow = workflow and escape_surrogates(workflow)
        cursor = f"{format_time(created_before)}g" if created_before else ""
        size, left = _FIRST_PAGE, sys.maxsize if limit is None else limit
        while left:
            page = partial(self._store.index.page, workflow, statuses, cursor, min(size, left))
            rows, cursor = await retry_for(COMMAND_RETRY_SECONDS, page)
            for row in rows:
                yield row
            size, left = min(size * 4, _LARGEST_PAGE), left - len(rows) if cursor else 0

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row."""
        return await retry_for(COMMAND_RETRY_SECONDS, partial(self._store.index.summary, run))

    async def _last(self) -> str:
        async for summary in self.newest():
            if not summary.parent:
                return summary.id
        raise NotFoundError('there are no runs yet. Start one with "wakeline run FILE".')

    async def _exists(self, run: str) -> bool:
        """Ask the stream itself, since the index may be awaiting a rebuild."""
        async for _ in self.pages(run):
            return True
        return False

    async def pages(
        self, run: str, after: int = 0, patient: bool = False
    ) -> AsyncIterator[list[StoredEvent]]:
        """Yield a run's events after a position, carrying on over a lost connection."""
        retry: Any = retry_forever if patient else partial(retry_for, COMMAND_RETRY_SECONDS)
        page, more = await retry(partial(self._store.events.read, run, after))
        while more:
            # The store fetches the next page while the caller works on this one.
            coming = asyncio.ensure_future(
                retry(partial(self._store.events.read, run, page[-1].position))
            )
            try:
                for _ in range(_TURNS_TO_SEND):
                    await asyncio.sleep(0)
                yield page
                page, more = await coming
            finally:
                coming.cancel()
        if page:
            yield page

    async def fold(self, run: str) -> FoldedRun:
        """Return a run as it stands."""
        fold = await self._fold_on(FoldedRun(run))
        if not fold.position:
            raise await self._absence(run)
        return fold

    async def history(self, run: str) -> History:
        """Return all of a run's events so far."""
        events = [event async for page in self.pages(run) for event in page]
        if not events:
            raise await self._absence(run)
        return History(run, await self.plan(run, events[0]), events)

    async def plan(self, run: str, first: StoredEvent) -> Plan:
        """Return the plan that a run's first event pins."""
        partition, digest = self._store.partition_of(run), pinned_digest(first)
        return await retry_for(COMMAND_RETRY_SECONDS, partial(self._plans.get, partition, digest))

    async def _absence(self, run: str) -> NotFoundError:
        if tombstone := await retry_for(
            COMMAND_RETRY_SECONDS, partial(self._store.maintenance.tombstone, run)
        ):
            where = f"{tombstone.file}:{run}"
            return ArchivedError(f'run {run} is archived. Read it with "wakeline show {where}".')
        return NotFoundError(f'no run has the id {run}. "wakeline runs" lists them.')

    async def _fold_on(self, fold: FoldedRun) -> FoldedRun:
        async for page in self.pages(fold.id, fold.position):
            await self.extend(fold, page)
        return fold

    async def extend(self, fold: FoldedRun, page: list[StoredEvent]) -> None:
        """Fold a page in, fetching the run's plan if the page is its first."""
        if not fold.position:
            fold.plan = await self.plan(fold.id, page[0])
        fold.apply(page)

    async def follow(self, run: str, after: int = 0) -> AsyncIterator[list[StoredEvent]]:
        """Yield a run's events as they are stored, through any outage, until it has ended."""
        with self._store.notifications.on_commit(run) as bell:
            while True:
                # The status comes first: a run that had ended by then has no more events.
                summary = await retry_forever(partial(self._store.index.summary, run))
                async for page in self.pages(run, after, patient=True):
                    yield page
                    after = page[-1].position
                    if page[-1].type in RUN_ENDINGS:
                        return
                if summary.status in RUN_ENDED if summary else not await self._exists(run):
                    return
                await bell.wait(RECHECK)

    async def wait(self, run: str, timeout: float | None) -> FoldedRun:
        """Return a run once it has ended, riding out outages until the timeout."""
        deadline = anyio.current_time() + (math.inf if timeout is None else timeout)
        fold, backoff, pause = FoldedRun(run), RetryDelay(), RECHECK
        with self._store.notifications.on_end(run) as bell:
            # The bell rings once it is listening, and a look before that would have to be repeated.
            await bell.wait(_SUBSCRIBING)
            while True:
                position = fold.position
                try:
                    fold = await self._catch_up(fold)
                except StoreUnavailableError as outage:
                    if anyio.current_time() >= deadline:
                        raise
                    await backoff.wait(outage)
                    continue
                if fold.run.status in RUN_ENDED:
                    return fold
                if (left := deadline - anyio.current_time()) <= 0:
                    after = format_duration(timeout or 0)
                    raise WaitTimeoutError(f"run {run} is still {fold.run.status} after {after}.")
                # A large run is folded as it goes, so that its state is ready when it ends.
                if len(fold.plan.nodes) >= _LARGE_RUN:
                    pause = _CLOSE_BEHIND if fold.position > position else min(pause * 2, RECHECK)
                await bell.wait(min(pause, left))

    async def _catch_up(self, fold: FoldedRun) -> FoldedRun:
        """Return the fold with what is new, or a new one if a fail-over took back its head."""
        if fold.position:
            page, more = await self._store.events.read(fold.id, fold.position - 1)
            if page and page[0].hash == fold.head:
                fold.apply(page[1:])
                return await self._fold_on(fold) if more else fold
        return await self.fold(fold.id)
