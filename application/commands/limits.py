"""The commands that override a limit's bounds, and that put the declared ones back."""

from functools import partial

from ...domain.definitions.limits import LimitOverride, declared_name
from ...domain.formats import FORMAT_2
from ...projections.updates import OutboxMessage
from ..concurrency import map_concurrently
from ..outbox.relay import OutboxRelay
from ..ports.limits import Limits
from ..queries.limits import LimitQueries
from ..session import StoreSession


class LimitCommands:
    """An override holds through deploys. A lower bound takes no place from a task that has one."""

    def __init__(
        self, session: StoreSession, limits: Limits, relay: OutboxRelay, queries: LimitQueries
    ) -> None:
        self._session = session
        self._limits = limits
        self._relay = relay
        self._queries = queries

    async def set(
        self, name: str, actor: str, *, concurrency: int | None = None, rate: str | None = None
    ) -> None:
        """Override one bound of a limit, or both. An earlier override of the other one stays."""
        new = LimitOverride.checked(concurrency, rate)
        await self._queries.named(name)
        await self._session.require_format(FORMAT_2)  # An older worker would ignore it.
        old = (await self._session.read(self._limits.overrides)).get(name, LimitOverride())
        override = LimitOverride(new.concurrency or old.concurrency, new.rate or old.rate)
        await self._store(name, override, actor)

    async def reset(self, name: str, actor: str) -> None:
        """Let the declared bounds hold again."""
        await self._queries.named(name)
        await self._store(name, None, actor)

    async def _store(self, name: str, override: LimitOverride | None, actor: str) -> None:
        await self._session.write(self._limits.set_override, name, override)
        refills = [
            OutboxMessage("refill", run="", subject=use.limit)
            for use in await self._session.read(self._limits.in_use)
            if use.waiting and declared_name(use.limit) == name
        ]
        await map_concurrently(partial(self._relay.deliver, actor=actor), refills)
