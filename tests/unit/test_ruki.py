"""The language: its conformance cases, its messages and its limits."""

import random
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from tests.harness.cases import cases
from tests.harness.simulation import seeds
from wakeline.domain.errors import StatementError
from wakeline.domain.items.gate import Gate
from wakeline.domain.items.operations import EvaluationContext, EvaluationError
from wakeline.domain.items.schema import DEFAULT_STATUSES, next_date
from wakeline.domain.items.state import ItemsState
from wakeline.domain.items.statements import Query, compile_statement
from wakeline.domain.items.triggers import Trigger, TriggerSet

NOW = datetime(2031, 4, 30, tzinfo=UTC)


def checked(text, kind="statement"):
    if kind == "trigger":
        return Trigger(text, None, 1, DEFAULT_STATUSES)
    return compile_statement(text, DEFAULT_STATUSES, {})


@pytest.mark.parametrize("case", cases("statements.jsonl"), ids=lambda case: case["text"][:60])
def test_text_is_valid_as_its_case_says(case):
    if case["valid"]:
        assert checked(case["text"], case["kind"])
    else:
        with pytest.raises(StatementError):
            checked(case["text"], case["kind"])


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
    for _ in seeds(1_500):
        case = rng.choice(samples)
        parts = case["text"].split()
        at = rng.randrange(len(parts))
        parts[at : at + rng.randrange(2)] = rng.sample(words, rng.randrange(2))
        with suppress(StatementError, EvaluationError), board.dry_run():
            made = checked(" ".join(parts), case["kind"])
            valid += 1
            gate = Gate(board, TriggerSet([made] if case["kind"] == "trigger" else []), "test")
            if isinstance(made, Query):
                made.select_items(EvaluationContext(board, NOW, "test"))
            else:
                changes = [
                    'create title="B"',
                    "update where points = 0 set points=1",
                    "delete where points = 1",
                ]
                for change in map(checked, changes) if case["kind"] == "trigger" else [made]:
                    gate.perform(change)
    assert valid > len(seeds(125))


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
