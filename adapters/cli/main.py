"""The `wakeline` command and its subcommands."""

import sys

import click

from . import (
    auditing,
    defining,
    items,
    maintenance,
    packages,
    reactors,
    reading,
    running,
    setting_up,
    sources,
    steering,
    travelling,
)
from .collector import expect_loading
from .failures import guarded
from .options import shared_options

_SECTIONS = {
    "Run": running.COMMANDS,
    "Read": reading.COMMANDS,
    "Steer": steering.COMMANDS,
    "Travel": travelling.COMMANDS,
    "Audit": auditing.COMMANDS,
    "React": [*items.COMMANDS, *sources.COMMANDS, *reactors.COMMANDS],
    "Define": [*defining.COMMANDS, *packages.COMMANDS],
    "Look after the store": maintenance.COMMANDS,
    "Set up": setting_up.COMMANDS,
}


class _Sections(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [
                        (f"{command.name:<11}", command.get_short_help_str(64))
                        for command in commands
                    ]
                )


@click.group(
    cls=_Sections,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="wakeline", message="wakeline %(version)s")
@shared_options
def wakeline() -> None:
    """Run workflows durably on Redis, and travel back through what they did.

    FILE is a YAML, JSON or Python file, or a module; add :NAME to pick one of its workflows.
    RUN is an id, the start of one, or "last"; to read an exported run, it is FILE[:RUN].

    \b
    Example:
      wakeline init
      wakeline run hello.yaml --set name=Ada
      wakeline show last
    """


def main() -> None:
    """Run the command line, and exit."""
    expect_loading()
    sys.exit(guarded(lambda: wakeline.main(prog_name="wakeline", standalone_mode=False)))
