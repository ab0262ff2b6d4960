"""The command by which workers record how their packages stand."""

from collections.abc import Mapping

from ...domain.packages.package import PackageVersion
from ...domain.packages.state import PACKAGES, PackagesState
from ..commit.shared_streams import SharedStreams


class PackageCommands:
    """Keeps the namespace's record of its packages."""

    def __init__(self, shared: SharedStreams) -> None:
        self._shared = shared

    async def report_folder(
        self,
        origin: str,
        in_service: Mapping[str, PackageVersion],
        errors: Mapping[str, str],
        actor: str,
    ) -> None:
        """Record which versions of a folder's packages are in service, and which have failed."""

        def decide(state: PackagesState) -> None:
            state.report_folder(origin, in_service, errors)

        await self._shared.change(PACKAGES, decide, actor)
