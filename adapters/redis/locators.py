"""Finds the primary that holds a key."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

from redis.crc import key_slot

from ...domain.errors import StoreError, StoreUnavailableError
from .urls import Address, Target
from .wire import ReplyError, Wire

_T = TypeVar("_T")
Ranges = list[tuple[int, int, Address]]
"""The first and last hash slot of each stretch that a primary holds."""

_ALL_SLOTS = (0, 16383)


class Locator(Protocol):
    """Knows one way of laying out servers."""

    target: Target

    async def survey(self) -> Ranges:
        """Find out afresh which primary holds which slots."""

    def release(self) -> None:
        """Let go of whatever keeps the servers up."""


class UrlLocator:
    """The servers that a URL names: one, or those that Sentinel or Cluster tell of."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._known = list(target.addresses)

    async def survey(self) -> Ranges:
        if self.target.kind == "cluster":
            ranges = await _first_answer(self._ask_node, self._known)
            self._known = list(dict.fromkeys([*(at for *_, at in ranges), *self.target.addresses]))
            return ranges
        if self.target.kind == "sentinel":
            return [(*_ALL_SLOTS, await _first_answer(self._ask_sentinel, self._known))]
        return [(*_ALL_SLOTS, self._known[0])]

    def release(self) -> None:
        pass

    async def _ask_node(self, node: Address) -> Ranges:
        wire = Wire(node, self.target.login, self.target.tls)
        try:
            slots = await wire.call("CLUSTER", "SLOTS")
        except ReplyError as error:
            if error.code == "NOPERM":
                raise
            raise StoreError(f"{node} is no Cluster node. Use redis:// for one server.") from None
        finally:
            await wire.close()
        return [(first, last, Address(at[0] or node.host, at[1])) for first, last, at, *_ in slots]

    async def _ask_sentinel(self, sentinel: Address) -> Address:
        service = self.target.service
        wire = Wire(sentinel, self.target.sentinel_login, self.target.tls)
        try:
            found = await wire.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", service)
        finally:
            await wire.close()
        if not found:
            raise StoreError(f'the Sentinel at {sentinel} watches no primary named "{service}".')
        wire = Wire(Address(found[0], int(found[1])), self.target.login, self.target.tls)
        try:
            if (await wire.call("ROLE"))[0] != "master":
                raise StoreUnavailableError(f'"{service}" is failing over, and has no primary yet.')
        finally:
            await wire.close()
        return wire.address


async def _first_answer(ask: Callable[[Address], Awaitable[_T]], servers: Sequence[Address]) -> _T:
    """Ask them all at once, so that a frozen one costs no time."""
    asking = [asyncio.ensure_future(ask(server)) for server in servers]
    errors: list[StoreError] = []
    try:
        for answer in asyncio.as_completed(asking):
            try:
                return await answer
            except StoreError as error:
                errors.append(error)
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
