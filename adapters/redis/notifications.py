"""Notifications over sharded pub/sub. They can be lost, so only promptness may depend on them."""

import asyncio
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

import anyio

from ...application.background import BackgroundTasks
from ...application.concurrency import race
from ...application.retrying import RetryDelay
from ...domain.errors import StoreError, StoreUnavailableError
from .connection import MAX_AGE_SECONDS, Command, RedisConnection
from .namespace import RedisNamespace
from .router import ConnectionRouter

_PING_INTERVAL_SECONDS = 5.0
_MAX_UNREAD_MESSAGES = 10_000


class _Subscription:
    """Collects the messages of one channel for one waiter.

    `wait` is called for every commit that is followed, so it uses asyncio's event and timer.
    anyio's would cost a new event and a cancel scope each time, and a cancellation to time out.
    """

    def __init__(self) -> None:
        self._messages: list[str] = []
        self._wakeup = asyncio.Event()

    def deliver(self, message: str) -> None:
        """Add a message, and wake the waiter."""
        if len(self._messages) < _MAX_UNREAD_MESSAGES:
            self._messages.append(message)
        self._wakeup.set()

    async def wait(self, seconds: float) -> list[str]:
        if not self._wakeup.is_set():
            timer = asyncio.get_running_loop().call_later(seconds, self._wakeup.set)
            try:
                await self._wakeup.wait()
            finally:
                timer.cancel()
        self._wakeup.clear()
        messages = self._messages
        self._messages = []
        return messages


class _PartitionListener:
    """Keeps one connection subscribed to the channels of a partition that anybody waits on."""

    def __init__(self, router: ConnectionRouter, routing_key: str) -> None:
        self._router = router
        self._routing_key = routing_key
        self._subscriptions: dict[str, set[_Subscription]] = {}
        self._changed_channels: set[str] = set()
        """The channels that the server must be told to subscribe to or unsubscribe from."""
        self._change_signal = _Subscription()
        self._is_awaiting_pong = False
        self.is_closed = False
        """A connection that fails just as the listener is cancelled hides the cancellation."""

    @contextmanager
    def subscribe(self, channel: str) -> Iterator[_Subscription]:
        """Collect a channel's messages for the length of a `with` block."""
        subscription = _Subscription()
        self._subscriptions.setdefault(channel, set()).add(subscription)
        # Subscribe again even if the channel has other waiters. The server's confirmation is
        # what tells the new waiter that its subscription has begun.
        self._mark_changed(channel)
        try:
            yield subscription
        finally:
            self._subscriptions[channel].discard(subscription)
            if not self._subscriptions[channel]:
                del self._subscriptions[channel]
                self._mark_changed(channel)

    async def listen_forever(self) -> None:
        """Deliver messages, and reconnect after any failure."""
        retry_delay = RetryDelay()
        while True:
            with suppress(StoreError), anyio.move_on_after(MAX_AGE_SECONDS) as lifetime:
                await self._listen_until_disconnected()
            if self.is_closed:
                return
            if lifetime.cancelled_caught:
                retry_delay.reset()
            await retry_delay.wait()

    async def _listen_until_disconnected(self) -> None:
        address = await self._router.find_primary(self._routing_key)
        async with self._router.new_connection(address) as connection:
            try:
                await connection.execute("PING")  # Unlike `send`, it connects with a timeout.
                await race(
                    partial(self._send_changes, connection),
                    partial(self._receive_messages, connection),
                )
            except StoreUnavailableError:
                self._router.forget_primaries()

    async def _send_changes(self, connection: RedisConnection) -> None:
        """Keep the server's subscriptions up to date. Return if the connection has gone silent."""
        subscribed: set[str] = set()
        self._changed_channels = set(self._subscriptions)
        self._is_awaiting_pong = False
        while True:
            commands = self._take_changes(subscribed)
            if commands:
                await connection.send(commands)
            if await self._change_signal.wait(_PING_INTERVAL_SECONDS):
                continue
            if self._is_awaiting_pong:
                return
            self._is_awaiting_pong = True
            await connection.send([("PING",)])

    def _take_changes(self, subscribed: set[str]) -> list[Command]:
        """Return the commands for the changed channels, and update `subscribed` to match."""
        changed = self._changed_channels
        self._changed_channels = set()
        wanted = {channel for channel in changed if channel in self._subscriptions}
        unwanted = (changed - wanted) & subscribed
        subscribed.update(wanted)
        subscribed.difference_update(unwanted)

        # One command for each channel, since some services bound a command's arguments.
        commands: list[Command] = [("SSUBSCRIBE", channel) for channel in wanted]
        commands += [("SUNSUBSCRIBE", channel) for channel in unwanted]
        return commands

    async def _receive_messages(self, connection: RedisConnection) -> None:
        while True:
            reply = await connection.receive()
            self._is_awaiting_pong = False  # Any reply shows that the connection is alive.
            kind = reply[0]
            if kind == "smessage":
                self._deliver(channel=reply[1], message=reply[2])
            elif kind == "ssubscribe":
                # The empty message tells the waiters that they may have missed earlier ones.
                self._deliver(channel=reply[1], message="")
            elif kind == "sunsubscribe" and reply[1] in self._subscriptions:
                # The slot has moved, or a new waiter came just as the last one left.
                self._mark_changed(channel=reply[1])

    def _deliver(self, channel: str, message: str) -> None:
        for subscription in self._subscriptions.get(channel, ()):
            subscription.deliver(message)

    def _mark_changed(self, channel: str) -> None:
        self._changed_channels.add(channel)
        self._change_signal.deliver("")


class RedisNotifications:
    """Listens on one connection for each partition that anybody has waited on."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._listeners: dict[int, _PartitionListener] = {}
        self._background = BackgroundTasks()

    def on_commit(self, run: str) -> AbstractContextManager[_Subscription]:
        partition = self._namespace.partition_of(run)
        return self._subscribe(partition, self._namespace.keys[partition].run(run))

    def on_end(self, run: str) -> AbstractContextManager[_Subscription]:
        partition = self._namespace.partition_of(run)
        return self._subscribe(partition, self._namespace.keys[partition].end_channel(run))

    def on_timer(self, partition: int) -> AbstractContextManager[_Subscription]:
        return self._subscribe(partition, self._namespace.keys[partition].timer_channel)

    def on_fleet_change(self) -> AbstractContextManager[_Subscription]:
        return self._subscribe(0, self._namespace.keys[0].fleet_channel)

    def on_parked(self, partition: int) -> AbstractContextManager[_Subscription]:
        return self._subscribe(partition, self._namespace.keys[partition].parked_channel)

    def on_priority(self, partition: int) -> AbstractContextManager[_Subscription]:
        return self._subscribe(partition, self._namespace.keys[partition].ranked)

    def on_interrupt(self, partition: int) -> AbstractContextManager[_Subscription]:
        return self._subscribe(partition, self._namespace.keys[partition].interrupt_channel)

    async def close(self) -> None:
        """Stop the listeners and close their connections, even if the caller is being cancelled."""
        for listener in self._listeners.values():
            listener.is_closed = True
        with anyio.CancelScope(shield=True):
            await self._background.stop()

    def _subscribe(self, partition: int, channel: str) -> AbstractContextManager[_Subscription]:
        listener = self._listeners.get(partition)
        if listener is None:
            routing_key = self._namespace.keys[partition].prefix
            listener = _PartitionListener(self._namespace.router, routing_key)
            self._listeners[partition] = listener
            self._background.start(listener.listen_forever())
        return listener.subscribe(channel)
