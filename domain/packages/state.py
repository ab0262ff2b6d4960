"""All packages, folded from their one stream."""

from collections.abc import Mapping
from datetime import datetime

from ..named_aggregates import NamedAggregates, StreamRoot
from ..times import format_time
from ..values import JsonObject
from .package import Package, PackageVersion

PACKAGES = "packages"
"""The id of the stream."""


class PackagesState(NamedAggregates[Package]):
    """The packages of a namespace."""

    snapshot_class = StreamRoot.PackagesSnapshot

    def __init__(self, audit_key: bytes | None = None) -> None:
        super().__init__(PACKAGES, Package, audit_key)

    def report_folder(
        self, origin: str, in_service: Mapping[str, PackageVersion], errors: Mapping[str, str]
    ) -> None:
        """Record how the packages of one folder stand. Every worker may report the same."""
        known = [name for name, package in self.by_name.items() if package.origin == origin]
        for name in dict.fromkeys((*known, *in_service, *errors)):
            self[name].report(origin, in_service.get(name), errors.get(name))

    def _weight(self) -> int:
        return len(self.by_name)

    def _dump_one(self, package: Package) -> JsonObject:
        return {
            "status": package.status,
            "origin": package.origin,
            "loaded": package.loaded._asdict() if package.loaded else None,
            "error": package.error,
            "changed": format_time(package.modified_on),
        }

    def _restore_one(self, package: Package, fields: JsonObject) -> None:
        package.status = fields["status"]
        package.origin = fields["origin"]
        package.loaded = PackageVersion(**fields["loaded"]) if fields["loaded"] else None
        package.error = fields["error"]
        package.modified_on = datetime.fromisoformat(fields["changed"])
