"""`why --all` names a cause that is planted in seeded runs, and none in noise."""

import json
import math
import random

import pytest

from tests.harness.simulation import seeds
from wakeline.projections.search.filters import RunFilter
from wakeline.projections.search.root_errors import RootErrors
from wakeline.projections.search.significance import Share, log_chance
from wakeline.projections.stream_row import StreamRow
from wakeline.projections.terms import terms_at_start

MINUTE = 60 * 10**6
FAILED = RunFilter().with_statuses("failed")


def orders(generator, count):
    """Yield the facts of some runs. None of them depends on another, but for the id on the time."""
    pick = generator.choice
    for number in range(count):
        facts = {
            "minute": number,
            "order": 1000 + number,
            "customer": f"c{generator.randrange(count // 3)}",
            "currency": generator.choices(["EUR", "USD", "JPY", "CHF"], [60, 30, 5, 5])[0],
            "total": round(generator.lognormvariate(4, 1), 2),
            "rush": generator.random() < 0.2,
            "shop": pick(["eu", "us", "asia", "uk"]),
            "version": pick(["40", "41", "42"]),
            "host": pick(["w1", "w2", "w3", "w4", "w5"]),
        }
        yield facts | ({"coupon": pick("ABC")} if generator.random() < 0.9 else {})


def row_of(generator, facts, code, message=""):
    values = {key: facts[key] for key in facts.keys() - {"minute", "shop", "version", "host"}}
    return StreamRow(
        id=f"{generator.getrandbits(96):024x}",
        workflow="orders",
        status="failed" if code else "completed",
        version=facts["version"],
        created_at=facts["minute"] * MINUTE,
        ended_at=facts["minute"] * MINUTE + 1,
        error_code=code,
        error_message=message,
        error_task="charge" if code else None,
        terms="\n".join(terms_at_start(values, {"shop": facts["shop"]})),
        hosts=json.dumps({facts["host"]: ["charge"], "w0": ["quote"]}),
    )


def explain(rows, selection=FAILED):
    errors = RootErrors(selection)
    for row in filter(selection.matches, rows):
        errors.add(row)
    for workflow, population in errors.populations().items():
        errors.compare(workflow, filter(population.matches, rows))
    return errors.report()


def with_cause(seed, is_affected, count=1200):
    """Return runs of which most that are affected fail, and a few others fail in another way."""
    generator = random.Random(seed)
    rows = []
    for facts in orders(generator, count):
        code = "timeout" if generator.random() < 0.03 else None
        if is_affected(facts) and generator.random() < 0.7:
            code = "http_402"
        rows.append(row_of(generator, facts, code))
    return rows


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize(
    ("fact", "value", "trait"),
    [
        ("currency", "JPY", ("input", "currency", "JPY", "is")),
        ("rush", True, ("input", "rush", True, "is")),
        ("shop", "asia", ("tag", "shop", "asia", "is")),
        ("version", "41", ("version", "version", "41", "is")),
        ("host", "w3", ("host", "host", "w3", "is")),
        ("coupon", None, ("input", "coupon", None, "absent")),
    ],
)
def test_a_planted_value_is_named_and_nothing_else(seed, fact, value, trait):
    is_affected = []

    def note_and_tell(facts):
        is_affected.append(facts.get(fact) == value)
        return is_affected[-1]

    report = explain(with_cause(seed, note_and_tell))
    groups = {group.code: group for group in report.groups}
    [found] = groups["http_402"].common
    assert (found.kind, found.name, found.value, found.relation) == trait
    failed = groups["http_402"].count
    share_of_others = (sum(is_affected) - failed) / (len(is_affected) - failed)
    assert (found.here, found.elsewhere) == (1, round(share_of_others, 4))
    assert groups["timeout"].common == []
    assert report.runs == sum(group.count for group in report.groups)


@pytest.mark.parametrize(
    ("is_affected", "text"),
    [
        (lambda facts: facts["total"] > 200, "total ≥ 20"),
        (lambda facts: facts["total"] < 15, "total ≤ 14"),
        (lambda facts: 50 < facts["total"] < 70, "total from 50"),
        (lambda facts: 120 <= facts["minute"] < 180, "started from 1970-01-01 02:0"),
        (lambda facts: facts["minute"] >= 1080, "started from 1970-01-01 18:0"),
    ],
)
def test_a_planted_range_is_named_and_an_id_that_grows_with_time_is_not(is_affected, text):
    [found] = explain(with_cause(0, is_affected)).groups[0].common
    assert str(found).startswith(text)


def test_a_cause_that_needs_two_things_at_once_has_both_named():
    rows = with_cause(0, lambda facts: (facts["currency"], facts["version"]) == ("USD", "41"))
    assert {str(one) for one in explain(rows).groups[0].common} == {
        'currency = "USD"',
        "version 41",
    }


def test_in_at_least_95_of_100_seeds_of_random_failures_nothing_is_named():
    silent = 0
    for seed in range(100):
        generator = random.Random(seed)
        share = generator.choice([0.01, 0.03, 0.1, 0.4])
        codes = generator.choice([["timeout"], ["timeout", "http_500", "http_503"]])
        rows = [
            row_of(
                generator, facts, generator.choice(codes) if generator.random() < share else None
            )
            for facts in orders(generator, generator.choice([60, 300, 900]))
        ]
        silent += not any(group.common for group in explain(rows).groups)
    assert silent >= 95


def test_the_retries_of_one_run_do_not_make_its_input_a_cause():
    generator = random.Random(0)
    facts = list(orders(generator, 600))
    rows = [row_of(generator, one, "boom" if one["minute"] % 150 == 0 else None) for one in facts]
    for _ in range(20):
        rows.append(row_of(generator, facts[0], "boom"))
        rows[-1].origin = rows[0].id
    [group] = explain(rows).groups
    assert (group.count, group.common) == (24, [])


def test_a_parent_is_grouped_by_the_error_of_its_child():
    generator = random.Random(0)
    message = f'child run {"a" * 24} of "pay" failed at task "card": http_402: declined'
    rows = [row_of(generator, one, "subworkflow_failed", message) for one in orders(generator, 9)]
    report = explain(rows)
    assert str(report).startswith("9 failed in charge with http_402, the first at 1970-01-01")
    assert str(report).endswith("There are no other runs to compare them with.")


def test_the_text_gives_counts_and_shares_and_says_when_nothing_stands_out():
    rows = with_cause(1, lambda facts: facts["version"] == "41")
    heading, trait, other = str(explain(rows)).splitlines()
    first = next(row for row in rows if row.error_code == "http_402")
    assert heading.endswith(f", such as {first.id[:8]}")
    assert trait.split()[:6] == ["version", "41", "100%", "of", "these,", trait.split()[5]]
    assert other.endswith(". Nothing sets them apart.")
    assert str(explain([])) == "No run matches."


def test_the_chance_is_that_of_fishers_exact_test():
    # Of 8 cups, 4 had the milk poured first. There are 70 ways to pick 4.
    assert math.exp(log_chance(Share(4, 4), Share(0, 4))) == pytest.approx(1 / 70)
    assert math.exp(log_chance(Share(3, 4), Share(1, 4))) == pytest.approx(17 / 70)
