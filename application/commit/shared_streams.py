"""Decisions on the streams that are not runs, such as the items, an entity or a group."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from ...domain.errors import OldWorkersError, StoreError
from ...domain.ids import is_transient_stream
from ...domain.snapshots import SnapshotStream
from ..session import StoreSession
from .committer import Committer
from .unit_of_work import UnitOfWork

_T = TypeVar("_T")

_FORMAT_RETRY_SECONDS = 5.0


class SharedStreams:
    """Hands a function the up-to-date state of such a stream, from the committer's cache."""

    def __init__(self, session: StoreSession, committer: Committer) -> None:
        self._session = session
        self._committer = committer
        self._next_format_try = 0.0

    async def change(
        self, stream_id: str, decision: Callable[[Any], _T], actor: str, *, forever: bool = False
    ) -> _T:
        """Return what `decision` gives, once the events that it triggered are stored.

        It is called again after a conflict, so it must only decide and read.
        """

        lacks_format = False

        def decide(unit: UnitOfWork) -> _T:
            nonlocal lacks_format
            state = cast("SnapshotStream", unit.begin())
            value = decision(state)
            if state.pending and state.is_snapshot_due:
                lacks_format = state.snapshot_format > max(self._session.format, state.format)
                if not lacks_format:
                    state.take_snapshot()
            return value

        await self._session.open(writing=True)
        # Such a stream is mostly new, so the first try is made without reading it.
        creates = is_transient_stream(stream_id)
        value = await self._committer.submit(
            stream_id, decide, actor, creates=creates, forever=forever
        )
        if lacks_format and time.monotonic() >= self._next_format_try:
            self._next_format_try = time.monotonic() + _FORMAT_RETRY_SECONDS
            with suppress(StoreError):  # The change is stored, and a later one tries again.
                await self.snapshot_if_due(stream_id, actor)
        return value

    async def snapshot_if_due(self, stream_id: str, actor: str) -> bool:
        """Take a snapshot that is due. Return False if a worker of format 1 is in the way."""

        def decide(unit: UnitOfWork) -> None:
            cast("SnapshotStream", unit.begin()).snapshot_if_due()

        try:
            await self._session.require_format(SnapshotStream.snapshot_format)
        except OldWorkersError:
            return False
        await self._committer.submit(stream_id, decide, actor)
        return True

    async def read(
        self, stream_id: str, view: Callable[[Any], _T], actor: str = "", *, forever: bool = False
    ) -> _T:
        """Return what `view` gives. It must leave no event, and return nothing that can change."""
        await self._session.open()
        return await self._committer.submit(
            stream_id, lambda unit: view(unit.begin()), actor, forever=forever
        )

    async def find_confirmed(self, stream_id: str, find: Callable[[], Awaitable[_T]]) -> _T:
        """Return what a plain read finds in a stream, once a commit has shown that to be durable.

        What it finds may be of a commit that no replica has yet, which must not answer a repeat.
        """
        found = await find()
        while found is not None:
            await self.read(stream_id, lambda _: None)
            earlier, found = found, await find()  # A fail-over may have come before the commit.
            if found == earlier:
                break
        return found
