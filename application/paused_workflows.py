"""Which workflows are paused, as far as this process knows.

The view may be out of date, since it only saves work: the store itself refuses a commit that would
begin a task of a paused workflow.
"""

from collections.abc import Set

from .ports.catalog import Catalog
from .session import StoreSession


class PausedWorkflows:
    """One process's view."""

    def __init__(self, session: StoreSession, catalog: Catalog) -> None:
        self._session = session
        self._catalog = catalog
        self.names: set[str] = set()

    async def refresh(self) -> Set[str]:
        """Read the names again, and return them."""
        self.names = set(await self._session.read(self._catalog.paused))
        return frozenset(self.names)
