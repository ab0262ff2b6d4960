"""The commands that steer a run."""

from typing import TYPE_CHECKING

import click

from .options import run_argument, set_option, shared
from .output import show, show_json
from .session import connected

if TYPE_CHECKING:
    from ...projections.run_state import RunState
    from ..api.async_client import AsyncClient


def _report(state: "RunState") -> None:
    if shared("json"):
        show_json(state.to_json())
    else:
        show([f"Run {state.id} is {state.status}."])


@click.command()
@run_argument
@connected
async def pause(client: "AsyncClient", run: str) -> None:
    """Start no more of a run's tasks. Running ones finish.

    \b
    Example:
      wakeline pause last
    """
    found = await client.get(run)
    await found.pause()
    _report(await found.state())


@click.command()
@run_argument
@click.option("--retry", is_flag=True, help="Give fresh attempts to what failed in this pause.")
@connected
async def resume(client: "AsyncClient", run: str, retry: bool) -> None:
    """Let workers go on with a paused run.

    \b
    Example:
      wakeline resume last --retry
    """
    found = await client.get(run)
    await found.resume(retry=retry)
    _report(await found.state())


@click.command()
@run_argument
@connected
async def cancel(client: "AsyncClient", run: str) -> None:
    """End a run at once, and interrupt its running tasks.

    \b
    Example:
      wakeline cancel 3f9a
    """
    found = await client.get(run)
    await found.cancel()
    _report(await found.state())


@click.command()
@run_argument
@click.argument("name")
@click.option("--input", "source", metavar="JSON|@FILE|-", help="The payload: any JSON value.")
@set_option
@click.option("--key", metavar="KEY", help="Makes a repeat count once.")
@connected
async def signal(
    client: "AsyncClient",
    run: str,
    name: str,
    source: str | None,
    pairs: tuple[str, ...],
    key: str | None,
) -> None:
    """Give a signal to a run that waits for it, or will.

    \b
    Example:
      wakeline signal last approval --input '{"approved": true}'
    """
    from .inputs import read_payload

    payload, found = read_payload(source, pairs, client._engine.max_payload), await client.get(run)
    await found.signal(name, payload, key=key)
    _report(await found.state())


COMMANDS = [pause, resume, cancel, signal]
