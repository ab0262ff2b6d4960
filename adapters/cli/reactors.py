"""The commands that feed, show and steer reactors."""

from typing import TYPE_CHECKING

import click

from ...domain.wording import quote
from .options import at_option, shared
from .output import Line, Styled, say, show, show_json, table
from .session import answer, connected

if TYPE_CHECKING:
    from ...projections.reactor_state import ReactorState
    from ..api.async_client import AsyncClient

_HEADING = ("REACTOR", "STATUS", "FIRES ON", "POSITION", "FIRINGS", "BACKLOG", "LAST ERROR")
_STEERING = {
    "pause": "Stop a reactor from firing. Values still arrive.",
    "resume": "Let a reactor fire again, beginning with its backlog.",
    "fire": "Fire a reactor on the values that it has.",
    "remove": "Let a reactor take no more values, until a worker defines it again.",
}


def _errors(state: "ReactorState") -> str:
    errors = state.last["errors"] if state.last else {}
    return "; ".join(f"{graph}: {error['message'][:200]}" for graph, error in errors.items())


def _row(state: "ReactorState") -> list[str | Styled]:
    rule = state.definition
    trigger = f"{rule['when']} of {', '.join(rule['accumulators'])} ({rule['inputs']})"
    counts = (f"{number:,}" for number in (state.position, state.firings, state.backlog))
    return [state.name, state.status, trigger, *counts, Styled(_errors(state), "red")]


def _details(state: "ReactorState") -> list[Line]:
    facts = list(zip(map(str.lower, _HEADING), _row(state), strict=True))[:-1]
    facts += [(f"value {name}", quote(value, 200)) for name, value in state.values.items()]
    facts += [(f"batch {name}", quote(value, 200)) for name, value in state.batches.items()]
    if last := state.last:
        facts.append(("last firing", f"{last['number']:,}, at position {last['position']}"))
        facts += [
            (key, quote(last[key], 400)) for key in ("inputs", "outputs", "runs") if last[key]
        ]
        facts += [("errors", Styled(_errors(state), "red"))] if last["errors"] else []
    return table([(Styled(name, "dim"), fact) for name, fact in facts])


@click.command(context_settings={"ignore_unknown_options": True})  # A value may be negative.
@click.argument("name")
@click.argument("value")
@connected
async def emit(client: "AsyncClient", name: str, value: str) -> None:
    """Give a value to the accumulators of a name.

    VALUE is JSON if it parses, else text.

    \b
    Example:
      wakeline emit price 101.5
    """
    from ..files.json_text import json_or_text

    await client.emit(name, json_or_text(value))
    if shared("json"):
        show_json({"accumulator": name})


@click.group(invoke_without_command=True)
@connected
async def reactors(client: "AsyncClient") -> None:
    """List the reactors; or show, pause, resume or fire one.

    \b
    Example:
      wakeline reactors
      wakeline reactors show prices --at 12
    """
    if click.get_current_context().invoked_subcommand:
        return
    states = await client._engine.reactors.all()
    if shared("json"):
        show_json(*(state.to_json() for state in states))
    elif states:
        show(table(list(map(_row, states)), _HEADING))
    else:
        say('There are no reactors. "serve" and "worker" define those of their files.')


@reactors.command("show")
@click.argument("name")
@at_option
@connected
async def show_reactor(client: "AsyncClient", name: str, at: str | None) -> None:
    """Print a reactor's values, and the inputs and outputs of its last firing.

    \b
    Example:
      wakeline reactors show prices --at 12
    """
    answer(await client.reactor(name, at), _details)


def _add_steering(verb: str, summary: str) -> None:
    @reactors.command(verb, help=f"{summary}\n\n\b\nExample:\n  wakeline reactors {verb} prices")
    @click.argument("name")
    @connected
    async def steer(client: "AsyncClient", name: str) -> None:
        state = await client._engine.reactors.steer(name, verb)
        answer(state, lambda state: table([_row(state)], _HEADING))


for _verb, _summary in _STEERING.items():
    _add_steering(_verb, _summary)

COMMANDS: list[click.Command] = [emit, reactors]
