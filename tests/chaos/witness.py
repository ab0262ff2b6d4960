"""Notes every event that Redis keeps, before it can leave. It uses no engine code."""

import asyncio
import json
import re
from collections import defaultdict
from contextlib import suppress

import redis

PREFIX = "wakeline:{default:0}:"


def event_of(entry, fields):
    return fields | {"position": int(entry[:-2]), "data": json.loads(fields["data"])}


class Witness:
    """It holds a subscriber's cursor, so nothing leaves Redis before it has been seen.

    It reads the replica if there is one, since only what that has outlives a fail-over.
    """

    def __init__(self, store):
        self._store = store
        self.cursor = "0-0"
        self.fed = defaultdict(list)
        """Each stream's events, as often as the feed has pointed to them."""
        self._store_cursor()

    async def watch(self):
        """Keep up until cancelled."""
        while True:
            with suppress(redis.ConnectionError):
                self.read((self._store.replica or self._store.primary).client)
                self._store_cursor()
            await asyncio.sleep(0.1)

    def read(self, client):
        entries = client.xrange(f"{PREFIX}feed", f"({self.cursor}")
        pointers = re.findall(r"(\S+):(\d+)-(\d+)", " ".join(one["commits"] for _, one in entries))
        with client.pipeline(transaction=False) as pipeline:
            for stream, first, last in pointers:
                pipeline.xrange(f"{PREFIX}run:{stream}", first, last)
            pages = pipeline.execute()
        for (stream, _, _), page in zip(pointers, pages, strict=True):
            self.fed[stream] += [event_of(*entry) for entry in page]
        if entries:
            self.cursor = entries[-1][0]

    def take(self):
        """Return the events since the last call: as `fed` has them, and once each."""
        fed, self.fed = self.fed, defaultdict(list)
        return fed, {
            stream: list({event["position"]: event for event in events}.values())
            for stream, events in fed.items()
        }

    def _store_cursor(self):
        self._store.primary.client.hset(f"{PREFIX}cursors", "witness", self.cursor)
