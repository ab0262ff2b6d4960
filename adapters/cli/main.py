"""The `wakeline` command and its subcommands."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import click

from ..encoding import restart_in_utf8_mode
from .commands import (
    audit,
    control,
    definitions,
    entities,
    feed,
    items,
    limits,
    maintenance,
    packages,
    reactors,
    retention,
    runs,
    search,
    setup,
    sources,
    starts,
    time_travel,
    workers,
    workflows,
)
from .errors import exit_status_of
from .exits import RestartError, exit_process, replace_process
from .gc_tuning import tune_gc_for_imports
from .options import global_options

if TYPE_CHECKING:
    from .server import OpenServer

_HELP_SECTIONS: dict[str, list[click.Command]] = {
    "Run workflows": [*starts.COMMANDS, *workers.COMMANDS],
    "Inspect runs": [*search.COMMANDS, *runs.COMMANDS],
    "Control runs": [*control.COMMANDS, *limits.COMMANDS],
    "Time travel": time_travel.COMMANDS,
    "Audit": [*audit.COMMANDS, *feed.COMMANDS],
    "Entities, items, sources and reactors": [
        *entities.COMMANDS,
        *items.COMMANDS,
        *sources.COMMANDS,
        *reactors.COMMANDS,
    ],
    "Define workflows": [*definitions.COMMANDS, *workflows.COMMANDS, *packages.COMMANDS],
    "Maintain the store": [*maintenance.COMMANDS, *retention.COMMANDS],
    "Set up": setup.COMMANDS,
}
_NAME_WIDTH = 11
_SUMMARY_WIDTH = 64


class _SectionedGroup(click.Group):
    """A group whose help lists its commands in sections."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _HELP_SECTIONS.items():
            # Padding the names lines up the summaries of all sections.
            rows = [
                (f"{command.name:<{_NAME_WIDTH}}", command.get_short_help_str(_SUMMARY_WIDTH))
                for command in commands
            ]
            with formatter.section(title):
                formatter.write_dl(rows)


@click.group(
    cls=_SectionedGroup,
    commands=[command for commands in _HELP_SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="wakeline", message="wakeline %(version)s")
@global_options
def wakeline() -> None:
    """Run workflows durably on Redis, and inspect or fork any moment of a run.

    FILE is a YAML, JSON or Python file, or a module. Add :NAME to pick one of its workflows.
    RUN is an id, the start of an id, "last", or WORKFLOW/KEY. An exported run is FILE[:RUN].

    \b
    Example:
      wakeline init
      wakeline run hello.yaml --set name=Ada
      wakeline show last
    """


def main(
    open_server: "OpenServer",
    arguments: Sequence[str] | None = None,
    program: str = "wakeline",
    files: Sequence[str] = (),
) -> None:
    """Run the command line, and exit. `wakeline serve` gets its HTTP server from `open_server`.

    `files` are for `worker` and `serve`, if those are given none.
    """
    restart_in_utf8_mode()
    tune_gc_for_imports()
    run = partial(
        wakeline.main,
        arguments,
        prog_name=program,
        standalone_mode=False,
        obj=open_server,
        default_map={name: {"files": files} for name in ("worker", "serve")},
    )
    try:
        exit_process(exit_status_of(run))
    except RestartError as restart:
        replace_process(restart.folder)
