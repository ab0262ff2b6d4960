"""How each failure becomes a message and an exit status."""

import io
import os
from collections.abc import Callable

import click

from ...domain.errors import DefinitionError, InputError, StoreError, WakelineError
from .output import say

_INTERRUPTED = 130


def guarded(command: Callable[[], object]) -> int:
    """Return a command's exit status, having reported any failure without a traceback."""
    try:
        status = command()
    except click.ClickException as error:
        error.show(text := io.StringIO())
        say(text.getvalue().rstrip())
        return error.exit_code
    except WakelineError as error:
        say(str(error) if isinstance(error, DefinitionError) else f"wakeline: {error}")
        return 2 if isinstance(error, InputError) else 3 if isinstance(error, StoreError) else 1
    except (click.Abort, KeyboardInterrupt):
        return _INTERRUPTED
    except OSError as error:
        say(f"wakeline: {error}")
        return 1
    except Exception as error:
        if os.environ.get("WAKELINE_DEBUG"):
            raise
        say(f"wakeline: internal error: {error!r}. WAKELINE_DEBUG=1 shows where.")
        return 1
    return status if isinstance(status, int) else 0
