"""Finds the primary that holds a key."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Protocol, TypeVar

from redis.crc import key_slot

from ...application.retrying import RetryDelay
from ...domain.errors import StoreError, StoreUnavailableError
from .connection import RedisConnection, ReplyError, pairs
from .urls import Address, Target

_T = TypeVar("_T")
Ranges = list[tuple[int, int, Address]]
"""The first and last hash slot of each stretch that a primary holds."""

_ALL_SLOTS = (0, 16383)
_STRAGGLERS = 0.25


class Locator(Protocol):
    """Knows one way of laying out servers."""

    target: Target

    async def survey(self) -> Ranges:
        """Find out afresh which primary holds which slots."""

    async def watch(self, moved: Callable[[], None]) -> None:
        """Call `moved` at any word of a new primary, until cancelled."""

    def release(self) -> None:
        """Let go of whatever keeps the servers up."""


class UrlLocator:
    """The servers that a URL names: one, or those that Sentinel or Cluster tell of."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._known = list(target.addresses)

    async def survey(self) -> Ranges:
        if self.target.kind == "cluster":
            ranges = (await _answers(self._ask_node, self._known))[0]
            self._known = list(dict.fromkeys([*(at for *_, at in ranges), *self.target.addresses]))
            return ranges
        if self.target.kind == "sentinel":
            _, primary = max(await _answers(self._ask_sentinel, self._known, _STRAGGLERS))
            return [(*_ALL_SLOTS, await self._confirm(primary))]
        return [(*_ALL_SLOTS, self._known[0])]

    async def watch(self, moved: Callable[[], None]) -> None:
        if self.target.kind == "sentinel":
            await asyncio.gather(*(self._listen(sentinel, moved) for sentinel in self._known))

    def release(self) -> None:
        pass

    async def _ask_node(self, node: Address) -> Ranges:
        wire = RedisConnection(node, self.target.login, self.target.tls)
        try:
            slots = await wire.call("CLUSTER", "SLOTS")
        except ReplyError as error:
            if error.code == "NOPERM":
                raise
            raise StoreError(f"{node} is no Cluster node. Use redis:// for one server.") from None
        finally:
            await wire.close()
        return [(first, last, Address(at[0] or node.host, at[1])) for first, last, at, *_ in slots]

    async def _ask_sentinel(self, sentinel: Address) -> tuple[int, Address]:
        """Return the primary that a Sentinel knows, and how many fail-overs it knows of."""
        service = self.target.service
        wire = RedisConnection(sentinel, self.target.sentinel_login, self.target.tls)
        try:
            if not (found := await wire.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service)):
                raise StoreError(
                    f'the Sentinel at {sentinel} watches no primary named "{service}".'
                )
            epoch = pairs(await wire.call("SENTINEL", "MASTER", service))["config-epoch"]
        finally:
            await wire.close()
        return int(epoch), Address(found[0], int(found[1]))

    async def _confirm(self, primary: Address) -> Address:
        wire = RedisConnection(primary, self.target.login, self.target.tls)
        try:
            if (await wire.call("ROLE"))[0] != "master":
                raise StoreUnavailableError(f'"{self.target.service}" is failing over.')
        finally:
            await wire.close()
        return primary

    async def _listen(self, sentinel: Address, moved: Callable[[], None]) -> None:
        """After a planned fail-over the old primary takes writes, and loses them, for a while."""
        backoff = RetryDelay()
        while True:
            wire = RedisConnection(sentinel, self.target.sentinel_login, self.target.tls)
            try:
                with suppress(StoreError):
                    await wire.call("PING")
                    await wire.send([("SUBSCRIBE", "+promoted-slave", "+switch-master")])
                    while True:
                        if (await wire.receive())[0] == "message":
                            moved()
            finally:
                await wire.close()
            await backoff.wait()


async def _answers(
    ask: Callable[[Address], Awaitable[_T]], servers: Sequence[Address], stragglers: float = 0
) -> list[_T]:
    """Ask them all at once, and wait only so long after the first, lest one be frozen."""
    asking = [asyncio.ensure_future(ask(server)) for server in servers]
    errors: list[StoreError] = []
    try:
        for answer in asyncio.as_completed(asking):
            try:
                await answer
            except StoreError as error:
                errors.append(error)
                continue
            done, _ = await asyncio.wait(asking, timeout=stragglers)
            return [task.result() for task in done if not task.exception()]
        raise min(errors, key=lambda error: isinstance(error, StoreUnavailableError))
    finally:
        for task in asking:
            task.cancel()
        await asyncio.gather(*asking, return_exceptions=True)


def holder(ranges: Ranges, key: str) -> Address:
    """Return the primary whose slots include a key's."""
    slot = key_slot(key.encode())
    for first, last, address in ranges:
        if first <= slot <= last:
            return address
    raise StoreUnavailableError(f"no node of the Cluster serves slot {slot}. Check its health.")
