"""The commands that build and list packages: `pack` and `packages`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ....domain.errors import InputError
from ..app import App, pass_app
from ..options import wants_json
from ..output import print_json, print_line, print_lines, print_message

if TYPE_CHECKING:
    from ...packages.folder import LocalPackageCopy

_LOAD_TIMEOUT_SECONDS = 15.0


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--to",
    "destination",
    metavar="DIR",
    default=".",
    type=click.Path(path_type=Path),
    help="The folder to write the zip to.",
)
@pass_app
async def pack(_app: App, folder: Path, destination: Path) -> None:
    """Check a package, zip it, and print the zip's path.

    \b
    Example:
      wakeline pack scoring --to packages
    """
    from ...packages.contents import write_zip

    try:
        package = await _check_package(folder)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    if destination.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the zip would be inside {folder}, and so in the next one. Use --to.")
    destination.mkdir(parents=True, exist_ok=True)
    zip_path = destination / f"{package.name}-{package.version}.zip"
    write_zip(package.folder, zip_path)
    if wants_json():
        print_json({"file": str(zip_path), "name": package.name, "version": package.version})
    else:
        print_line(str(zip_path))


async def _check_package(folder: Path) -> "LocalPackageCopy":
    """Load a copy of the package in a child process, as a worker would, and return the copy."""
    from ....application.code.registry import check_bundles
    from ...packages.folder import LocalPackageCopy

    package = LocalPackageCopy(folder)
    try:
        bundle = await package.start(_LOAD_TIMEOUT_SECONDS)
    finally:
        await package.stop()
    check_bundles([bundle], allow_missing_in=bundle)
    return package


@click.command()
@pass_app
async def packages(app: App) -> None:
    """List the packages that workers have loaded or refused.

    \b
    Example:
      wakeline packages
    """
    from ..views.packages import package_table

    states = await app.queries.packages.all()
    if wants_json():
        print_json(*(state.to_json() for state in states))
    elif states:
        print_lines(package_table(states))
    else:
        print_message('There are no packages. "packages:" in workflow.yaml names their folder.')


COMMANDS = [pack, packages]
