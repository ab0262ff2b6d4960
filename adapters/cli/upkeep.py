"""The commands that look after the store."""

from typing import TYPE_CHECKING

import click

from ...domain.wording import count
from .options import shared
from .output import Styled, say, show, show_json, table
from .session import connected

if TYPE_CHECKING:
    from ..wiring import Connection

_MARKS = {
    "ok": Styled("✓", "green"),
    "warning": Styled("!", "yellow"),
    "problem": Styled("✗", "red"),
}


@click.command()
@connected
async def doctor(connection: "Connection") -> int:
    """Check the store, its workers and its backlog.

    It exits with 1 if it finds a problem. A warning does not change the exit status.

    \b
    Example:
      wakeline doctor --url redis://127.0.0.1:6379
    """
    from ..redis.health import examine

    await connection.engine.open()
    findings = await examine(connection.store)
    healthy = all(finding.level != "problem" for finding in findings)
    if shared("json"):
        show_json({"ok": healthy, "checks": [finding.to_json() for finding in findings]})
        return int(not healthy)
    for server in dict.fromkeys(finding.server for finding in findings):
        rows: list[tuple[str | Styled, ...]] = []
        for finding in (one for one in findings if one.server == server):
            rows.append((_MARKS[finding.level], finding.check, finding.detail))
            rows += [("", "", Styled(finding.cure, "dim"))] if finding.cure else []
        title = f"Server {server}" if server else f"Namespace {connection.settings.namespace}"
        show([Styled(title, "bold"), *table(rows)])
    return int(not healthy)


@click.command()
@connected
async def rebuild(connection: "Connection") -> int:
    """Make the queues, timers and indexes again from the events.

    Stop the workers first. No event is changed.

    \b
    Example:
      wakeline rebuild
    """
    from ...application import rebuilding

    await connection.engine.open()
    if workers := await connection.store.leases.live():
        say(
            f"{count(len(workers), 'worker')} may still be running. If so, subscribers can get "
            "events out of order until you stop them and rebuild again."
        )
    report = await rebuilding.rebuild(connection.engine)
    for damage in report.damaged:
        say(damage)
    if shared("json"):
        show_json(report.to_json())
    else:
        show([f"Rebuilt {count(report.runs, 'run')}, {report.unfinished:,} of them unfinished."])
    return int(bool(report.damaged))


COMMANDS = [doctor, rebuild]
