"""Rules: how their text is read, and when they hold."""

import pytest

from wakeline.domain.definitions.rule_parser import parse_rule
from wakeline.domain.errors import InputError
from wakeline.domain.runs.context_view import ContextView

CONTEXT = {"n": 5, "yes": True, "text": "5", "none": None, "list": [1, {"a": 2.0}], "a.b": 1}
CONTEXT |= {"a": {"b": 2, "c": {"d": 3}}, "huge": 10**400}


class Facts:
    def value(self, key):
        return ContextView().plus(CONTEXT, 1).find(key)[1]


@pytest.mark.parametrize(
    ("arguments", "holds"),
    [
        ('"n", equals, 5.0', True),
        ('"yes", equals, 1', False),
        ('"text", equals, 5', False),
        ('"gone", equals, null', False),
        ('"gone", not_equals, 1', True),
        ('"none", exists', True),
        ('"gone", not_exists', True),
        ('"n", greater_than, 5', False),
        ('"n", at_least, 5', True),
        ('"n", at_most, 4.9', False),
        ('"text", less_than, 9', False),
        ('"yes", greater_than, 0', False),
        ('"huge", greater_than, 1e300', True),
        ('"text", contains, "5"', True),
        ('"text", contains, 5', False),
        ('"list", contains, {"a": 2}', True),
        ('"list", contains, true', False),
        ('"gone", not_contains, 1', True),
        ('"a.b", equals, 1', True),
        ('"a.c.d", equals, 3', True),
        ('"n.x", exists', False),
        ("'n', EQUALS, 5", True),
        ('"n", "exists", false', True),
        ('"list", equals, [1, {"a": 2},]', True),
        ("'text', not_equals, 'it\\'s \"5\"'", True),
    ],
)
def test_an_operator_compares_as_json_does(arguments, holds):
    rule = parse_rule(f"context_value({arguments})")
    assert rule.holds(Facts()) is holds
    assert parse_rule(str(rule)) == rule


@pytest.mark.parametrize(("text", "holds"), [("all()", True), ("none()", True), ("any()", False)])
def test_an_empty_combination_has_its_usual_meaning(text, holds):
    assert parse_rule(text).holds(Facts()) is holds


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("Always ( )", "always"),
        ("'any'(always, TASK_FAILED('a'),)", 'any(always, task_failed("a"))'),
        ('context_value("a", "exists", 1)', 'context_value("a", exists)'),
        (
            "context_value('a', equals, {'b': [True,],})",
            'context_value("a", equals, {"b": [true]})',
        ),
    ],
)
def test_letter_case_quotes_and_trailing_commas_do_not_matter(text, canonical):
    assert str(parse_rule(text)) == canonical


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('task_faild("a")', 'Did you mean "task_failed"?'),
        ("task_failed(a)", "in quotes at column 13"),
        ('context_value("a", bigger_than, 1)', "an operator"),
        ('context_value("a", equals)', "the value for equals"),
        ('always and task_failed("a")', "Combine rules"),
        ("all(always always)", 'expected ",", "(" or ")" at column 12'),
        ('context_value("a", equal, 1)', 'Did you mean "equals"?'),
        ('context_value("a", equals, yes)', "a JSON value (text goes in quotes) at column 28"),
        ('task_failed("a\\q")', "JSON's escapes at column 13"),
        ('context_value("a", "greater than", 1)', 'Did you mean "greater_than"?'),
        ('task_failed("a"), always', "expected the end of the rule at column 17"),
        ('task_failed("a"', 'expected ")" at column 16, but found the end'),
        ("all(" * 33 + ")" * 33, "at most 32"),
        pytest.param("all(" * 50_000, "at most 32", id="very-deep"),
        ('context_value("a", equals, ' + "[" * 5000, "at most 100"),
        ('task_failed("a\\q")', "backslash"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(text, says):
    with pytest.raises(InputError) as refusal:
        parse_rule(text)
    assert says in str(refusal.value)
