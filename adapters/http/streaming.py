"""Streamed responses: JSON Lines and server-sent events.

The routes return these responses instead of being FastAPI's generator routes. A generator route
has one media type and has sent its status before its body runs, whereas ours choose the media type
by the Accept header and may first answer with 204 or a problem.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import anyio
from fastapi import Request
from fastapi.responses import StreamingResponse
from fastapi.sse import KEEPALIVE_COMMENT, EventSourceResponse
from starlette.types import Message, Send

from ...application.concurrency import race
from ...domain.errors import WakelineError

Chunks = AsyncGenerator[str | bytes, None]

JSON_LINES = "application/x-ndjson"
EVENT_STREAM = EventSourceResponse.media_type
JSON_LINES_OPENAPI: dict[int | str, dict[str, Any]] = {200: {"content": {JSON_LINES: {}}}}

_SEND_TIMEOUT_SECONDS = 10.0
_KEEP_ALIVE_SECONDS = 15.0


def accepts_event_stream(request: Request) -> bool:
    """Return whether a request asks for server-sent events."""
    return EVENT_STREAM in request.headers.get("accept", "")


async def join_lines(batches: AsyncIterator[list[str]]) -> Chunks:
    """Yield each batch of lines as one chunk."""
    async for lines in batches:
        yield "".join(f"{line}\n" for line in lines)


class _InterruptibleStream(StreamingResponse):
    """A stream that also ends if the client stalls, the server stops or the store fails.

    Starlette itself ends it when the client disconnects.
    """

    def __init__(self, chunks: Chunks, stopping: anyio.Event) -> None:
        # The header tells nginx to pass each chunk on at once.
        super().__init__(chunks, headers={"X-Accel-Buffering": "no"})
        self._chunks = chunks
        self._stopping = stopping
        self._last_send_time = anyio.current_time()

    async def stream_response(self, send: Send) -> None:
        send_body = partial(super().stream_response, partial(self._send_in_time, send))
        # After a failure the last chunk is not sent. uvicorn then closes the connection, so the
        # client sees that the body is incomplete, and no traceback is logged.
        with suppress(TimeoutError, WakelineError):
            # Starlette does not close the generator, which may hold a subscription.
            async with aclosing(self._chunks):
                await race(send_body, *self._background_calls(send))

    def _background_calls(self, send: Send) -> list[Callable[[], Awaitable[object]]]:
        """Return what runs beside the body. The stream ends when one of these returns."""
        # uvicorn's shutdown waits for open responses, and a stream may never end by itself.
        return [self._stopping.wait]

    async def _send_in_time(self, send: Send, message: Message) -> None:
        self._last_send_time = anyio.current_time()
        # Neither Starlette nor uvicorn times out a client that stays connected but stops reading.
        with anyio.fail_after(_SEND_TIMEOUT_SECONDS):
            await send(message)


class JsonLinesStream(_InterruptibleStream):
    """A stream of JSON Lines."""

    media_type = JSON_LINES


class EventStream(_InterruptibleStream, EventSourceResponse):
    """A stream of server-sent events. Each chunk must hold whole events."""

    def _background_calls(self, send: Send) -> list[Callable[[], Awaitable[object]]]:
        return [*super()._background_calls(send), partial(self._keep_alive, send)]

    async def _keep_alive(self, send: Send) -> None:
        """Send a comment whenever the stream is idle. FastAPI does so only for generator routes."""
        comment = {"type": "http.response.body", "body": KEEPALIVE_COMMENT, "more_body": True}
        while True:
            idle_seconds = anyio.current_time() - self._last_send_time
            if idle_seconds >= _KEEP_ALIVE_SECONDS:
                await self._send_in_time(send, comment)
            else:
                await anyio.sleep(_KEEP_ALIVE_SECONDS - idle_seconds)
