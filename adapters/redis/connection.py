"""One connection to one server, on top of redis-py's connection classes."""

import asyncio
from collections.abc import Sequence, Sized
from typing import Any, Self

import anyio
import hiredis
from redis import exceptions
from redis.asyncio import Connection, SSLConnection, UnixDomainSocketConnection

from .errors import translate_error
from .urls import Address

Command = tuple[str | bytes | int, ...]
"""A Redis command's name, followed by its arguments."""

_REPLY_TIMEOUT_SECONDS = 3.0
# A large request is given the time that it would take to send at this rate.
_MIN_BYTES_PER_SECOND = 2_000_000
# A timer that fires later than this shows that the event loop was blocked.
_MAX_TIMER_LAG_SECONDS = 0.1
_GRACE_AFTER_LAG_SECONDS = 1.0
_READ_BUFFER_BYTES = 256 * 1024


class RedisConnection:
    """Speaks RESP2, returns replies unparsed, raises only `StoreError`, and never resends.

    It connects on first use. As a context manager, it closes when the block ends.
    """

    def __init__(self, address: Address, login: dict[str, Any], tls: dict[str, Any] | None) -> None:
        self.address = address
        options: dict[str, Any] = {
            **login,
            "protocol": 2,
            "decode_responses": True,
            # Damaged text then fails its event's hash check, instead of breaking the connection.
            "encoding_errors": "replace",
            # `_ReplyTimeout` takes the place of these two.
            "socket_timeout": None,
            "socket_connect_timeout": None,
            "socket_read_size": _READ_BUFFER_BYTES,
            "driver_info": None,
        }
        self._connection: Any
        if not address.port:
            self._connection = UnixDomainSocketConnection(path=address.host, **options)
        elif tls is None:
            self._connection = Connection(host=address.host, port=address.port, **options)
        else:
            self._connection = SSLConnection(host=address.host, port=address.port, **options, **tls)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    async def execute(self, *command: str | int) -> Any:
        """Send one command, and return its reply."""
        [reply] = await self.pipeline([command])
        return raise_if_error(reply)

    async def pipeline(self, commands: Sequence[Command], block_seconds: float = 0) -> list[Any]:
        """Send commands together, and return a reply or a `StoreError` for each.

        `block_seconds` is how long the server may rightly hold its replies back, as with WAIT.
        """
        request = _pack(commands)
        timeout = _REPLY_TIMEOUT_SECONDS + block_seconds + len(request) / _MIN_BYTES_PER_SECOND
        replies: list[Any] = []
        try:
            async with _ReplyTimeout(timeout, replies):
                await self._connection.send_packed_command(request, check_health=False)
                for _ in commands:
                    try:
                        replies.append(await self._connection.read_response())
                    except exceptions.ResponseError as error:
                        replies.append(translate_error(error, self.address))
        except (exceptions.RedisError, OSError) as error:
            await self.close()
            raise translate_error(error, self.address) from None
        except asyncio.CancelledError:
            # Otherwise the next caller would read the replies that are still on their way.
            await self.close()
            raise
        return replies

    async def send(self, commands: Sequence[Command]) -> None:
        """Send commands without reading their replies, which are left for `receive`."""
        try:
            await self._connection.send_packed_command(_pack(commands), check_health=False)
        except (exceptions.RedisError, OSError) as error:
            raise translate_error(error, self.address) from None

    async def receive(self) -> Any:
        """Wait for the next reply or published message, with no timeout."""
        try:
            return await self._connection.read_response()
        except (exceptions.RedisError, OSError) as error:
            raise translate_error(error, self.address) from None

    async def close(self) -> None:
        """Disconnect, even if the caller is being cancelled. The next command connects again."""
        with anyio.CancelScope(shield=True):
            await self._connection.disconnect(nowait=True)


class _ReplyTimeout:
    """Raises `TimeoutError` in its block if the server is silent for too long.

    The time starts again whenever more replies have arrived. It is also extended if the event
    loop was blocked, because the replies may be waiting unread in the socket. Without that, one
    task body that blocks the loop would time out every connection.

    It uses asyncio's timers because it wraps every round trip, and because an anyio deadline
    cancels at once, with no chance to make those two checks.
    """

    def __init__(self, seconds: float, replies: Sized) -> None:
        self._seconds = seconds
        self._replies = replies
        self._replies_seen = 0
        self._timeout = asyncio.timeout(None)

    async def __aenter__(self) -> None:
        await self._timeout.__aenter__()
        self._start_timer(self._seconds)

    async def __aexit__(self, *exc_info: Any) -> None:
        self._timer.cancel()
        await self._timeout.__aexit__(*exc_info)

    def _start_timer(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + seconds
        self._timer: asyncio.TimerHandle = loop.call_later(seconds, self._on_timer, due)

    def _on_timer(self, due: float) -> None:
        now = asyncio.get_running_loop().time()
        if len(self._replies) > self._replies_seen:
            self._replies_seen = len(self._replies)
            self._start_timer(self._seconds)
        elif now - due > _MAX_TIMER_LAG_SECONDS:
            self._start_timer(_GRACE_AFTER_LAG_SECONDS)
        else:
            self._timeout.reschedule(now)


def raise_if_error(reply: Any) -> Any:
    """Return a reply, or raise it if it is an error."""
    if isinstance(reply, Exception):
        raise reply
    return reply


def pairs_to_dict(reply: Sequence[Any]) -> dict[Any, Any]:
    """Convert a reply of alternating names and values, such as HGETALL's, to a dict."""
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _pack(commands: Sequence[Any]) -> bytes:
    return b"".join(map(hiredis.pack_command, commands))
