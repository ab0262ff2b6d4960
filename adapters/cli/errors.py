"""Turns an error into a message and an exit status."""

import io
import os
from collections.abc import Callable

import click

from ...domain.errors import DefinitionError, InputError, StoreError, WakelineError
from .exits import RestartError
from .output import print_message

EXIT_OK = 0
EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_STORE_ERROR = 3
EXIT_INTERRUPTED = 130


def exit_status_of(command: Callable[[], object]) -> int:
    """Call a command and return its exit status. An error is reported without a traceback."""
    try:
        status = command()
    except RestartError:
        raise
    except click.ClickException as error:
        usage = io.StringIO()
        error.show(usage)
        print_message(usage.getvalue().rstrip())
        return error.exit_code
    except WakelineError as error:
        # Each line of a DefinitionError already begins with a file's name.
        prefix = "" if isinstance(error, DefinitionError) else "wakeline: "
        print_message(f"{prefix}{error}")
        return _exit_status_for(error)
    except (click.Abort, KeyboardInterrupt):
        return EXIT_INTERRUPTED
    except OSError as error:
        print_message(f"wakeline: {error}")
        return EXIT_FAILED
    except Exception as error:
        if os.environ.get("WAKELINE_DEBUG"):
            raise
        print_message(f"wakeline: internal error: {error!r}. WAKELINE_DEBUG=1 shows where.")
        return EXIT_FAILED
    return status if isinstance(status, int) else EXIT_OK


def _exit_status_for(error: WakelineError) -> int:
    if isinstance(error, InputError):
        return EXIT_BAD_INPUT
    if isinstance(error, StoreError):
        return EXIT_STORE_ERROR
    return EXIT_FAILED
