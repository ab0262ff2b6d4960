"""Sends each call to the primary that holds its keys, in pipelines that form by themselves.

redis-py's own clients would resend a call whose reply was lost, and cannot tie a WAIT to the
shard that was just written. Here nothing is resent: a failure is raised, and the next call
looks for the primary again.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from ...application.background import BackgroundTasks
from ...domain.errors import ClosedError, StoreError, StoreUnavailableError
from .connection import Call, RedisConnection, unwrap
from .locators import Locator, Ranges, holder
from .urls import Address

_MOST_PIPELINED = 256


class _Pipe:
    """The shared connection to one primary. Calls made while it is busy leave together."""

    def __init__(self, wire: RedisConnection, background: BackgroundTasks) -> None:
        self.wire = wire
        self._background = background
        self._waiting: list[tuple[Sequence[Call], float, asyncio.Future[list[Any]]]] = []
        self._pumping = False

    def exchange(self, calls: Sequence[Call], blocks_for: float) -> "asyncio.Future[list[Any]]":
        future: asyncio.Future[list[Any]] = asyncio.get_running_loop().create_future()
        self._waiting.append((calls, blocks_for, future))
        if not self._pumping:
            self._pumping = True
            self._background.start(self._pump())
        return future

    async def _pump(self) -> None:
        batch = self._waiting[:0]
        failure: Exception = ClosedError()
        try:
            while self._waiting:
                batch = self._waiting[:_MOST_PIPELINED]
                del self._waiting[:_MOST_PIPELINED]
                calls = [call for group, _, _ in batch for call in group]
                replies = await self.wire.exchange(calls, sum(blocks for _, blocks, _ in batch))
                at = 0
                for group, _, future in batch:
                    if not future.done():
                        future.set_result(replies[at : at + len(group)])
                    at += len(group)
        except StoreError as error:
            failure = error
        finally:
            unanswered, self._waiting, self._pumping = batch + self._waiting, [], False
            for _, _, future in unanswered:
                if not future.done():
                    future.set_result([failure])


class ConnectionRouter:
    """The connections of one event loop. A `route` is any key with the calls' hash tag."""

    def __init__(self, locator: Locator) -> None:
        self.locator = locator
        self._background = BackgroundTasks()
        self._surveying = asyncio.Lock()
        self._ranges: Ranges = []
        self._routes: dict[str, Address] = {}
        self._pipes: dict[Address, _Pipe] = {}
        self._spare: dict[Address, list[RedisConnection]] = {}
        self._closed = self._watching = False

    async def call(self, route: str, *call: str | bytes | int) -> Any:
        """Send one call, and return its reply."""
        return (await self.pipeline(route, [call]))[0]

    async def pipeline(self, route: str, calls: Sequence[Call], blocks_for: float = 0) -> list[Any]:
        """Send calls in order on one connection. Return the replies, or raise the first error."""
        address = self._routes.get(route) or await self._locate(route)
        if address not in self._pipes:
            self._pipes[address] = _Pipe(self.wire(address), self._background)
        try:
            return list(map(unwrap, await self._pipes[address].exchange(calls, blocks_for)))
        except StoreUnavailableError:
            self.doubt()
            raise

    async def block(self, route: str, call: Call, seconds: float) -> Any:
        """Make a blocking call, on a connection that nothing else is using."""
        address = await self._locate(route)
        spare = self._spare.setdefault(address, [])
        wire = spare.pop() if spare else self.wire(address)
        try:
            return unwrap((await wire.exchange([call], seconds))[0])
        except StoreUnavailableError:
            self.doubt()
            raise
        finally:
            spare.append(wire)

    async def dedicated(self, route: str) -> RedisConnection:
        """Return a connection for the caller to keep and close."""
        return self.wire(await self._locate(route))

    def wire(self, address: Address) -> RedisConnection:
        """Return a new connection to a server."""
        return RedisConnection(address, self.locator.target.login, self.locator.target.tls)

    async def primaries(self) -> list[Address]:
        """Return every primary."""
        await self._locate("")
        return list(dict.fromkeys(address for _, _, address in self._ranges))

    def doubt(self) -> None:
        """Have the next call look for its primary again."""
        self._ranges, self._routes = [], {}

    async def close(self) -> None:
        """Close all connections, for good."""
        self._closed = True
        self.doubt()
        await self._background.stop()
        spare = [wire for wires in self._spare.values() for wire in wires]
        for wire in (*spare, *(pipe.wire for pipe in self._pipes.values())):
            await wire.close()

    async def _locate(self, route: str) -> Address:
        if self._closed:
            raise ClosedError
        if not self._watching:
            self._watching = True
            self._background.start(self.locator.watch(self.doubt))
        if not self._ranges:
            async with self._surveying:
                self._ranges = self._ranges or await self.locator.survey()
        try:
            address = self._routes[route] = holder(self._ranges, route)
        except StoreUnavailableError:
            self.doubt()
            raise
        return address
