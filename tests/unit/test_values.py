"""Users' JSON, ids, and the phrases and errors that messages are made of."""

import itertools
import json
import pickle
from dataclasses import dataclass
from datetime import date
from types import MappingProxyType

import pytest

from wakeline.domain import errors
from wakeline.domain.conversion import as_json
from wakeline.domain.ids import RUN_ID, is_stream_id, keyed_run_id
from wakeline.domain.statuses import TaskStatus, parse_status
from wakeline.domain.values import decode, encode, fingerprint, json_equal
from wakeline.domain.wording import count, listing, printable, quote, shortened


@dataclass
class Point:
    x: int


class Celsius(float):
    pass


def cyclic():
    members = []
    members.append(members)
    return members


def test_json_comes_back_exactly_as_it_went_in():
    value = {"z": [], "a": {}, "big": 2**80, "f": [1.0, 1e-7, 0.1 + 0.2, -0.0, 1e22], "no": None}
    value |= {"text": 'é\0"\\\n\u2028😀', "_type_": "decimal_str"}
    assert json.dumps(decode(encode(as_json(value)))) == json.dumps(value)


def test_dataclasses_dates_sets_and_other_mappings_become_plain_json():
    value = (Point(1), date(2030, 1, 2), {3}, MappingProxyType({1: Celsius(2)}))
    assert encode(as_json(value)) == '[{"x":1},"2030-01-02",[3],{"1":2.0}]'


@pytest.mark.parametrize(
    ("value", "says"),
    [
        (object(), "JSON"),
        (cyclic(), "contains itself"),
        (float("inf"), "inf"),
        (["\ud800"], "Unicode"),
        (itertools.count(), "Make it a list"),
        (["x" * 1001], "larger than 1,000 bytes"),
        (["é" * 600], "larger than 1,000 bytes"),
        ([[[0] * 1000] * 1000] * 1000, "larger than 1,000 bytes"),
    ],
)
def test_what_cannot_be_stored_is_refused_with_its_cause(value, says):
    with pytest.raises(errors.InputError, match=says):
        as_json(value, 1000)


@pytest.mark.parametrize(
    ("left", "right", "are_equal"),
    [
        (5, 5.0, True),
        ({"a": [1], "b": 2}, {"b": 2, "a": [1.0]}, True),
        (True, 1, False),
        ("5", 5, False),
        ([1, 2], [2, 1], False),
        ([1], [1, 1], False),
        ({"a": None}, {}, False),
    ],
)
def test_values_have_the_same_fingerprint_exactly_when_json_calls_them_equal(
    left, right, are_equal
):
    assert json_equal(left, right) is are_equal
    assert (fingerprint(left) == fingerprint(right)) is are_equal


def test_a_start_key_stands_for_one_run_of_one_workflow():
    assert RUN_ID.fullmatch(keyed_run_id("ab", "c"))
    assert keyed_run_id("ab", "c") != keyed_run_id("a", "bc")


def test_only_the_names_of_real_streams_are_stream_ids():
    assert all(map(is_stream_id, ["items", "sources", "packages", "reactor.é", "a" * 24]))
    assert not any(map(is_stream_id, ["", "item", "reactor.", "reactor.a}b", "A" * 24]))


def test_a_status_is_read_in_any_case_and_shown_as_its_text():
    assert repr([parse_status(" Failed "), TaskStatus.READY]) == "['failed', 'ready']"
    with pytest.raises(errors.InputError, match='Did you mean "failed"'):
        parse_status("faild")


def test_a_quoted_value_is_one_short_line_whatever_it_is():
    assert quote("a\nb") == '"a\\nb"'
    assert quote("x" * 500, 10) == '"xxxxxxxx…'
    assert quote(cyclic()) == "a list"


def test_lists_counts_and_long_texts_are_written_as_prose():
    assert [listing(names) for names in ("", "a", "abc")] == ["", "a", "a, b and c"]
    assert listing("abcde", 3) == "a, b and 3 more"
    assert (count(1, "task"), count(1000, "task")) == ("1 task", "1,000 tasks")
    assert shortened("start and end", 6) == "sta … end"


def test_what_a_terminal_would_obey_is_escaped():
    assert printable("\x1b[2J\u202e\tok\n") == "\\u001b[2J\\u202e\tok\n"


@pytest.mark.parametrize(
    ("error", "says"),
    [
        (errors.DefinitionError([errors.Problem("bad.", (), "a.yaml", 3)]), "a.yaml:3: bad."),
        (errors.StatementError("select x", 7, "bad"), "line 1, column 8"),
        (errors.DeniedError(["full", "late"]), "full; late"),
        (errors.KeyTakenError("k", "abc"), "abc"),
        (errors.PositionConflictError("abc", 5, 3), "at position 5, not 3"),
        (errors.HistoryError("damaged.", 3), "damaged."),
        (errors.ClosedError(), "closed"),
        (errors.TaskError("declined"), "declined"),
    ],
)
def test_an_error_keeps_its_message_on_the_way_to_another_process(error, says):
    assert says in str(pickle.loads(pickle.dumps(error)))


def test_a_run_that_has_moved_on_says_where_it_is():
    assert "position 7" in str(errors.PositionConflictError("abc", 7, 5))
