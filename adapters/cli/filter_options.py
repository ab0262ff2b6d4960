"""The options that select runs, and those that turn a command into a bulk action."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import click

from ...domain.errors import InputError
from ...domain.statuses import RunStatus
from .options import complete_with

_Command = Callable[..., Any]

# The metavar and the help of each filter. Those without a metavar are flags.
_FILTERS = {
    "workflow": ("NAME", "Of this workflow. It may be repeated."),
    "status": ("STATUS", "Pending, running, failed, … It may be repeated."),
    "version": ("VERSION", "Of this version. It may be repeated."),
    "created_since": ("TIME", "Created at or after a time, or at most 2h ago."),
    "created_until": ("TIME", "Created before a time, or more than 2h ago."),
    "start_key": ("TEXT", "With this start key. order-* is a prefix."),
    "where": ("KEY=VALUE", "With this tag, or this value at the top of the input."),
    "error": ("TEXT", "Whose error has this code, or this text in its message."),
    "failed_task": ("NAME", "In which this task has failed."),
    "waiting_for": ("SIGNAL", "That await this signal now."),
    "unresolved": (None, "That have not been retried."),
}
_REPEATABLE = ("workflow", "status", "version", "where")
_SHORT_FLAGS = {"created_since": "--since", "created_until": "--until", "start_key": "--key"}


class FilterOption(click.Option):
    """An option that help lists under "Filters"."""


class FilteredCommand(click.Command):
    """A command whose help lists its filters apart from its other options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write both sections."""
        for title, wants_filters in (("Options", False), ("Filters, for the runs", True)):
            records = [
                record
                for parameter in self.get_params(ctx)
                if isinstance(parameter, FilterOption) is wants_filters
                and isinstance(parameter, click.Option)
                and (record := parameter.get_help_record(ctx))
            ]
            with formatter.section(title):
                formatter.write_dl(records)


class Bulk(NamedTuple):
    """`--all`, and what comes with it."""

    all_runs: bool
    filters: dict[str, Any]
    yes: bool
    rate: str | None


def filter_options(*taken_flags: str) -> Callable[[_Command], _Command]:
    """Add the filters to a command, which gets those that are given as one argument, `filters`.

    `taken_flags` are the short ones that mean something else in this command.
    """

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def callback(**arguments: Any) -> Any:
            values = {name: arguments.pop(f"by_{name}") for name in _FILTERS}
            filters = {name: value for name, value in values.items() if value or value == ""}
            return command(filters=filters, **arguments)

        decorated: _Command = callback
        for name in reversed(_FILTERS):
            decorated = _filter_option(name, taken_flags)(decorated)
        return decorated

    return decorate


def bulk_options(*taken_flags: str) -> Callable[[_Command], _Command]:
    """Add `--all` and its options to a command. It gets them as one argument, `bulk`."""

    def decorate(command: _Command) -> _Command:
        @click.option(
            "--all", "all_runs", is_flag=True, help="Act on all runs that pass the filters."
        )
        @click.option("--yes", "-y", is_flag=True, help="Do not ask.")
        @click.option("--rate", metavar="RATE", help="With --all: act on at most 50/s, say.")
        @filter_options(*taken_flags)
        @functools.wraps(command)
        def callback(
            all_runs: bool, yes: bool, rate: str | None, filters: dict[str, Any], **arguments: Any
        ) -> Any:
            if not all_runs and (filters or rate):
                raise InputError("filters and --rate need --all, in place of a run.")
            return command(bulk=Bulk(all_runs, filters, yes, rate), **arguments)

        return callback

    return decorate


def require_run_or_all(run: object, wants_all: object) -> None:
    """Raise `InputError` unless exactly one of the two is given."""
    if bool(run) is bool(wants_all):
        raise InputError("give either a RUN, or --all with any filters.")


def _filter_option(name: str, taken_flags: tuple[str, ...]) -> Callable[[_Command], _Command]:
    metavar, help_text = _FILTERS[name]
    flags = [f"--{name.replace('_', '-')}"]
    if (short := _SHORT_FLAGS.get(name)) and short not in taken_flags:
        flags.append(short)
    return click.option(
        *flags,
        f"by_{name}",
        cls=FilterOption,
        metavar=metavar,
        is_flag=metavar is None,
        multiple=metavar is not None,
        callback=None if metavar is None or name in _REPEATABLE else _only_value,
        help=help_text,
        shell_complete=complete_with(*map(str, RunStatus)) if name == "status" else None,
    )


def _only_value(_: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    if len(values) > 1:
        raise InputError(f"{option.opts[0]} takes one value. Repeat the command for the others.")
    return values[0] if values else None
