"""The commands that steer a run."""

from typing import TYPE_CHECKING

import click

from .options import shared
from .output import show, show_json
from .session import connected, run_id

if TYPE_CHECKING:
    from ...domain.commands import Command
    from ..wiring import Connection


async def _steer(connection: "Connection", reference: str, command: "Command") -> None:
    from ...projections.state import state_of

    engine, run = connection.engine, await run_id(connection, reference)
    await engine.steer(run, command)
    fold = await engine.reader.fold(run)
    if shared("json"):
        show_json(state_of(fold).to_json())
    else:
        show([f"Run {run} is {fold.run.status}."])


@click.command()
@click.argument("run")
@connected
async def pause(connection: "Connection", run: str) -> None:
    """Start no more of a run's tasks. Running ones finish.

    \b
    Example:
      wakeline pause last
    """
    from ...domain.commands import PauseRun

    await _steer(connection, run, PauseRun())


@click.command()
@click.argument("run")
@click.option("--retry", is_flag=True, help="Give fresh attempts to what failed in this pause.")
@connected
async def resume(connection: "Connection", run: str, retry: bool) -> None:
    """Let workers go on with a paused run.

    \b
    Example:
      wakeline resume last --retry
    """
    from ...domain.commands import ResumeRun

    await _steer(connection, run, ResumeRun(retry=retry))


@click.command()
@click.argument("run")
@connected
async def cancel(connection: "Connection", run: str) -> None:
    """End a run at once, and interrupt its running tasks.

    \b
    Example:
      wakeline cancel 3f9a
    """
    from ...domain.commands import CancelRun

    await _steer(connection, run, CancelRun())


COMMANDS = [pause, resume, cancel]
