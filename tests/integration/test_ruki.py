"""The language, through the real engine and a real shell."""

import json
import random
import subprocess
from pathlib import Path

import pytest

import wakeline
from tests.harness.cases import cases
from tests.harness.command_line import write
from tests.unit.drivers import START, trigger_set
from wakeline.domain.items.operations import EvaluationContext
from wakeline.domain.items.schema import new_row
from wakeline.domain.items.shell import variable_name
from wakeline.domain.items.state import ItemsState


@pytest.mark.parametrize("case", cases("triggers.jsonl"), ids=lambda case: case["id"])
def test_triggers_act_as_their_case_says(case, client):
    ids = {}
    for given in case["given"]:
        fields = given | {"dependsOn": [ids[title] for title in given.get("dependsOn", ())]}
        [ids[given["title"]]] = client.create_item(**fields).changed
    with wakeline.connect(
        config=write("case.json", json.dumps({"triggers": case["triggers"]}))
    ) as guarded:
        denied = [guarded.exec(text) for text in case["do"]][-1].denied
    expected = case["expect"]
    assert len(denied) == len(expected["denied"])
    assert all(part in message for part, message in zip(expected["denied"], denied, strict=True))
    created = [event.task for event in client.subscribe("test", "item.created", until_idle=True)]
    rows = sorted(client.exec("select").rows, key=lambda row: created.index(row["id"]))
    titles = {item: title for title, item in ids.items()} | {
        row["id"]: row["title"] for row in rows
    }
    assert len(rows) == len(expected["items"])
    for row, item in zip(rows, expected["items"], strict=True):
        row["dependsOn"] = sorted(titles[one] for one in row["dependsOn"])
        wanted = {name: sorted(one) if isinstance(one, list) else one for name, one in item.items()}
        assert {name: row[name] for name in item} == wanted


@pytest.mark.parametrize(
    "action",
    [
        '"printf %s " + title',
        '"printf %s \'" + title + "\'"',
        '"printf %s \\"" + title + "\\""',
        '"printf %s \\"$(printf %s " + title + ".)\\" | head -c -1"',
    ],
)
def test_any_title_reaches_a_command_as_text(action):
    rng, command = random.Random(2), trigger_set(f"after create run({action})").triggers[0].command
    pieces = [
        "'",
        '"',
        "$(touch hit)",
        "`touch hit`",
        ";",
        " ",
        "\n",
        "\\",
        "*",
        "$HOME",
        "#",
        "é",
        "&",
        "|",
    ]
    for _ in range(100):
        row = new_row("ITEM-AAAAAA", "backlog", "test", START) | {
            "title": "".join(rng.choices(pieces, k=8))
        }
        values = command.evaluate(EvaluationContext(ItemsState(), START, "test", None, row), row)
        variables = {variable_name(index): value for index, value in enumerate(values)}
        printed = subprocess.check_output(
            ["sh", "-c", command.script], env=variables | {"PATH": "/usr/bin:/bin"}
        )
        assert printed.decode() == row["title"]
    assert not Path("hit").exists()
