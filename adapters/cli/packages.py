"""The commands that make and list packages."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...domain.errors import InputError
from .options import shared
from .output import Styled, say, show, show_json, table
from .session import connected

if TYPE_CHECKING:
    from ..api.async_client import AsyncClient

_PATIENCE = 15.0


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--to", metavar="DIR", default=".", type=click.Path(path_type=Path), help="Where.")
@connected
async def pack(_: "AsyncClient", folder: Path, to: Path) -> None:
    """Check a package, zip it, and print the zip's path.

    \b
    Example:
      wakeline pack scoring --to packages
    """
    from ...application.code.registry import check_bundles
    from ..packages.contents import write_zip
    from ..packages.folder import LocalPackageCopy

    try:
        package = LocalPackageCopy(folder)
        try:
            bundle = await package.start(_PATIENCE)
        finally:
            await package.stop()
        check_bundles([bundle], allow_missing_in=bundle)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    if to.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the zip would be inside {folder}, and so in the next one. Use --to.")
    to.mkdir(parents=True, exist_ok=True)
    write_zip(package.folder, target := to / f"{package.name}-{package.version}.zip")
    if shared("json"):
        show_json({"file": str(target), "name": package.name, "version": package.version})
    else:
        show([str(target)])


@click.command()
@connected
async def packages(client: "AsyncClient") -> None:
    """List the packages that workers have loaded or refused.

    \b
    Example:
      wakeline packages
    """
    from ...application.packages.records import states
    from .views import moment

    found = await states(client._engine)
    rows = [
        (
            *(one.name, one.status, one.version or "", moment(one.changed_at)),
            "; ".join(
                f"{kind} {', '.join(names)}" for kind, names in one.contents.items() if names
            ),
            Styled(one.error or "", "red"),
        )
        for one in found
    ]
    if shared("json"):
        show_json(*(one.to_json() for one in found))
    elif rows:
        show(table(rows, ("PACKAGE", "STATUS", "VERSION", "SINCE", "DECLARES", "ERROR")))
    else:
        say('There are no packages. "packages:" in workflow.yaml names their folder.')


COMMANDS = [pack, packages]
