"""Keeps a SQLite table of runs from wakeline's feed. It may be killed at any time.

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
# Events come at least once. Comparing positions makes a repeated one change nothing.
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
            row = {"run": event.run, "type": event.type, "position": event.position}
            row |= {"workflow": event.data.get("workflow"), "failed": event.type in FAILURES}
            with db:  # The row is committed before the next event is asked for.
                db.execute(UPSERT, row)


if __name__ == "__main__":
    main(sys.argv[1], "--until-idle" in sys.argv)
