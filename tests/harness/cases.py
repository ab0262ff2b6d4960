"""The conformance cases, and the places of the stored fixtures."""

import json
from pathlib import Path

TESTS = Path(__file__).parents[1]
FIXTURES = TESTS / "fixtures"


def read_json_lines(path):
    # Not `splitlines`, which would also split at a U+2028 inside a string.
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


def cases(name):
    return read_json_lines(TESTS / "cases" / name)


def typed(value):
    """Spell a value so that `true` and `1` differ."""
    return json.dumps(value, sort_keys=True)


def with_later_fields(stored):
    """Return a run's stored state or row, with what is shown today for the fields it lacks."""
    today = stored | {"tags": {}}
    if "tasks" in stored:
        tasks = {name: task | {"progress": None} for name, task in stored["tasks"].items()}
        today |= {"tasks": tasks, "retried_as": None}
        today |= {"priority": 0, "headers": {}, "not_before": None}
        today |= dict.fromkeys(("status_detail", "restarted_as", "restarted_from"))
    return today
