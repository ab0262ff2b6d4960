"""The command `entities`, and its subcommands."""

from collections.abc import Sequence

import click

from ....domain.errors import InputError
from ..app import App, pass_app
from ..options import at_option, wants_json
from ..output import (
    print_json,
    print_json_lines,
    print_line,
    print_lines,
    print_message,
    print_record,
)

_type_argument = click.argument("type_name", metavar="TYPE")


@click.group(invoke_without_command=True)
@pass_app
async def entities(app: App) -> None:
    """List the types of entity, or read or command entities.

    \b
    Example:
      wakeline entities
      wakeline entities show Account acct-7 --at 12
    """
    from ..views.entities import type_table

    types = await app.queries.entities.types()
    if wants_json():
        print_json(*(kind.to_json() for kind in types))
    elif types:
        print_lines(type_table(types))
    else:
        print_message("There are no entities. One exists once it has had a command.")


@entities.command("list")
@_type_argument
@click.option("--where", metavar="FIELD=VALUE", multiple=True, help="Only those with this value.")
@click.option("--refused", is_flag=True, help="Only those that have refused a sent command.")
@click.option("--at", metavar="TIME", help="As they were at this time.")
@click.option("--after", metavar="KEY", default="", help="Only the keys after this one.")
@click.option("--limit", type=click.IntRange(min=1), default=50, help="At most so many (50).")
@pass_app
async def list_entities(
    app: App,
    type_name: str,
    where: Sequence[str],
    refused: bool,
    at: str | None,
    after: str,
    limit: int,
) -> None:
    """List the entities of a type, in the order of their keys.

    \b
    Example:
      wakeline entities list Account --where status=frozen
    """
    from ..views.entities import entity_table

    queries = app.queries.entities
    await queries.type(type_name)
    found = await queries.find(
        type_name, where, refused=refused, at=at, after=after, limit=limit + 1
    )
    if wants_json():
        print_json(*(entity.to_json() for entity in found[:limit]))
    elif found:
        print_lines(entity_table(found[:limit]))
    else:
        print_message("There is no such entity.")
    if len(found) > limit:
        print_message("There are more. Give a higher --limit, or the last key as --after.")


@entities.command()
@_type_argument
@click.argument("key")
@at_option
@pass_app
async def show(app: App, type_name: str, key: str, at: str | None) -> None:
    """Print an entity's state and its timers.

    \b
    Example:
      wakeline entities show Account acct-7 --at 12
    """
    from ..views.entities import entity_lines

    print_record(await app.queries.entities.state(type_name, key, at), entity_lines)


@entities.command()
@_type_argument
@click.argument("key")
@at_option
@pass_app
async def history(app: App, type_name: str, key: str, at: str | None) -> None:
    """Print an entity's events: each command, with its reply and what it changed.

    \b
    Example:
      wakeline entities history Account acct-7
    """
    from ....domain.events import event_line
    from ..views.entities import event_lines

    entity = await app.queries.entities.state(type_name, key, at)
    async for page in app.queries.streams.pages(entity.stream):
        events = [event for event in page if event.position <= entity.position]
        if wants_json():
            print_json_lines(event_line(entity.stream, event) for event in events)
        else:
            print_lines(event_lines(events))
        if page[-1].position >= entity.position:
            return


@entities.command()
@_type_argument
@click.argument("key", required=False)
@at_option
@pass_app
async def diagram(app: App, type_name: str, key: str | None, at: str | None) -> None:
    """Print a type's statuses and commands as a Mermaid diagram. A KEY marks that entity's status.

    \b
    Example:
      wakeline entities diagram Account
    """
    if at is not None and key is None:
        raise InputError("--at is for one entity. Give its KEY.")
    text = await app.queries.entities.diagram(type_name, key, at)
    if wants_json():
        print_json({"mermaid": text})
    else:
        print_lines(text.splitlines())


@entities.command()
@_type_argument
@click.argument("key")
@click.argument("command")
@click.option("--input", "source", metavar="JSON|@FILE|-", help="The arguments, by name.")
@click.option("--set", "pairs", metavar="NAME=VALUE", multiple=True, help="One argument.")
@click.option("--key", "request_id", metavar="KEY", help="A repeat gives the first reply.")
@pass_app
async def send(
    app: App,
    type_name: str,
    key: str,
    command: str,
    source: str | None,
    pairs: Sequence[str],
    request_id: str | None,
) -> None:
    """Give an entity a command, through a worker that has its class, and print the reply.

    \b
    Example:
      wakeline entities send Account acct-7 withdraw --input '{"amount": 30}'
    """
    import sys

    from ....domain.wording import quote
    from ..inputs import read_input

    arguments = read_input(source, pairs, app.settings.max_payload)
    reply = await app.commands.entities.call_by_name(
        type_name, key, command, arguments, app.actor, request_id
    )
    if wants_json():
        print_json({"reply": reply})
    else:
        print_line(quote(reply, sys.maxsize))


@entities.command()
@_type_argument
@click.argument("key", required=False)
@pass_app
async def resume(app: App, type_name: str, key: str | None) -> None:
    """Let the timers and effects of imported entities go on: those of one, or of a whole type.

    \b
    Example:
      wakeline entities resume Account
    """
    await app.queries.entities.type(type_name)
    keys = await app.commands.entities.resume(type_name, key, app.actor)
    if wants_json():
        print_json({"resumed": keys})
    else:
        print_line(f"Resumed {len(keys):,}.")


@entities.command()
@_type_argument
@click.argument("key")
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept for good.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@pass_app
async def erase(app: App, type_name: str, key: str, reason: str, yes: bool) -> None:
    """Remove an entity's state and history from both stores, for good.

    \b
    Example:
      wakeline entities erase Account acct-7 --reason "request 2041"
    """
    from ....domain.wording import quote
    from ..questions import confirm

    await app.queries.entities.state(type_name, key)
    if not yes:
        confirm("erase", f"{type_name} {quote(key)} for good")
    await app.commands.entity_erasure.erase(type_name, key, reason, app.actor)
    if wants_json():
        print_json({"type": type_name, "key": key})
    else:
        print_line(f"Erased {type_name} {quote(key)}.")


COMMANDS: list[click.Command] = [entities]
