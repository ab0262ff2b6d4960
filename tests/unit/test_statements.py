"""What ruki's statements select and write, and what is said of a bad one."""

from datetime import date, datetime, timedelta

import pytest

from tests.unit.drivers import Items, trigger_set
from wakeline.domain.errors import InputError, StatementError
from wakeline.domain.items.schema import DEFAULT_STATUSES
from wakeline.domain.items.statements import change_from_fields, compile_statement


@pytest.fixture
def items():
    items = Items()
    first = items.add("A", status="done", points=1, tags=["x", "y"], due=date(2030, 1, 5))
    items.add("B", type="bug", points=5, assignee="ann", dependsOn=[first], recurrence="weekly")
    items.add("C", status="In Progress", priority=4, description="needs care")
    return items


def checked(text, **parameters):
    return compile_statement(text, DEFAULT_STATUSES, parameters)


@pytest.mark.parametrize(
    ("where", "titles"),
    [
        ('status = "inProgress"', "C"),
        ('status != "done" and "bug" = type', "B"),
        ('status = "done" and status = "backlog"', ""),
        ('status in ["Done", "backlog"]', "AB"),
        ('title not in ["A", "B"]', "C"),
        ("points >= 5 or not priority < 4", "BC"),
        ("points + 2 = priority", "A"),
        ("points in [1, 0]", "AC"),
        ("assignee = user()", "B"),
        ("assignee = empty", "AC"),
        ("empty != due", "A"),
        ("tags is not empty", "A"),
        ('tags = ["y", "x"]', "A"),
        ('"x" in tags', "A"),
        ('"care" in description', "C"),
        ("due < today() + 1week", "A"),
        ("due - 1day = 2030-01-04", "A"),
        ("due - today() > 3days", "A"),
        ("createdAt > now() - 1hour", "ABC"),
        ('recurrence = "0 0 * * mon"', "B"),
        ("next_date(recurrence) = 2030-01-07", "B"),
        ('dependsOn any status = "done"', "B"),
        ("dependsOn all points > 1", "AC"),
        ("blocks(id) is not empty", "A"),
        ("count(select) = 3 and count(select where points > 0) = 2", "ABC"),
        ('title = "\\x41" or title = "\\102" or title = "\\u0043\\n" -- a comment', "AB"),
    ],
)
def test_a_condition_selects_the_items_that_meet_it(items, where, titles):
    assert items.titles(where) == list(titles)


@pytest.mark.parametrize(
    ("where", "titles"),
    [
        ("id = $id", "A"),
        ("$id = id", "A"),
        ("id = $lower", "A"),
        ('id in [$id, $id, "ITEM-000000"]', "A"),
        ("id in blocks($lower)", "B"),
        ("id = $id and points = 9", ""),
    ],
)
def test_items_are_found_by_id_and_by_dependency(items, where, titles):
    first = items.select()[0]["id"]
    assert items.titles(where, id=first, lower=first.lower()) == list(titles)


def test_a_parameter_is_a_value_and_never_syntax(items):
    assert items.titles("title = $t", t='A" or title = "B') == []
    assert items.titles("due = $day", day="2030-01-05") == ["A"]
    assert items.titles("due > today() + $gap", gap=timedelta(days=1)) == ["A"]
    assert items.titles("createdAt < $time", time=datetime(2031, 1, 1)) == ["A", "B", "C"]


def test_rows_are_sorted_by_each_key_in_turn_with_unset_values_first(items):
    assert items.select("select title order by due, points desc limit 2") == [
        {"title": "B"},
        {"title": "C"},
    ]


def test_an_index_follows_updates_deletes_and_undos(items):
    items.state.confirm()
    assert items.titles('status = "done"') == ["A"]
    items.do('update where title = "B" set status="done"')
    items.do('delete where title = "A"')
    assert items.titles('status = "done"') == ["B"]
    items.state.undo()
    assert items.titles('status = "done"') == ["A"]


@pytest.mark.parametrize(
    ("assignments", "field", "value"),
    [
        ("points=2 priority=points + 1", "priority", 3),
        ('title=" " + title + "! "', "title", "A!"),
        ('tags=tags + ["a"] - "x"', "tags", ["a", "y"]),
        ("tags=tags + empty", "tags", ["x", "y"]),
        ("tags=empty", "tags", []),
        ("due=due + 1month", "due", "2030-02-04"),
        ("due=next_date(recurrence)", "due", None),
        ('type="Feature"', "type", "story"),
        ('recurrence="monthly"', "recurrence", "0 0 1 * *"),
    ],
)
def test_assignments_are_made_left_to_right(items, assignments, field, value):
    items.do(f'update where title = "A" set {assignments}')
    assert items.select('select where status = "done"')[0][field] == value


@pytest.mark.parametrize(
    ("assignment", "says"),
    [
        ("points=points + 6", "from 0 to 10"),
        ('title=" "', "blank"),
        ("due=9999-12-31 + 1day", "calendar"),
        ("points=points + empty", "empty"),
        ("points=empty + 1", "empty"),
        ("description=$half + $half", "1,048,576"),
    ],
)
def test_a_value_that_cannot_be_computed_for_one_item_changes_no_item(items, assignment, says):
    before = items.select()
    with pytest.raises(InputError, match=says):
        items.do(f"update where points >= 0 set {assignment}", half="x" * 600_000)
    assert items.select() == before


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("select where", "the end"),
        ('select where title = "a', "never closed"),
        ("select where title ~ 1", "~"),
        ('select where title = "\ud800"', "Unicode"),
        ('select where title = "\\q"', "escape"),
        ('select where title = "\\ud800"', "escape"),
        ("select where due = 2030-02-30", "calendar"),
        ("select where points = 9999999999999999999", "too large"),
        ("select where due > today() + 9999999999999year", "too large"),
        ("select limit 0", "at least 1"),
        ("select title, title", "twice"),
        ("select order by tags", "no order"),
        ("select | clipboard()", "named fields"),
        ("select id | run(title)", "$1"),
        ("select id | run(1)", "text"),
        ('select where title > "a"', "no order"),
        ('select where points = "1"', "compared"),
        ("select where points in tags", "a list"),
        ("select where points in title", '"in"'),
        ("select where tags any points = 1", "a list of ids"),
        ('select where title in ["a", 1]', "the list began with"),
        ("select where title.x = 1", "no parts"),
        ("select where new.points = 1", '"new."'),
        ("select where now(1) = due", "0 arguments"),
        ("select where count(1) = 1", "a select"),
        ("select where id in blocks(select)", "count("),
        ("select where id in blocks(1)", "an id"),
        ("select where due = next_date(title)", "a recurrence"),
        ('select where recurrence = "often"', "not a recurrence"),
        ('select where type = "chore"', "story, bug"),
        ("select where due = $word", "2030-01-02"),
        ("select where points = $fraction", "1.5"),
        ('select where title - "a" = "b"', "subtracted"),
        ('select runs where status = "done"', "pending, running"),
        ('create title="a" id="b"', "cannot be changed"),
        ("create title=empty", "required"),
        ('create title="a" priority=9', "from 1 to 5"),
        ('create title="a" tags=[1]', "a list of text"),
        ('create title="a" dependsOn=[title]', "a list of ids"),
    ],
    ids=ascii,
)
def test_a_bad_statement_is_refused_with_its_cause(text, says):
    with pytest.raises(StatementError) as refusal:
        checked(text, word="soon", fraction=1.5)
    assert says in str(refusal.value).splitlines()[0]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('before delete run deny "no"', "never deleted"),
        ('before create where old.points = 1 deny "no"', '"old."'),
        ("after create start(points)", "a workflow's name"),
        ("every 0sec delete where points = 0", "above zero"),
        (" ", "the end"),
    ],
)
def test_a_bad_trigger_is_refused_with_its_name_and_its_cause(text, says):
    with pytest.raises(StatementError, match="trigger #2") as refusal:
        trigger_set('before delete deny "no"', text)
    assert says in str(refusal.value).splitlines()[0]


def test_a_typed_call_is_checked_as_a_statement_is(items):
    item = items.add("D")
    items.gate().perform(
        change_from_fields("update", item.lower(), {"points": 7}, DEFAULT_STATUSES)
    )
    assert items.titles("points = 7") == ["D"]
    with pytest.raises(StatementError, match="from 1 to 5"):
        change_from_fields("update", item, {"priority": 9}, DEFAULT_STATUSES)


@pytest.mark.parametrize(
    ("where", "is_wanted"),
    [
        ("", True),
        ('where status = "Failed" and input.order.total > 100', True),
        ('where "a" in input.tags', True),
        ('where "a" in input.order', False),
        ("where input.note > 100", False),
        ("where input.note.deeper is empty", True),
    ],
)
def test_runs_are_selected_by_their_fields_and_their_input(where, is_wanted):
    input = {"order": {"total": 150.5}, "tags": ["a"], "note": "500"}
    run = {"id": "1", "workflow": "flow", "status": "failed", "key": "", "input": input}
    assert checked(f"select runs {where}").matches_run(Items().context(), run) is is_wanted


@pytest.mark.parametrize(
    ("command", "script"),
    [
        ('"echo " + title', 'echo "${WAKELINE_VALUE_1}"'),
        ('"echo \\"(" + title + ")\\""', 'echo "(${WAKELINE_VALUE_1})"'),
        ('"echo \'`" + title + "\'"', "echo '`'\"${WAKELINE_VALUE_1}\"''"),
        ('"echo \\"$(cat " + title + ")\\""', 'echo "$(cat "${WAKELINE_VALUE_1}")"'),
        ('"(true); echo \\\\\' " + title', '(true); echo \\\' "${WAKELINE_VALUE_1}"'),
        ('"echo $" + title', 'echo \\$"${WAKELINE_VALUE_1}"'),
        ('"echo \\\\" + title', 'echo \\\\"${WAKELINE_VALUE_1}"'),
    ],
)
def test_a_value_reaches_a_command_in_a_variable_that_is_quoted_to_suit_its_place(command, script):
    [trigger] = trigger_set(f"after create run({command})").triggers
    assert trigger.command.script == script
