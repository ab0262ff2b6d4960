"""The views of packages."""

import copy

from ...domain.packages.package import Package
from ...domain.packages.state import PACKAGES, PackagesState
from ...projections.package_state import PackageState, package_state_of
from ..commit.shared_streams import SharedStreams


class PackageQueries:
    """Answers questions about the packages that workers have loaded or refused."""

    def __init__(self, shared: SharedStreams) -> None:
        self._shared = shared

    async def all(self) -> list[PackageState]:
        """Return where each package stands."""
        return [package_state_of(package) for package in await self.aggregates()]

    async def aggregates(self) -> list[Package]:
        """Return a read-only copy of every package that has an event."""

        def copies(state: PackagesState) -> list[Package]:
            return [copy.copy(package) for package in state.by_name.values() if package.version]

        return await self._shared.read(PACKAGES, copies)
