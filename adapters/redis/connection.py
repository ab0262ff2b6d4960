"""One connection to one server, whose every failure becomes a `StoreError` that names a cure."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from typing import Any

import hiredis
from redis import exceptions
from redis.asyncio.connection import Connection, SSLConnection, UnixDomainSocketConnection

from ...domain.errors import StoreError, StoreUnavailableError
from .urls import Address

Call = tuple[str | bytes | int, ...]

TIMEOUT = 3.0
_SLOWEST_BYTES_A_SECOND = 2_000_000
# What a server says while it starts, hands over to another, or cannot write for now.
_PASSING = frozenset(
    {"ASK", "BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MOVED", "NOREPLICAS", "READONLY"}
    | {"TRYAGAIN", "UNBLOCKED"}
)


class ReplyError(StoreError):
    """The server refused a call. `code` is the first word of its reply."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class RedisConnection:
    """A connection that speaks RESP2, returns replies as they come, and never resends."""

    def __init__(self, address: Address, login: dict[str, Any], tls: dict[str, Any] | None) -> None:
        self.address = address
        options: dict[str, Any] = {
            **login,
            "protocol": 2,
            "decode_responses": True,
            "encoding_errors": "replace",  # Damaged text then fails its hash, not the connection.
            "socket_timeout": None,
            "socket_connect_timeout": None,
            "socket_read_size": 1 << 18,
            "driver_info": None,
        }
        self._connection: Any
        if not address.port:
            self._connection = UnixDomainSocketConnection(path=address.host, **options)
        elif tls is None:
            self._connection = Connection(host=address.host, port=address.port, **options)
        else:
            self._connection = SSLConnection(host=address.host, port=address.port, **options, **tls)

    async def exchange(self, calls: Sequence[Call], blocks_for: float = 0) -> list[Any]:
        """Send calls together, and return for each its reply or its `StoreError`."""
        packed = _pack(calls)
        limit = TIMEOUT + blocks_for + len(packed) / _SLOWEST_BYTES_A_SECOND
        replies: list[Any] = []
        try:
            async with _Deadline(limit, replies.__len__):
                await self._connection.send_packed_command(packed, check_health=False)
                for _ in calls:
                    try:
                        replies.append(await self._connection.read_response())
                    except exceptions.ResponseError as error:
                        replies.append(self._explain(error))
        except (exceptions.RedisError, OSError) as error:
            await self.close()
            raise self._explain(error) from None
        except asyncio.CancelledError:
            await self.close()
            raise
        return replies

    async def call(self, *call: str | int) -> Any:
        """Send one call and return its reply."""
        return unwrap((await self.exchange([call]))[0])

    async def send(self, calls: Sequence[Call]) -> None:
        """Send calls whose replies `receive` will get."""
        try:
            packed = _pack(calls)
            await self._connection.send_packed_command(packed, check_health=False)
        except (exceptions.RedisError, OSError) as error:
            raise self._explain(error) from None

    async def receive(self) -> Any:
        """Wait for the next reply, for however long."""
        try:
            return await self._connection.read_response()
        except (exceptions.RedisError, OSError) as error:
            raise self._explain(error) from None

    async def close(self) -> None:
        """Disconnect. The next call connects again."""
        await self._connection.disconnect(nowait=True)

    def _explain(self, error: Exception) -> StoreError:
        store = f"the store at {self.address}"
        code, text = getattr(error, "status_code", None) or "", str(error).rstrip(".")
        if isinstance(
            error, exceptions.AuthenticationError | exceptions.AuthenticationWrongNumberOfArgsError
        ):
            return StoreError(f"{store} refused the login. Check the user and password in the URL.")
        if code == "NOPERM" or "ACL failure" in text or "can't run this command" in text:
            return ReplyError(
                f"{store} does not allow this user what wakeline needs: {text}. "
                "Grant it: ~wakeline:* &wakeline:* +@all -@dangerous +info +role",
                "NOPERM",
            )
        if code == "OOM":
            return StoreUnavailableError(
                f"{store} is out of memory, and nothing was stored. "
                'Raise its maxmemory, or move old runs out with "wakeline archive".'
            )
        if code == "MISCONF":
            return StoreUnavailableError(
                f"{store} cannot write to its disk, and takes no writes. Free some space there."
            )
        if code == "WRONGTYPE":
            cure = "Delete that key, or use another WAKELINE_NAMESPACE."
            return ReplyError(f"{store} holds a key that is not wakeline's: {text}. {cure}", code)
        if code in _PASSING:
            return StoreUnavailableError(f"{store} is not ready: {code} {text.removeprefix(code)}.")
        if isinstance(error, exceptions.ResponseError):
            return ReplyError(f"{store} refused a call: {text}.", code)
        if isinstance(error, ssl.SSLCertVerificationError) or "CERTIFICATE_VERIFY" in text:
            cure = "Name its authority with ?ssl_ca_certs=FILE in the URL."
            return StoreError(f"{store} has a certificate that is not trusted: {text}. {cure}")
        cause = "it did not answer in time" if isinstance(error, TimeoutError) else text
        return StoreUnavailableError(
            f"cannot reach {store}: {cause}. Check that it is running, and that the URL is right."
        )


class _Deadline:
    """A timeout that does not blame the server for time in which this process was held up.

    A body that blocks the event loop would otherwise cost every connection its reply. It also
    starts again for as long as `progress` grows.
    """

    def __init__(self, seconds: float, progress: Callable[[], int]) -> None:
        self._seconds = seconds
        self._progress, self._reached = progress, 0
        self._timeout = asyncio.timeout(None)

    async def __aenter__(self) -> None:
        await self._timeout.__aenter__()
        self._arm(self._seconds)

    async def __aexit__(self, *failure: Any) -> None:
        self._timer.cancel()
        await self._timeout.__aexit__(*failure)

    def _arm(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle = loop.call_later(
            seconds, self._ring, loop.time() + seconds
        )

    def _ring(self, due: float) -> None:
        now = asyncio.get_running_loop().time()
        if self._progress() > self._reached:
            self._reached = self._progress()
            self._arm(self._seconds)
        elif now - due > 0.1:
            self._arm(1)
        else:
            self._timeout.reschedule(now)


def _pack(calls: Sequence[Any]) -> bytes:
    return b"".join(map(hiredis.pack_command, calls))


def unwrap(reply: Any) -> Any:
    """Return a reply, or raise it if it is an error."""
    if isinstance(reply, Exception):
        raise reply
    return reply


def pairs(flat: Sequence[Any]) -> dict[Any, Any]:
    """Return a reply of alternating names and values as a dict."""
    return dict(zip(flat[::2], flat[1::2], strict=True))
