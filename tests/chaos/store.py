"""The Redis of a chaos run, behind a proxy, and with a replica if it is to fail over."""

import asyncio
from contextlib import ExitStack, suppress
from itertools import count

import redis

from tests.chaos.witness import PREFIX
from tests.harness.proxy import Proxy
from tests.harness.servers import HOST, Server

MIN_SPLIT_SECONDS = 0.5
MAX_SPLIT_SECONDS = 6


class Store(ExitStack):
    def __init__(self, folder, has_replica):
        super().__init__()
        self._folders = (folder / f"redis{number}" for number in count())
        self.primary = self._new_server()
        self.proxy = self.enter_context(Proxy(self.primary.port))
        self.replica = self._new_replica_of(self.primary) if has_replica else None

    async def fail_over(self):
        """Promote the replica, while the old primary goes on accepting commits for a moment.

        That lasts until the copier has stored one of those, which is the case that is hard.
        """
        while not self._is_replica_in_sync():
            await asyncio.sleep(0.05)
        promoted = self.replica
        promoted.raw("REPLICAOF", "NO", "ONE")
        self.replica = self._new_replica_of(promoted)
        await asyncio.sleep(MIN_SPLIT_SECONDS)
        with suppress(TimeoutError):
            async with asyncio.timeout(MAX_SPLIT_SECONDS):
                while self._is_copied_within(promoted):
                    await asyncio.sleep(0.05)
        self.primary.kill()
        self.primary = promoted
        self.proxy.port = promoted.port

    def _is_copied_within(self, server):
        cursor = self.primary.client.hget(f"{PREFIX}cursors", "wakeline.history")
        return cursor is not None and bool(server.client.xrange(f"{PREFIX}feed", cursor, count=1))

    def _is_replica_in_sync(self):
        with suppress(redis.RedisError):
            return self.replica.is_in_sync

    def _new_server(self):
        return self.enter_context(Server(next(self._folders)))

    def _new_replica_of(self, primary):
        replica = self._new_server()
        replica.raw("REPLICAOF", HOST, primary.port)
        return replica
