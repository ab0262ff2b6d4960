"""The commands for the feed of all events: `tail` and `unsubscribe`."""

import click

from ..app import App, pass_app
from ..options import wants_json
from ..output import print_json, print_line


@click.command()
@click.option(
    "--type", "types", multiple=True, metavar="TYPE", help="Print only this type, such as 'run.*'."
)
@click.option(
    "--all", "from_start", is_flag=True, help="Begin at the first event, not at recent commits."
)
@click.option("--name", metavar="NAME", help="Continue from this subscriber's stored cursor.")
@click.option("--until-idle", is_flag=True, help="Stop once there are no more events.")
@pass_app
async def tail(
    app: App, types: tuple[str, ...], from_start: bool, name: str | None, until_idle: bool
) -> None:
    """Print the events of all runs as they happen.

    \b
    Example:
      wakeline tail --type task.failed --type 'run.*'
    """
    from ..views.events import feed_line

    if name is None:
        events = app.queries.feed.tail(types or None, until_idle, from_start)
    else:
        events = app.queries.feed.subscribe(name, types or None, until_idle)
    async for event in events:
        if wants_json():
            print_json(event.to_json())
        else:
            print_line(feed_line(event))


@click.command()
@click.argument("name")
@pass_app
async def unsubscribe(app: App, name: str) -> None:
    """Delete a subscriber's cursor, which may be delaying archiving.

    \b
    Example:
      wakeline unsubscribe old-report
    """
    await app.commands.subscribers.unsubscribe(name)
    if wants_json():
        print_json({"unsubscribed": name})


COMMANDS = [tail, unsubscribe]
