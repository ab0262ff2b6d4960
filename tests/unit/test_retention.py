"""Retention's settings and markers, a run's row in the database, erasures and attestations."""

import random
from dataclasses import replace
from hashlib import sha256
from itertools import pairwise

import pytest
from pydantic import ValidationError

from tests.harness.simulation import seeds
from tests.unit.drivers import START, Run, create, start, workflow
from wakeline.domain.errors import InputError
from wakeline.domain.retention import Marker, MarkerRule, RetentionPolicy
from wakeline.domain.runs.commands import CreateRun
from wakeline.projections.audit.attestation import Attestation, Attester
from wakeline.projections.audit.erasure import Erasure
from wakeline.projections.audit.verification import erased_verification
from wakeline.projections.run_state import summary_of
from wakeline.projections.stream_row import (
    NEVER,
    StreamRow,
    advance,
    digest_pinned_in,
    to_microseconds,
)
from wakeline.projections.terms import input_term

HOUR = 3600
DAY = 24 * HOUR


def row_of(run, events=None):
    row = StreamRow(run.state.id)
    advance(row, events or run.history.events, {run.state.plan.digest: run.state.plan})
    return row


def ended(retention=None, **fields):
    keys = {"retention": retention} if retention else {}
    run = Run(CreateRun(plan=workflow({"a": {}}, **keys), input={"n": 1}, **fields))
    run.cancel()
    return run


def test_by_default_a_run_is_hot_for_a_minute_and_all_else_is_kept_for_ever():
    assert RetentionPolicy().model_dump() == {"hot": 60, "history": "forever", "keys": "forever"}
    policy = RetentionPolicy(hot="0s", history=" Forever", keys="30d")
    assert policy.model_dump() == {"hot": 0, "history": "forever", "keys": 30 * DAY}
    with pytest.raises(ValidationError, match="or forever"):
        RetentionPolicy(history="always")


def test_a_workflows_own_retention_needs_format_2_and_has_no_hot():
    assert workflow({"a": {}}, retention={"history": "1d"}).format == 2
    with pytest.raises(Exception, match="hot"):
        workflow({"a": {}}, retention={"hot": "1m"})


SOURCE = {"source": "in"}


@pytest.mark.parametrize(
    ("fields", "own_keys", "lifetime"),
    [
        ({}, None, None),
        ({"cause": {"tracestate": "a=b"}}, None, None),
        ({"key": "k"}, None, HOUR),
        ({"key": "k"}, "10s", 10),
        ({"key": "k"}, "forever", "forever"),
        ({"cause": {"trigger": "1"}}, None, DAY),
        ({"parent": {"run": "b" * 24, "task": "t", "attempt": 1, "depth": 1}}, None, DAY),
        ({"key": "in:webhook:1", "cause": SOURCE}, None, DAY),
        ({"key": "in:cron:1", "cause": SOURCE}, "2d", 2 * DAY),
        ({"key": "in:cron:1", "cause": SOURCE}, "1s", DAY),
        ({"key": "in:issue-17", "cause": SOURCE}, "1s", "forever"),
        ({"key": "in:delay:in", "cause": SOURCE}, None, "forever"),
    ],
)
def test_a_marker_lasts_as_long_as_its_start_could_come_again(fields, own_keys, lifetime):
    text = row_of(ended(own_keys and {"keys": own_keys}, **fields)).marker
    if lifetime is None:
        assert text is None
        return
    marker, policy, end = Marker.parse(text), RetentionPolicy(keys="1h"), START.timestamp()
    assert len(text) <= 14
    assert bool(marker.input) == ("key" in fields)
    if lifetime == "forever":
        assert not marker.has_expired(policy, end + 10**9)
    else:
        assert [marker.has_expired(policy, end + lifetime - early) for early in (1, 0)] == [
            False,
            True,
        ]


def test_the_seed_of_a_run_with_a_key_decides_its_childrens_ids_and_needs_format_2():
    plain, retried, keyed = ended(), ended(key_seed="seed"), ended(key="k")
    seeded = ended(key="k", key_seed="seed")
    runs = [run.state for run in (plain, retried, keyed, seeded)]
    *same, other = (state.run.child_id("a", 1) for state in runs)
    assert len(set(same)) == 1
    assert other not in same
    assert [state.required_format() for state in runs] == [1, 1, 1, 2]


def test_a_marker_of_a_century_still_fits():
    marker = Marker(MarkerRule.AT_ITS_TIME, input="abcde").delayed(200 * 365 * DAY)
    assert Marker.parse(marker.text) == marker


@pytest.mark.parametrize(
    ("history", "expires_at"),
    [(None, None), ("1s", to_microseconds(START) + 10**6), ("forever", NEVER)],
)
def test_a_row_says_when_its_workflows_own_history_is_over(history, expires_at):
    assert row_of(ended(history and {"history": history})).expires_at == expires_at


@pytest.fixture
def failed():
    values = {"sku": "A\0", "n": 2.0, "none": None, "long": "x" * 500, "lines": [1], "more": {}}
    run = start({"a": {}, "b": {"for_each": "lines"}, "c": {"needs": "a"}}, values, version=4)
    run.take("a")
    run.pause()
    run.resume()
    run.fail("a")
    run.finish(failing=["b[0]"])
    return run


def test_a_row_holds_what_searches_use(failed):
    row = row_of(failed)
    assert row.summary() == summary_of(failed.state)
    assert (row.version, row.error_code, row.error_task) == ("4", failed.error.code, "a")
    assert (row.position, row.head) == (failed.state.position, failed.state.head)
    assert set(row.terms.split("\n")) == {
        'input:"sku"="A\\u0000"',
        input_term("n", 2),
        'input:"none"=null',
        input_term("long", "x" * 500),
        'failed:"a"',
        'failed:"b"',
    }
    assert max(map(len, row.terms.split("\n"))) < 100
    assert row.hosts == '{"tester":["a","b"]}'


@pytest.mark.parametrize("seed", seeds(3))
def test_a_row_is_the_same_however_its_events_are_batched(failed, seed):
    events = failed.history.events
    cuts = [0, *sorted(random.Random(seed).sample(range(1, len(events)), 4)), len(events)]
    row = StreamRow(failed.state.id)
    for first, last in pairwise(cuts):
        advance(row, events[first:last], {failed.state.plan.digest: failed.state.plan})
        assert row.summary() == summary_of(failed.history.until(last).state)
    assert row == row_of(failed)


def test_a_forks_row_names_its_origin(failed):
    assert row_of(failed.retry()).origin == failed.state.id


def test_a_run_whose_first_event_is_damaged_has_a_head_but_never_counts_as_ended(failed):
    first, *rest = failed.history.events
    assert digest_pinned_in([first]) == failed.state.plan.digest
    assert digest_pinned_in(rest) is None
    row = row_of(failed, [first._replace(data="{"), *rest])
    assert (row.workflow, row.ended_at, row.head) == (None, None, failed.state.head)


def test_an_erasure_keeps_the_head_and_who_erased_it_and_why():
    row = row_of(ended())
    assert Erasure.of_row(row) is None
    erasure = Erasure.of_row(replace(row, erased_at=5, erased_by="ann", erased_reason="asked"))
    assert Erasure.from_json(erasure.to_json()) == Erasure.of_row(erasure.to_row()) == erasure
    assert "erased by ann" in str(erasure.error())
    assert erased_verification(erasure, row.head).removed == "erased"
    assert not erased_verification(erasure, "0" * 64).ok


def test_an_attestation_is_the_hash_of_a_line_for_each_run():
    attester = Attester()
    attester.add("a", "1")
    attester.add("b", "2")
    text = f"2:{sha256(b'a 1' + bytes([10]) + b'b 2' + bytes([10])).hexdigest()}"
    assert str(attester.result()) == text
    assert Attestation.parse(f" {text.upper()}\n") == attester.result()
    with pytest.raises(InputError, match="attest"):
        Attestation.parse(text[:-1])


def test_an_unfinished_runs_row_has_no_end():
    assert row_of(create({"a": {}})).summary().ended_at is None
