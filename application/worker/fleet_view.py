"""Keeps one process's view of the other live processes up to date."""

import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import anyio

from ...domain.errors import StoreError
from ..fleet import Fleet
from ..paused_workflows import PausedWorkflows
from ..ports.leases import Leases
from ..ports.notifications import Notifications
from ..session import StoreSession


class FleetView:
    """Reads the fleet when it changes, and twice a lease, since a lease lapses with no notice."""

    def __init__(
        self,
        worker: str,
        lease: float,
        session: StoreSession,
        leases: Leases,
        notifications: Notifications,
        paused: PausedWorkflows,
    ) -> None:
        self._worker = worker
        self._lease = lease
        self._session = session
        self._leases = leases
        self._notifications = notifications
        self._paused = paused
        self._lock = anyio.Lock()
        self._read_at = -math.inf
        self._was_read = anyio.Event()
        self.others = Fleet()
        """The live processes, without this one."""

    @property
    def age(self) -> float:
        """Return how many seconds ago `others` was asked for."""
        return time.monotonic() - self._read_at

    async def refresh(self) -> None:
        """Read the fleet as it is now. Callers that come at the same time share a read."""
        asked_at = time.monotonic()
        async with self._lock:
            if self._read_at >= asked_at:
                return
            read_at = time.monotonic()
            members = await self._session.read(self._leases.members)
            self.others = Fleet([member for member in members if member.info.id != self._worker])
            self._read_at = read_at

    async def watch(self) -> None:
        """Keep the view fresh until cancelled, and that of the paused workflows with it."""
        with self._notifications.on_fleet_change() as changes:
            while True:
                await changes.wait(self._lease / 2)
                with suppress(StoreError):
                    await self.refresh()
                    await self._paused.refresh()
                    self._was_read.set()
                    self._was_read = anyio.Event()

    async def follow(self, act: Callable[[], Awaitable[None]]) -> None:
        """Call `act` now, and after each of `watch`'s reads, until cancelled."""
        while True:
            was_read = self._was_read
            with suppress(StoreError):  # It is called again within half a lease.
                await act()
            await was_read.wait()
