"""Sends each command to the primary that holds its keys, and pipelines concurrent commands.

Nothing is resent here. A failure is raised, and the next command looks for the primary again.
Only ASK is followed, since the node that gives it has not run the command.

redis-py supplies the connections and the hash slots, but its clients cannot do the routing:

- WAIT counts only the writes of its own connection. `RedisCluster` sends WAIT to a default node,
  and sends a redirected write again by itself, after the pipeline's WAIT has replied. The cure is
  to name each command's node and to turn off retries and redirections, which leaves the routing
  to us.
- The asyncio clients of redis-py 5.2 have no sharded pub/sub.
- The clients take a pooled connection for each concurrent command, and do not pipeline them.

`locators.py` says why the library's discovery is not used either.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

import anyio

from ...application.background import BackgroundTasks
from ...application.concurrency import map_concurrently
from ...domain.errors import ClosedError, StoreError, StoreUnavailableError
from .connection import Command, RedisConnection, raise_if_error
from .errors import AskError
from .locators import Locator, SlotRange, primary_for_key
from .urls import Address

_MAX_REQUESTS_PER_BATCH = 256
# These say something only of the server, or the connection, that the other commands went to.
_BOUND_TO_A_SERVER = frozenset({"SCAN", "WAIT"})

_Request = tuple[Sequence[Command], float, "asyncio.Future[list[Any]]"]
"""One caller's commands, the seconds for which they may block, and the future of their replies."""


class _SharedConnection:
    """The connection to one primary that all callers share.

    Requests that are made during one round trip are sent together in the next. A background task
    does the sending, so a caller that is cancelled does not break the connection for the others.

    Every commit passes through here, so it uses asyncio's futures: anyio would need an event and
    a slot for the result of each request, and more turns of the event loop.
    """

    def __init__(self, connection: RedisConnection, background: BackgroundTasks) -> None:
        self.connection = connection
        self._background = background
        self._queued: list[_Request] = []
        self._is_sending = False

    def submit(
        self, commands: Sequence[Command], block_seconds: float
    ) -> "asyncio.Future[list[Any]]":
        """Queue commands. Return a future of their replies, in which an error is a value."""
        future: asyncio.Future[list[Any]] = asyncio.get_running_loop().create_future()
        self._queued.append((commands, block_seconds, future))
        if not self._is_sending:
            self._is_sending = True
            self._background.start(self._send_queued())
        return future

    async def _send_queued(self) -> None:
        batch: list[_Request] = []
        failure: Exception = ClosedError()  # What the callers get if this task is cancelled.
        try:
            while self._queued:
                batch = self._queued[:_MAX_REQUESTS_PER_BATCH]
                del self._queued[:_MAX_REQUESTS_PER_BATCH]
                await self._send_batch(batch)
        except StoreError as error:
            failure = error
        finally:
            # Requests that were never sent fail too, since the primary may have moved.
            requests = batch + self._queued
            self._queued = []
            self._is_sending = False
            for _, _, future in requests:
                if not future.done():
                    future.set_result([failure])

    async def _send_batch(self, batch: list[_Request]) -> None:
        all_commands: list[Command] = []
        total_block_seconds = 0.0
        for commands, block_seconds, _ in batch:
            all_commands += commands
            total_block_seconds += block_seconds

        replies = await self.connection.pipeline(all_commands, total_block_seconds)

        start = 0
        for commands, _, future in batch:
            end = start + len(commands)
            if not future.done():  # The caller may have been cancelled.
                future.set_result(replies[start:end])
            start = end


class ConnectionRouter:
    """The connections of one event loop.

    A `routing_key` is any key in the same Cluster slot as the keys of the commands.
    """

    def __init__(self, locator: Locator) -> None:
        self.locator = locator
        self.disruptions = 0
        """How often a primary has been lost sight of, and so may have been replaced."""
        self._background = BackgroundTasks()
        self._discovery_lock = anyio.Lock()
        self._slot_ranges: list[SlotRange] = []
        self._primary_by_key: dict[str, Address] = {}
        self._shared_connections: dict[Address, _SharedConnection] = {}
        self._idle_connections: dict[Address, list[RedisConnection]] = {}
        self._is_discovery_outdated = False
        self._is_watching = False
        self._is_closed = False

    async def execute(self, routing_key: str, *command: str | bytes | int) -> Any:
        """Send one command, and return its reply."""
        [reply] = await self.pipeline(routing_key, [command])
        return reply

    async def pipeline(
        self, routing_key: str, commands: Sequence[Command], block_seconds: float = 0
    ) -> list[Any]:
        """Send commands in order on one connection. Return the replies or raise the first error."""
        address = self._primary_by_key.get(routing_key)
        if address is None:
            address = await self.find_primary(routing_key)
        try:
            replies = await self._shared_connection(address).submit(commands, block_seconds)
            try:
                return list(map(raise_if_error, replies))
            except AskError:
                if any(command[0] in _BOUND_TO_A_SERVER for command in commands):
                    raise
            return await map_concurrently(self._follow_ask, zip(commands, replies, strict=True))
        except StoreUnavailableError as error:
            self.forget_primaries()
            raise self._with_cause(error) from None

    async def execute_blocking(
        self, routing_key: str, command: Command, block_seconds: float
    ) -> Any:
        """Send a command that blocks, on a connection that nothing else is using."""
        address = await self.find_primary(routing_key)
        idle = self._idle_connections.setdefault(address, [])
        connection = idle.pop() if idle else self.new_connection(address)
        try:
            [reply] = await connection.pipeline([command], block_seconds)
            return raise_if_error(reply)
        except StoreUnavailableError:
            self.forget_primaries()
            raise
        finally:
            idle.append(connection)

    def new_connection(self, address: Address) -> RedisConnection:
        """Return a new connection to a server. The caller must close it."""
        target = self.locator.target
        return RedisConnection(address, target.login, target.tls)

    async def find_primary(self, routing_key: str) -> Address:
        """Return the primary that holds a key."""
        slot_ranges = await self._discover()
        try:
            address = primary_for_key(slot_ranges, routing_key)
        except StoreUnavailableError:
            self.forget_primaries()
            raise
        self._primary_by_key[routing_key] = address
        return address

    async def primaries(self) -> list[Address]:
        """Return every primary."""
        return list(dict.fromkeys(slots.primary for slots in await self._discover()))

    def forget_primaries(self) -> None:
        """Make the next command look for its primary again."""
        self.disruptions += 1
        self._slot_ranges = []
        self._primary_by_key = {}
        self._is_discovery_outdated = True

    async def close(self) -> None:
        """Close all connections, even if the caller is being cancelled. Later commands fail."""
        self._is_closed = True
        self.forget_primaries()
        with anyio.CancelScope(shield=True):
            await self._background.stop()
            connections = [shared.connection for shared in self._shared_connections.values()]
            for idle in self._idle_connections.values():
                connections += idle
            for connection in connections:
                await connection.close()

    def _shared_connection(self, address: Address) -> _SharedConnection:
        shared = self._shared_connections.get(address)
        if shared is None:
            shared = _SharedConnection(self.new_connection(address), self._background)
            self._shared_connections[address] = shared
        return shared

    async def _follow_ask(self, exchange: tuple[Command, Any]) -> Any:
        """Return a command's reply, from the node to which its keys have migrated if need be."""
        command, reply = exchange
        if isinstance(reply, AskError):
            replies = await self._shared_connection(reply.target).submit([("ASKING",), command], 0)
            reply = replies[-1]
        return raise_if_error(reply)

    def _with_cause(self, error: StoreUnavailableError) -> StoreUnavailableError:
        """Return a better error, if the locator knows why the server has gone."""
        if type(error) is StoreUnavailableError:
            for finding in self.locator.findings():
                if finding.level == "problem":
                    return StoreUnavailableError(f"{finding.detail}. {finding.cure}")
        return error

    async def _discover(self) -> list[SlotRange]:
        """Return which primary holds which slots, and ask the locator if that is not known."""
        if self._is_closed:
            raise ClosedError
        if not self._is_watching:
            self._is_watching = True
            self._background.start(self.locator.watch(self.forget_primaries))
        if not self._slot_ranges:
            async with self._discovery_lock:
                if not self._slot_ranges:  # Another caller may have held the lock first.
                    self._slot_ranges = await self._ask_locator()
        return self._slot_ranges

    async def _ask_locator(self) -> list[SlotRange]:
        """Ask again if a fail-over came meanwhile: the answer may date from before it."""
        while True:
            self._is_discovery_outdated = False
            slot_ranges = await self.locator.discover()
            if not self._is_discovery_outdated:
                return slot_ranges
