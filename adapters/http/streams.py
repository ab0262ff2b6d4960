"""Responses that go on: server-sent events and JSON Lines."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing, suppress
from itertools import islice

import anyio
from fastapi import Response
from starlette.types import Receive, Scope, Send

from ...application.engine import Engine
from ...domain.errors import WakelineError
from ...domain.events import StoredEvent, event_line

Parts = AsyncGenerator[str | bytes, None]
EVENT_STREAM = "text/event-stream"
JSON_LINES = "application/x-ndjson"
KEEP_ALIVE = ": still here\n\n"
QUIET_LIMIT = 15.0

_SEND_PATIENCE = 10.0
_A_FULL_PAGE = 256
_PAUSE_A_WATCHER, _LONGEST_PAUSE = 0.02, 0.5
_WINDOW_EVENTS, _WINDOW_BYTES = 8192, 4 * 1024 * 1024


class _Window:
    """The latest events of one run, read once for all who are watching it."""

    def __init__(self, engine: Engine, run: str, head: int) -> None:
        self.head, self.watchers = head, 0
        self._texts: deque[bytes] = deque()
        self._size = 0
        self._joined = (head, head, b"")
        self.moved = asyncio.Event()
        self.reading = asyncio.ensure_future(self._read(engine, run))

    def since(self, position: int) -> bytes | None:
        """Return the events after a position, or None if the window does not reach back so far."""
        if (missing := self.head - position) <= 0:
            return b""
        if missing > len(self._texts):
            return None
        if self._joined[:2] != (position, self.head):  # Most watchers ask for the same.
            texts = list(islice(reversed(self._texts), missing))
            self._joined = (position, self.head, b"".join(reversed(texts)))
        return self._joined[2]

    async def _read(self, engine: Engine, run: str) -> None:
        try:
            with suppress(WakelineError):
                async for page in engine.reader.follow(run, self.head):
                    self._add(run, page)
                    self.moved.set()
                    self.moved = asyncio.Event()
                    if len(page) >= _A_FULL_PAGE:  # More is waiting.
                        continue
                    # A busy run is sent in batches, and the more so the more are watching.
                    await asyncio.sleep(min(_PAUSE_A_WATCHER * self.watchers, _LONGEST_PAUSE))
        finally:
            self.moved.set()

    def _add(self, run: str, page: list[StoredEvent]) -> None:
        texts = _frames(run, page)
        self._texts += texts
        self._size += sum(map(len, texts))
        self.head = page[-1].position
        while len(self._texts) > _WINDOW_EVENTS or self._size > _WINDOW_BYTES:
            self._size -= len(self._texts.popleft())


def _frames(run: str, events: Iterable[StoredEvent]) -> list[bytes]:
    return [
        f"id: {event.position}\ndata: {event_line(run, event)}\n\n".encode() for event in events
    ]


class Streams:
    """The open streams of one server."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._windows: dict[str, _Window] = {}
        self.closing = asyncio.Event()

    async def of_run(self, run: str, after: int, head: int) -> Parts:
        """Yield a run's events after a position, as server-sent events, until it has ended."""
        start = min(max(after, head - _WINDOW_EVENTS // 4), head)
        window = self._windows.get(run) or _Window(self._engine, run, start)
        self._windows[run] = window
        window.watchers += 1
        try:
            while True:
                text = window.since(after)
                if text is None:
                    page, _ = await self._engine.store.events.read(run, after)
                    if not page:
                        return
                    text, after = b"".join(_frames(run, page)), page[-1].position
                elif text:
                    after = window.head
                elif window.reading.done():
                    return
                else:
                    with anyio.move_on_after(QUIET_LIMIT):
                        await window.moved.wait()
                        continue
                yield text or KEEP_ALIVE
        finally:
            window.watchers -= 1
            if not window.watchers:
                self._windows.pop(run).reading.cancel()

    def respond(self, parts: Parts, media_type: str) -> Response:
        """Return a response that sends the parts as they come."""
        return _Streaming(parts, media_type, self.closing)


class _Streaming(Response):
    """It ends when the client has gone, when it stops reading, or when the server is stopping."""

    def __init__(self, parts: Parts, media_type: str, closing: asyncio.Event) -> None:
        super().__init__(media_type=media_type, headers={"X-Accel-Buffering": "no"})
        del self.headers["content-length"]
        self._parts = parts
        self._closing = closing

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def gone() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        sending = asyncio.ensure_future(self._send(send))
        waits = [
            sending,
            asyncio.ensure_future(gone()),
            asyncio.ensure_future(self._closing.wait()),
        ]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
            await asyncio.wait(waits)
        # Left unfinished, the connection is closed, and the client knows that it is not whole.
        if not sending.cancelled() and sending.result():
            await send({"type": "http.response.body"})

    async def _send(self, send: Send) -> bool:
        with suppress(TimeoutError, WakelineError):
            async with aclosing(self._parts) as parts:
                async for part in parts:
                    async with asyncio.timeout(_SEND_PATIENCE):
                        body = part if isinstance(part, bytes) else part.encode()
                        await send({"type": "http.response.body", "body": body, "more_body": True})
            return True
        return False
