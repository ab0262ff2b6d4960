"""How long a process keeps the state of a stream that it no longer uses."""

from types import SimpleNamespace

import pytest

from tests.unit.drivers import RUN_ID, create, start
from wakeline.application.commit.cache import WriterCache

DAY = 24 * 3600


@pytest.fixture
def clock():
    return SimpleNamespace(seconds=0)


@pytest.fixture
def cache(clock):
    cache = WriterCache(None, lambda: clock.seconds)
    cache.expect_worker(lease=15)
    return cache


def use(cache, run):
    writer = cache.get(RUN_ID)
    writer.state = run.state
    cache.grow(writer, len(run.events), data_size=0)
    cache.release(writer)
    return writer


def is_kept_at(seconds, cache, clock, stream=RUN_ID):
    clock.seconds = seconds
    cache.release(cache.get("b" * 24))  # Other work goes on.
    return cache.has(stream)


def test_a_new_run_that_is_left_to_another_worker_is_soon_forgotten(cache, clock):
    use(cache, create({"a": {}}))
    assert is_kept_at(1, cache, clock)
    assert not is_kept_at(3, cache, clock)


def test_a_running_run_stays_for_as_long_as_it_is_used_and_then_expires(cache, clock):
    run = start({"a": {}})
    for seconds in range(30, 300, 30):
        use(cache, run)
        assert is_kept_at(seconds, cache, clock)
    assert not is_kept_at(400, cache, clock)


def test_a_running_run_outlasts_the_time_between_a_workers_looks_at_it(cache, clock):
    cache.expect_worker(lease=3600)
    use(cache, start({"a": {}}))
    assert is_kept_at(1800, cache, clock)


def test_a_run_that_would_be_slow_to_fold_stays_for_longer(cache, clock):
    use(cache, start({f"t{number}": {} for number in range(1000)}))
    assert is_kept_at(200, cache, clock)
    assert not is_kept_at(DAY, cache, clock)


def test_a_busy_writer_and_a_stream_of_the_whole_namespace_do_not_expire(cache, clock):
    use(cache, create({"a": {}})).is_busy = True
    cache.release(cache.get("items"))
    assert is_kept_at(DAY, cache, clock)
    assert is_kept_at(2 * DAY, cache, clock, "items")
