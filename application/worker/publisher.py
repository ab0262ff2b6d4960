"""What `serve` does in place of a worker: it registers its files, and does all but run tasks."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ..concurrency import race
from ..history.retainer import Retainer
from ..runners.automation import Automation
from .fleet_view import FleetView
from .lease import Lease
from .registrar import Registrar


@dataclass(kw_only=True, eq=False)
class Publisher:
    """Holds a lease, so that its files count as live for as long as it is."""

    lease: Lease
    fleet: FleetView
    registrar: Registrar
    automation: Automation
    retainer: Retainer

    async def run(self, serve: Callable[[], Awaitable[None]]) -> None:
        """Register the files, and then call `serve`, until that returns."""
        async with self.lease.held(on_lapse=lambda *_: None):
            await self.registrar.register_all()
            duties = (self.fleet.watch, self.registrar.run, self.automation.run, self.retainer.run)
            await race(serve, *duties)
            await self.retainer.finish_share()
