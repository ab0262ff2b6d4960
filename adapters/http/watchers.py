"""Follows runs for the clients that watch them as server-sent events.

FastAPI would encode every event again for each client. Here a run is read and encoded once,
however many clients watch it.
"""

from collections import deque
from collections.abc import AsyncGenerator, Iterable
from itertools import islice

import anyio
from anyio.abc import TaskGroup
from fastapi.sse import format_sse_event

from ...application.logs import logger
from ...application.queries.run_ref import RunRef
from ...application.queries.runs import RunQueries
from ...application.queries.streams import StreamQueries
from ...domain.errors import WakelineError
from ...domain.events import StoredEvent, event_line

_MAX_BUFFERED_EVENTS = 8192
_MAX_BUFFERED_BYTES = 4 * 1024 * 1024
# A new buffer starts at most this far behind the head. Older events are read from the store.
_MAX_PRELOADED_EVENTS = _MAX_BUFFERED_EVENTS // 4
# After a page of this many events, more are probably waiting.
_FULL_PAGE_EVENTS = 256
_BATCH_SECONDS_PER_WATCHER = 0.02
_MAX_BATCH_SECONDS = 0.5


class _EventBuffer:
    """The latest events of one run, encoded. `head` is the position of the last."""

    def __init__(self, head: int) -> None:
        self.head = head
        self._frames: deque[bytes] = deque()
        self._size = 0
        self._cached_range = (head, head)
        self._cached_chunk = b""

    def covers(self, after: int) -> bool:
        """Return whether no event after this position has been evicted."""
        return self.head - after <= len(self._frames)

    def chunk_after(self, after: int) -> bytes:
        """Return the events after a position that the buffer covers."""
        # Most watchers are at the same position, so they share one joined chunk.
        if self._cached_range != (after, self.head):
            newest_first = list(islice(reversed(self._frames), self.head - after))
            self._cached_chunk = b"".join(reversed(newest_first))
            self._cached_range = (after, self.head)
        return self._cached_chunk

    def extend(self, frames: list[bytes], head: int) -> None:
        """Add the next events, and evict the oldest if there are too many."""
        self._frames += frames
        self._size += sum(map(len, frames))
        self.head = head
        while len(self._frames) > _MAX_BUFFERED_EVENTS or self._size > _MAX_BUFFERED_BYTES:
            self._size -= len(self._frames.popleft())


class _WatchedRun:
    """A run that has watchers, and the task that reads its new events into a buffer."""

    def __init__(self, run: RunRef, after: int) -> None:
        self._run = run
        self._reading = anyio.CancelScope()
        self.buffer = _EventBuffer(after)
        self.watchers = 0
        self.changed = anyio.Event()
        self.is_finished = False

    async def read(self, runs: RunQueries) -> None:
        """Fill the buffer until the run ends, reading fails or `stop_reading` is called."""
        try:
            with self._reading:
                await self._fill_buffer(runs)
        except WakelineError:
            pass  # The streams end, and a client that reconnects gets the error as a problem.
        except Exception:
            # This task is in the server's task group, so raising would stop the whole server.
            logger().exception("cannot follow a run", run=self._run.id)
        finally:
            self.is_finished = True
            self.changed.set()

    def stop_reading(self) -> None:
        self._reading.cancel()

    async def _fill_buffer(self, runs: RunQueries) -> None:
        async for page in runs.pages(self._run, follow=True, after=self.buffer.head):
            self.buffer.extend(_encode(self._run, page), head=page[-1].position)
            self.changed.set()
            self.changed = anyio.Event()  # An event cannot be cleared.
            if len(page) < _FULL_PAGE_EVENTS:
                # Let events collect. Each batch costs a send per watcher, so wait longer for more.
                delay = _BATCH_SECONDS_PER_WATCHER * self.watchers
                await anyio.sleep(min(delay, _MAX_BATCH_SECONDS))


class RunWatchers:
    """The runs that one server's clients are watching. `tasks` must outlive every watcher."""

    def __init__(self, runs: RunQueries, streams: StreamQueries, tasks: TaskGroup) -> None:
        self._runs = runs
        self._streams = streams
        self._tasks = tasks
        self._watched: dict[str, _WatchedRun] = {}

    async def watch(self, run: RunRef, after: int, head: int) -> AsyncGenerator[bytes, None]:
        """Yield a run's events after a position, until it has ended. `head` is its position now."""
        watched = self._add_watcher(run, after, head)
        buffer = watched.buffer
        try:
            while True:
                if not buffer.covers(after):
                    page, _ = await self._streams.page(run.id, after)
                    if not page:  # The run has been archived meanwhile.
                        return
                    after = page[-1].position
                    yield b"".join(_encode(run, page))
                elif after < buffer.head:
                    chunk = buffer.chunk_after(after)
                    after = buffer.head  # The head may move while the chunk is being sent.
                    yield chunk
                elif watched.is_finished:
                    return
                else:
                    await watched.changed.wait()
        finally:
            self._remove_watcher(run)

    def _add_watcher(self, run: RunRef, after: int, head: int) -> _WatchedRun:
        watched = self._watched.get(run.id)
        if watched is None:
            start = max(after, head - _MAX_PRELOADED_EVENTS)
            watched = _WatchedRun(run, after=min(start, head))
            self._tasks.start_soon(watched.read, self._runs)
            self._watched[run.id] = watched
        watched.watchers += 1
        return watched

    def _remove_watcher(self, run: RunRef) -> None:
        watched = self._watched[run.id]
        watched.watchers -= 1
        if not watched.watchers:
            watched.stop_reading()
            del self._watched[run.id]


def _encode(run: RunRef, events: Iterable[StoredEvent]) -> list[bytes]:
    # Clients that read line by line expect `id:` first, and FastAPI would put it after `data:`.
    return [
        b"id: %d\n" % event.position + format_sse_event(data_str=event_line(run.id, event))
        for event in events
    ]
