"""`manage.py wakeline …`: the whole command line, with the project's settings and jobs."""

import argparse
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from ....__main__ import open_server
from ....adapters.cli.main import main


class Command(BaseCommand):  # type: ignore[misc]
    """Passes its arguments on. `worker` and `serve` need no FILE."""

    help = "Runs wakeline's command line with this project's settings and jobs."

    def run_from_argv(self, argv: list[str]) -> None:
        """Run the command line, without the two options that Django has acted on."""
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--settings")
        parser.add_argument("--pythonpath")
        _, arguments = parser.parse_known_args(argv[2:])
        main(open_server, arguments, "manage.py wakeline", files=["wakeline.django.discovered"])

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """Accept any arguments from `call_command`, so that `handle` can explain itself."""
        parser.add_argument("arguments", nargs=argparse.REMAINDER)

    def handle(self, *args: Any, **options: Any) -> None:
        """Refuse `call_command`, since a command takes over its process's signals and output."""
        raise CommandError("wakeline runs only from a shell. In Python, use wakeline.connect().")
