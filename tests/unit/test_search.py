"""Filters, groups and the rows that they read."""

from collections import Counter
from datetime import timedelta

import pytest

from tests.unit.drivers import START, Run, start, workflow
from wakeline.domain.errors import InputError
from wakeline.domain.ids import split_keyed_reference
from wakeline.domain.runs import commands
from wakeline.projections.search.durations import Percentiles, task_percentiles
from wakeline.projections.search.filter_options import parse_filters, without_blanks
from wakeline.projections.search.grouping import Group, Grouping
from wakeline.projections.stream_row import StreamRow, advance
from wakeline.projections.task_notes import hosts_by_task

ODD = 'a"=\\ \n'


def row_of(run, batch=1000):
    row = StreamRow(run.state.id)
    plan = run.state.first_plan
    for first in range(0, len(run.events), batch):
        advance(row, run.events[first : first + batch], {plan.digest: plan})
    return row


def passes(row, **filters):
    return parse_filters(filters, START + timedelta(hours=1)).matches(row)


@pytest.fixture
def failed():
    values = {"n": 5, "id": "17", "rush": True, ODD: ODD, "long": "x" * 500, "shop": "eu", "l": [1]}
    plan = workflow({"quote": {}, "charge": {"needs": "quote"}}, version=41)
    tags = {"shop": "eu", "n": "five"}
    run = Run(commands.CreateRun(plan=plan, input=values, key="order-17", tags=tags))
    run.start()
    run.finish(failing=["charge"])
    return row_of(run)


@pytest.mark.parametrize(
    ("name", "passing", "failing"),
    [
        ("workflow", ["flow", ["other", "flow"]], ["other", "Flow"]),
        ("status", ["FAILED", ["paused", "failed"]], ["completed"]),
        ("version", [41, "41", ["1", "41"]], ["4", "41.0"]),
        ("since", ["2h", "1h", START, timedelta(days=1), "2029-12-31"], ["59m", "2030-01-02"]),
        ("until", ["59m", "2030-01-01T00:00:01Z"], ["1h", START]),
        ("key", ["order-17", "order-*", "*"], ["order", "order-1", "ord*17", "order-17-*"]),
        ("where", [["n=5"], ["n=5.0", "n=five"], {"n": 5}, {"id": "17"}], [["n=6"], {"id": 17}]),
        ("where", [["id=17"], ['id="17"'], ["rush=true"], {ODD: ODD}], [{"rush": 1}, ["l=[1]"]]),
        ("where", [{"long": "x" * 500}, ["shop=eu"]], [{"long": "x" * 501}, ["shop=eu", "n="]]),
        ("error", ["boom", "WENT wr"], ["boo", "%", "went_wrong"]),
        ("failed_task", ["charge"], ["quote", "charg"]),
        ("waiting_for", [], ["charge"]),
    ],
)
def test_each_filter_passes_what_it_says(failed, name, passing, failing):
    assert [value for value in passing if not passes(failed, **{name: value})] == []
    assert [value for value in failing if passes(failed, **{name: value})] == []


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"staus": "failed"}, 'Did you mean "status"'),
        ({"status": "faild"}, 'Did you mean "failed"'),
        ({"since": "yesterday"}, "write 2h or 7d"),
        ({"since": "2h", "created_since": "3h"}, "given twice"),
        ({"error": ""}, "takes text of 1 to"),
        ({"workflow": [""]}, "takes text of 1 to"),
        ({"workflow": ["a"] * 101}, "at most 100"),
        ({"where": ["shop"]}, "KEY=VALUE"),
        ({"where": {"lines": [1]}}, "a number, a boolean or null"),
        ({"where": {"n": float("nan")}}, "a number, a boolean or null"),
        ({"where": dict.fromkeys(map(str, range(101)), 1)}, "at most 100"),
    ],
)
def test_a_bad_filter_is_refused_and_never_widens_a_selection(filters, message):
    with pytest.raises(InputError, match=message):
        parse_filters(filters, START)


def test_only_a_list_takes_an_empty_workflow_or_status_for_any():
    assert without_blanks({"workflow": "", "status": [""], "error": ""}) == {"error": ""}


@pytest.mark.parametrize(
    ("by", "groups"),
    [
        ("workflow", ["flow"]),
        ("status", ["failed"]),
        ("error", ["boom"]),
        ("failed-task", ["charge"]),
        ("version", ["41"]),
        ("hour", ["2030-01-01T00:00:00.000000Z"]),
        ("shop", ["eu"]),
        ("n", ["five", 5]),
        (ODD, [ODD]),
        ("l", [None]),
    ],
)
def test_a_run_is_in_the_groups_of_its_values(failed, by, groups):
    grouping = Grouping.by(by)
    assert grouping.rows(Counter(grouping.groups_of(failed))) == [Group(one, 1) for one in groups]


def test_a_grouping_needs_a_name():
    with pytest.raises(InputError, match="failed-task"):
        Grouping.by("")


def test_a_row_keeps_its_tags_through_a_summary(failed):
    assert failed.summary().tags == {"shop": "eu", "n": "five"}
    assert StreamRow.of_summary(failed.summary()).summary() == failed.summary()


@pytest.mark.parametrize("batch", [1, 1000])
def test_a_signal_counts_as_awaited_only_while_a_task_waits_for_it(batch):
    run = start({"a": {"wait_for": "one"}, "b": {"wait_for": "two", "needs": "a"}})

    def awaited():
        return [name for name in ("one", "two") if passes(row_of(run, batch), waiting_for=name)]

    assert awaited() == ["one"]
    run.signal("one")
    assert awaited() == ["two"]
    run.cancel()
    assert (awaited(), row_of(run, batch).waits) == ([], None)


def test_the_host_of_a_map_is_that_of_an_element_which_failed():
    run = start({"each": {"for_each": "lines", "failures": "wait"}}, {"lines": [1, 2]})
    run.take("each[0]")
    run.fail("each[0]")
    run.take("each[1]")
    run.events[-1] = run.events[-1]._replace(actor="healthy:1")
    assert hosts_by_task(row_of(run).hosts) == {"each": "tester"}


def test_only_a_run_that_can_be_retried_knows_the_id_of_its_retry():
    run = start({"a": {}})
    expected = run.state.run.retry_chain.next().id
    assert (row_of(run).next_retry, expected[:4]) == (expected, run.state.id[:4])
    run.finish()
    assert row_of(run).next_retry is None


@pytest.mark.parametrize(
    ("text", "parts"),
    [("orders/a/b", ("orders", "a/b")), ("./a", None), ("../a", None), ("/a", None), ("a/", None)],
)
def test_a_workflow_and_a_key_are_told_from_a_path(text, parts):
    assert split_keyed_reference(text) == parts


def test_percentiles_are_by_nearest_rank_and_the_slowest_task_comes_first():
    assert Percentiles.of("w", None, range(1, 201)) == Percentiles("w", None, 200, 100, 190, 198)
    run = start({"quick": {}, "slow": {"for_each": "lines"}}, {"lines": [1]})
    run.take("slow[0]")
    run.complete("quick")
    run.wait("3s")
    run.complete("slow[0]")
    rows = task_percentiles("flow", [run.events])
    assert [(row.task, row.p50) for row in rows] == [("slow[]", 3), ("slow", 3), ("quick", 0)]
