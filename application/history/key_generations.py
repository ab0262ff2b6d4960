"""Tells apart the runs that one start key has started, before and after `keys` freed it.

They have the same id, from which the ids of their children and their idempotency keys would derive.
So once a namespace has freed a key, each run with a key gets a seed from the current generation.
That changes seldom, so that a start which a fail-over has lost mostly gets the same seed again.
"""

import math
import time

import anyio

from ...domain.times import MAX_CLOCK_SKEW
from ..ports.retention import Retention
from ..session import StoreSession

_CACHE_SECONDS = 1.0


class KeyGenerations:
    """A generation is named by the second at which it began. 0 is the one before any was freed."""

    def __init__(self, session: StoreSession, retention: Retention) -> None:
        self._session = session
        self._retention = retention
        self._was_zero_at = -math.inf

    async def current(self) -> int:
        """Return the generation. Only 0 is cached, so most namespaces seldom pay for a read."""
        now = time.monotonic()
        if now - self._was_zero_at < _CACHE_SECONDS:
            return 0
        generation = await self._read()
        if not generation:
            self._was_zero_at = now
        return generation

    async def prepare_to_free(self, ended_by: int) -> None:
        """Make sure that no run which had ended by a time is of the current generation."""
        generation = await self._read()
        if ended_by >= generation - MAX_CLOCK_SKEW.total_seconds():
            now = int(self._session.now().timestamp())
            await self._retention.set_key_generation(max(now, generation + 1))
        if not generation:
            await anyio.sleep(_CACHE_SECONDS)

    async def _read(self) -> int:
        return await self._session.read(self._retention.key_generation)
