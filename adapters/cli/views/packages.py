"""A list of packages."""

from collections.abc import Sequence

from ....projections.package_state import PackageState
from ..output import Cell, Line, Styled, table
from .formatting import format_short_time

_HEADING = ("PACKAGE", "STATUS", "VERSION", "SINCE", "DECLARES", "ERROR")


def package_table(packages: Sequence[PackageState]) -> list[Line]:
    """Return a table of packages."""
    return table([_row(package) for package in packages], _HEADING)


def _row(package: PackageState) -> list[Cell]:
    declared = [f"{kind} {', '.join(names)}" for kind, names in package.contents.items() if names]
    return [
        package.name,
        package.status,
        package.version or "",
        format_short_time(package.changed_at),
        "; ".join(declared),
        Styled(package.error or "", "red"),
    ]
