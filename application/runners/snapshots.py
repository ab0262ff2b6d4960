"""Gives a first snapshot to a long stream that a release without snapshots wrote."""

from contextlib import suppress

import anyio

from ...domain.errors import HistoryError
from ...domain.ids import SINGLETON_STREAMS
from ...domain.snapshots import MIN_EVENTS_PER_SNAPSHOT
from ..commit.shared_streams import SharedStreams
from ..queries.streams import StreamQueries
from ..retrying import retry_forever

_RETRY_SECONDS = 10


class FirstSnapshots:
    """Otherwise every start would fold such a stream whole, until its next event."""

    def __init__(self, actor: str, shared: SharedStreams, streams: StreamQueries) -> None:
        self._actor = actor
        self._shared = shared
        self._streams = streams

    async def run(self) -> None:
        """Return once none is due. That waits until no worker of format 1 is live."""
        for stream in SINGLETON_STREAMS:
            with suppress(HistoryError):
                while not await retry_forever(self._take, stream):
                    await anyio.sleep(_RETRY_SECONDS)

    async def _take(self, stream: str) -> bool:
        if await self._streams.latest_snapshot(stream):
            return True
        last = await self._streams.last(stream)
        if last is None or last.position < MIN_EVENTS_PER_SNAPSHOT:
            return True
        return await self._shared.snapshot_if_due(stream, self._actor)
