"""Durations and times, as people type them and as wakeline prints them."""

from datetime import UTC, datetime, timedelta

import pytest

from wakeline.domain.errors import InputError
from wakeline.domain.times import format_duration, format_time, parse_duration, parse_time


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("200ms", 0.2),
        ("10s", 10),
        ("5 min", 300),
        ("1h30m", 5400),
        ("1 Hour and 30 minutes", 5400),
        ("1:30:00", 5400),
        ("PT1H30M", 5400),
        ("P2D", 172800),
        ("2d", 172800),
        (" 1e3 ", 1000),
        (1.5, 1.5),
        (timedelta(minutes=1), 60),
    ],
)
def test_a_duration_is_read_as_people_write_it(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["soon", "-1s", "1 month", "", True, float("nan"), "1s x", "99999d", None]
)
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.003, "3ms"), (0.9996, "1s"), (1.5, "1.5s"), (59.96, "1m"), (7507, "2h 5m"), (86401, "1d")],
)
def test_a_duration_is_printed_in_at_most_two_units(seconds, text):
    assert format_duration(seconds) == text


@pytest.mark.parametrize(
    "text",
    [
        "2030-01-02T15:04:00Z",
        "2030-01-02 16:04 +0100",
        "2030-01-02 15:04 GMT",
        "2030/1/2 15:04",
        "2030-01-02 3:04 pm",
        "Wed, 02 Jan 2030 15:04:00 GMT",
        "2 January 2030 15:04",
        "Jan 2, 2030 3:04 PM UTC",
    ],
)
def test_the_usual_spellings_of_a_time_agree(text):
    assert parse_time(text) == datetime(2030, 1, 2, 15, 4, tzinfo=UTC)


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (parse_time, "01/02/2030"),
        (parse_time, "2030-01-02 15:04 CST"),
        (parse_duration, "1M"),
        (parse_duration, "1:30"),
        (parse_duration, "1,500s"),
    ],
)
def test_a_spelling_that_could_mean_two_things_is_refused(parse, text):
    with pytest.raises(InputError, match="Write"):
        parse(text)


def test_a_time_is_printed_in_utc_at_a_fixed_width():
    moment = datetime.fromisoformat("2030-01-02T00:30+01:00")
    assert format_time(moment) == "2030-01-01T23:30:00.000000Z"
