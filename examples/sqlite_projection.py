"""Keeps a SQLite table of runs up to date from the event feed. It is safe to kill at any time.

Usage: python examples/sqlite_projection.py runs.db [--until-idle]
"""

import sqlite3
import sys

import wakeline

SCHEMA = """
    CREATE TABLE IF NOT EXISTS runs (
        id TEXT PRIMARY KEY, workflow TEXT, last_event TEXT, failed_attempts INT, position INT
    )
"""
# Events are delivered at least once. The comparison of positions ignores duplicates.
UPSERT = """
    INSERT INTO runs VALUES (:run, :workflow, :type, 0, :position)
    ON CONFLICT (id) DO UPDATE
    SET last_event = :type, failed_attempts = failed_attempts + :failed, position = :position
    WHERE position < :position
"""
FAILURES = ["task.retrying", "task.failed"]


def main(database: str, until_idle: bool) -> None:
    db = sqlite3.connect(database)
    db.execute(SCHEMA)
    with wakeline.connect() as client:
        for event in client.subscribe("sqlite", ["run.*", *FAILURES], until_idle=until_idle):
            row = {
                "run": event.run,
                "type": event.type,
                "position": event.position,
                "workflow": event.data.get("workflow"),
                "failed": event.type in FAILURES,
            }
            # Asking for the next event marks this one as handled, so commit the row first.
            with db:
                db.execute(UPSERT, row)


if __name__ == "__main__":
    main(database=sys.argv[1], until_idle="--until-idle" in sys.argv)
