"""The language: its conformance cases, its messages and its limits."""

import json
import random
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pytest

import wakeline
from tests.harness.command_line import write
from wakeline import StatementError
from wakeline.domain.items.gate import Gate
from wakeline.domain.items.operations import EvaluationContext, EvaluationError
from wakeline.domain.items.schema import DEFAULT_STATUSES, new_row, next_date
from wakeline.domain.items.shell import variable
from wakeline.domain.items.state import ItemsState
from wakeline.domain.items.statements import Query, check_statement
from wakeline.domain.items.triggers import Trigger, TriggerSet

NOW = datetime(2031, 4, 30, tzinfo=UTC)


def cases(name):
    return list(map(json.loads, (Path(__file__).parent / "cases" / name).read_text().splitlines()))


def checked(text, kind="statement"):
    if kind == "trigger":
        return Trigger(text, None, 1, DEFAULT_STATUSES)
    return check_statement(text, DEFAULT_STATUSES, {})


@pytest.mark.parametrize("case", cases("statements.jsonl"), ids=lambda case: case["text"][:60])
def test_text_is_valid_as_its_case_says(case):
    if case["valid"]:
        assert checked(case["text"], case["kind"])
    else:
        with pytest.raises(StatementError):
            checked(case["text"], case["kind"])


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


def test_bad_text_gets_its_line_its_column_a_pointer_and_the_nearest_name():
    with pytest.raises(StatementError) as refusal:
        checked('select title\nwhere asignee = "x"')
    assert str(refusal.value).splitlines() == [
        'line 2, column 7: there is no field "asignee". Did you mean "assignee"?',
        '  where asignee = "x"',
        "        ^",
    ]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("selct", 'Did you mean "select"?'),
        ('select where status = "dnoe"', 'Did you mean "done"?'),
        ("select where title = 'a'", "double quotes"),
        ("select where cuont(select) > 1", 'Did you mean "count"?'),
        ("select where title = $name", "$name is not given"),
        pytest.param("select where " + "(" * 30_000, "more than 64 deep", id="brackets"),
        pytest.param(
            "select where " + "not " * 15_000 + "points = 1", "more than 64 deep", id="nots"
        ),
        pytest.param("select " + " " * 70_000, "longer than 64 KiB", id="long"),
    ],
)
def test_a_refusal_names_its_cause(text, says):
    with pytest.raises(StatementError) as refusal:
        checked(text)
    assert says in str(refusal.value)


def test_no_text_gives_any_exception_but_the_languages_own():
    rng, samples = random.Random(1), cases("statements.jsonl")
    words = [word for case in samples for word in case["text"].split()]
    words += [
        "\\",
        '"',
        "\0",
        "\ud800",
        "9" * 30,
        "99999year",
        "empty",
        "$x",
        "new.input.a",
        "runs",
    ]
    board, valid = ItemsState(), 0
    board.begin(NOW, "test")
    Gate(board, TriggerSet(), "test").perform(checked('create title="A" due=2031-01-01 tags=["a"]'))
    for _ in range(6_000):
        case = rng.choice(samples)
        parts = case["text"].split()
        at = rng.randrange(len(parts))
        parts[at : at + rng.randrange(2)] = rng.sample(words, rng.randrange(2))
        with suppress(StatementError, EvaluationError), board.dry_run():
            made = checked(" ".join(parts), case["kind"])
            valid += 1
            gate = Gate(board, TriggerSet([made] if case["kind"] == "trigger" else []), "test")
            if isinstance(made, Query):
                made.of_items(gate.world)
            else:
                changes = [
                    'create title="B"',
                    "update where points = 0 set points=1",
                    "delete where points = 1",
                ]
                for change in map(checked, changes) if case["kind"] == "trigger" else [made]:
                    gate.perform(change)
    assert valid > 500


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
    rng, command = random.Random(2), checked(f"after create run({action})", "trigger").command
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
        row = new_row("ITEM-AAAAAA", "backlog", "test", NOW) | {
            "title": "".join(rng.choices(pieces, k=8))
        }
        values = command.evaluate(EvaluationContext(ItemsState(), NOW, "test", None, row), row)
        variables = {variable(index): value for index, value in enumerate(values)}
        printed = subprocess.check_output(
            ["sh", "-c", command.script], env=variables | {"PATH": "/usr/bin:/bin"}
        )
        assert printed.decode() == row["title"]
    assert not Path("hit").exists()


@pytest.mark.parametrize(
    ("recurrence", "date"),
    [
        ("0 0 * * *", "05-01"),
        ("0 0 * * WED", "05-07"),
        ("0 0 * * THU", "05-01"),
        ("0 0 31 * *", "05-31"),
    ],
)
def test_the_next_date_is_after_today(recurrence, date):
    assert f"{next_date(recurrence, NOW):%m-%d}" == date
