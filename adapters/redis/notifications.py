"""Hints over sharded pub/sub. They can be lost, so nothing but promptness depends on them."""

import asyncio
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from ...application.background import BackgroundTasks
from ...application.retrying import RetryDelay
from ...domain.errors import StoreError, StoreUnavailableError
from .connection import Call, RedisConnection
from .namespace import RedisNamespace
from .router import ConnectionRouter

_QUIET_LIMIT = 5.0
_MOST_UNREAD = 10_000


class _Bell:
    def __init__(self) -> None:
        self._messages: list[str] = []
        self._rung = asyncio.Event()

    def ring(self, message: str) -> None:
        if len(self._messages) < _MOST_UNREAD:
            self._messages.append(message)
        self._rung.set()

    async def wait(self, seconds: float) -> list[str]:
        if not self._rung.is_set():
            timer = asyncio.get_running_loop().call_later(seconds, self._rung.set)
            try:
                await self._rung.wait()
            finally:
                timer.cancel()
        self._rung.clear()
        messages, self._messages = self._messages, []
        return messages


class _Listener:
    """One partition's subscriptions, kept up over reconnects."""

    def __init__(self, link: ConnectionRouter, route: str) -> None:
        self._link = link
        self._route = route
        self.bells: dict[str, set[_Bell]] = {}
        self.changed: set[str] = set()
        self.nudge = _Bell()
        self._heard = False

    async def listen(self) -> None:
        backoff = RetryDelay()
        while True:
            with suppress(StoreError):
                wire = await self._link.dedicated(self._route)
                try:
                    await wire.call("PING")
                    await self._converse(wire)
                except StoreUnavailableError:
                    self._link.doubt()
                finally:
                    await wire.close()
            await backoff.wait()

    async def _converse(self, wire: RedisConnection) -> None:
        subscribed: set[str] = set()
        self.changed = set(self.bells)
        reading = asyncio.ensure_future(self._read(wire))
        reading.add_done_callback(lambda _: self.nudge.ring(""))
        pinged = False
        try:
            while not reading.done():
                changed, self.changed = self.changed, set()
                wanted = {channel for channel in changed if channel in self.bells}
                calls: list[Call] = [("SSUBSCRIBE", *wanted)] if wanted else []
                if unwanted := (changed - wanted) & subscribed:
                    calls.append(("SUNSUBSCRIBE", *unwanted))
                subscribed |= wanted
                subscribed -= unwanted
                if calls:
                    await wire.send(calls)
                if not await self.nudge.wait(_QUIET_LIMIT):
                    if pinged and not self._heard:  # The connection has died without a word.
                        return
                    pinged, self._heard = True, False
                    await wire.send([("PING",)])
            reading.result()
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)

    async def _read(self, wire: RedisConnection) -> None:
        while True:
            reply = await wire.receive()
            self._heard = True
            if reply[0] == "sunsubscribe" and reply[1] in self.bells:
                # The slot has moved, or a new waiter came just as the last one left.
                self.changed.add(reply[1])
                self.nudge.ring("")
            elif reply[0] in ("smessage", "ssubscribe"):
                # A subscription that has only now begun may have missed something.
                for bell in self.bells.get(reply[1], ()):
                    bell.ring(reply[2] if reply[0] == "smessage" else "")


class RedisNotifications:
    """Listens on one connection for each partition that anybody waits on."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._listeners: dict[int, _Listener] = {}
        self._background = BackgroundTasks()

    def on_commit(self, run: str) -> AbstractContextManager[_Bell]:
        return self._bell(self._namespace.partition_of(run), self._namespace.keys_of(run).run(run))

    def on_end(self, run: str) -> AbstractContextManager[_Bell]:
        channel = self._namespace.keys_of(run).end_news(run)
        return self._bell(self._namespace.partition_of(run), channel)

    def on_timer(self, partition: int) -> AbstractContextManager[_Bell]:
        return self._bell(partition, self._namespace.keys[partition].timer_news)

    def on_interrupt(self, partition: int) -> AbstractContextManager[_Bell]:
        return self._bell(partition, self._namespace.keys[partition].interrupt_news)

    async def close(self) -> None:
        await self._background.stop()

    @contextmanager
    def _bell(self, partition: int, channel: str) -> Iterator[_Bell]:
        if partition not in self._listeners:
            route = self._namespace.keys[partition].prefix
            self._listeners[partition] = _Listener(self._namespace.link, route)
            self._background.start(self._listeners[partition].listen())
        listener, bell = self._listeners[partition], _Bell()
        listener.bells.setdefault(channel, set()).add(bell)
        listener.changed.add(channel)
        listener.nudge.ring("")
        try:
            yield bell
        finally:
            listener.bells[channel].discard(bell)
            if not listener.bells[channel]:
                del listener.bells[channel]
                listener.changed.add(channel)
                listener.nudge.ring("")
