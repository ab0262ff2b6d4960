"""All packages, folded from their one stream."""

from collections.abc import Mapping

from ..named_aggregates import NamedAggregates
from .package import Package, PackageVersion

PACKAGES = "packages"
"""The id of the stream."""


class PackagesState(NamedAggregates[Package]):
    """The packages of a namespace."""

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(PACKAGES, Package, audit_key)

    def report_folder(
        self, origin: str, in_service: Mapping[str, PackageVersion], errors: Mapping[str, str]
    ) -> None:
        """Record how the packages of one folder stand. Every worker may report the same."""
        known = [name for name, package in self.by_name.items() if package.origin == origin]
        for name in dict.fromkeys((*known, *in_service, *errors)):
            self[name].report(origin, in_service.get(name), errors.get(name))
