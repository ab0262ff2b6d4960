"""The Redis store cleans up when its caller is cancelled through an anyio cancel scope."""

import anyio
import pytest

from tests.harness.servers import Server
from tests.harness.waiting import until
from wakeline.adapters.redis.locators import UrlLocator
from wakeline.adapters.redis.store import RedisStore
from wakeline.adapters.redis.urls import parse_url
from wakeline.adapters.settings import read_settings

pytestmark = pytest.mark.anyio


@pytest.fixture
def private_server(tmp_path):
    with Server(tmp_path / "private") as server:
        yield server


@pytest.fixture
async def store(private_server):
    store = RedisStore(read_settings(), UrlLocator(parse_url(private_server.url)))
    await store.open(writing=True)
    yield store
    await store.close()


async def test_a_store_that_is_closed_in_a_cancelled_scope_leaves_no_connection(
    store, private_server
):
    with store.notifications.on_timer(0) as subscription:
        assert await subscription.wait(10) == [""]

    with anyio.move_on_after(0.05) as scope:
        try:
            await store.feed.after(0, "0-0", wait=True)
        finally:
            await store.close()
    assert scope.cancelled_caught

    def only_this_test_is_connected():
        return len(private_server.client.client_list()) == 1

    await anyio.to_thread.run_sync(until, only_this_test_is_connected)


async def test_a_cancelled_blocking_read_leaves_no_reply_for_the_next_read(store, private_server):
    stream = store.external_stream(None, "readings")
    try:
        with anyio.move_on_after(0.05):
            await stream.after([0, 0])
        private_server.client.xadd("readings", {"value": 1}, id="1-0")
        private_server.client.xadd("readings", {"value": 2}, id="2-0")

        assert await stream.after([1, 0]) == [([2, 0], {"value": 2})]
    finally:
        await stream.close()
