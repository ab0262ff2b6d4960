"""The command that runs statements on items."""

import base64
import re
import sys
from typing import TYPE_CHECKING

import click

from ...domain.wording import count
from .options import at_option, shared
from .output import Styled, say, show, show_json, table
from .session import connected

if TYPE_CHECKING:
    from ...application.items.statements import Outcome
    from ...domain.items.statements import Query
    from ..api.async_client import AsyncClient
    from ..api.recorded import Recorded

_TELLING_FIELDS = ("id", "title", "status", "type", "priority", "points", "assignee", "tags", "due")


def names_items(reference: str) -> bool:
    """Tell whether an argument is an item's id, or `items` for all."""
    return bool(re.fullmatch(r"items|item-\w{6}", reference.strip(), re.IGNORECASE))


async def recorded(client: "AsyncClient", reference: str) -> "Recorded":
    """Return the stream that an argument names. All items share one."""
    from ...domain.items.schema import ITEMS
    from ..api.recorded import Stored

    if names_items(reference) or reference == "sources":
        return Stored(client._engine, ITEMS if names_items(reference) else reference)
    return (await client.get(reference))._recorded


@click.command("exec")
@click.argument("statement")
@click.option("--set", "pairs", multiple=True, metavar="NAME=VALUE", help="The value of $NAME.")
@at_option
@click.option("--check", is_flag=True, help="Only say whether the statement is valid.")
@click.option("--dry-run", is_flag=True, help="Show the whole cascade, and store nothing.")
@connected
async def exec_(
    client: "AsyncClient",
    statement: str,
    pairs: tuple[str, ...],
    at: str | None,
    check: bool,
    dry_run: bool,
) -> int:
    """Select, create, update or delete items.

    STATEMENT is in the ruki language, or - for standard input.

    \b
    Example:
      wakeline exec 'create title="Fix the login" priority=1'
      wakeline exec 'select id, title where status != "done"'
    """
    from ...application.items import statements
    from ...domain.items.parser import MAX_TEXT_BYTES
    from ...domain.items.statements import Query
    from ..files.text import read_stream
    from .inputs import read_pairs

    if statement == "-":
        statement = read_stream(sys.stdin.buffer, "standard input", 4 * MAX_TEXT_BYTES)
    text, engine = statement.rstrip().removesuffix(";"), client._engine
    checked, triggers = await statements.check(engine, text, read_pairs(pairs))
    if check:
        show_json({"valid": True}) if shared("json") else show(["The statement is valid."])
        return 0
    outcome = await statements.perform(engine, checked, triggers, at, dry_run)
    if not isinstance(checked, Query):
        return _report(outcome, dry_run)
    if checked.sink and not dry_run:
        return await _pipe(client, checked, outcome)
    _show_rows(outcome, checked)
    return 0


def _show_rows(outcome: "Outcome", query: "Query") -> None:
    from ...domain.items.operations import text_of
    from ...domain.items.schema import ITEM_FIELDS

    if shared("json"):
        show_json(*outcome.rows)
    elif outcome.rows:
        names = _TELLING_FIELDS if query.fields == list(ITEM_FIELDS) else query.fields
        show(table([[text_of(row[name])[:200] for name in names] for row in outcome.rows], names))
    else:
        say("Nothing matches.")


def _report(outcome: "Outcome", dry_run: bool) -> int:
    from .views import event_line

    for warning in outcome.warnings:
        say(f"warning: {warning}")
    if shared("json"):
        cascade = {"events": outcome.to_json()["events"]} if dry_run else {}
        show_json({"changed": outcome.changed, "denied": outcome.denied, **cascade})
        return int(bool(outcome.denied))
    if dry_run:
        show(event_line(event, 11) for event in outcome.events if event.type != "trigger.loaded")
    ids = f": {' '.join(outcome.changed)}" if outcome.changed else "."
    show([f"{'Would change' if dry_run else 'Changed'} {count(len(outcome.changed), 'item')}{ids}"])
    show([Styled("denied: ", "red"), message] for message in outcome.denied)
    return int(bool(outcome.denied))


async def _pipe(client: "AsyncClient", query: "Query", outcome: "Outcome") -> int:
    from ...application.items.effects import COMMAND_LIMIT
    from ...domain.items.operations import EvaluationContext, text_of
    from ...domain.items.shell import variable_name
    from ...domain.items.state import ItemsState
    from ..bodies.scripts import run_script

    rows = [list(map(text_of, row.values())) for row in outcome.rows]
    failures = []
    if query.command:
        texts = query.command.evaluate(
            EvaluationContext(ItemsState(), client._engine.store.now(0), client._engine.actor), {}
        )
        values = {variable_name(index): text for index, text in enumerate(texts)}
        for row in rows:
            if failure := await run_script(query.command.script, values, COMMAND_LIMIT, row):
                failures.append(f"{row[0]}: {failure}")
                say(failures[-1])
    else:  # OSC 52 asks the terminal to fill its clipboard.
        copied = base64.b64encode("\n".join(map("\t".join, rows)).encode()).decode()
        sys.stderr.write(f"\x1b]52;c;{copied}\x07")
        say(f"Copied {count(len(rows), 'row')}.")
    if shared("json"):
        show_json({"rows": len(rows), "failures": failures})
    return int(bool(failures))


COMMANDS = [exec_]
