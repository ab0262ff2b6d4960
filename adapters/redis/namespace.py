"""What all parts of the store share: the link, the keys, the clock and the scripts."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from hashlib import sha1
from importlib.resources import files
from typing import Any

from ...domain.errors import StoreUnavailableError
from ...domain.ids import is_shared_stream
from ...domain.values import encode
from ...domain.wording import count
from ..settings import Settings
from .connection import Call, ReplyError
from .keys import Keys
from .router import ConnectionRouter
from .steps import DeclaredKeys, Step

CLUSTER_PARTITIONS = 16
_REPLICA_WAIT = 1.0


@cache
def _script(name: str) -> tuple[str, str]:
    folder = files(__package__) / "lua"
    flags, _, body = (folder / f"{name}.lua").read_text("utf-8").partition("\n")
    source = "\n".join((flags, (folder / "common.lua").read_text("utf-8"), body))
    return sha1(source.encode(), usedforsecurity=False).hexdigest(), source


class RedisNamespace:
    """One namespace, as one event loop reaches it."""

    def __init__(self, settings: Settings, link: ConnectionRouter) -> None:
        self.settings = settings
        self.link = link
        self.keys: list[Keys] = []
        self.skew = 0.0
        """How many seconds a test has put the clock forward."""
        self._offsets: list[float] = []
        self.divide(CLUSTER_PARTITIONS if link.locator.target.kind == "cluster" else 1)

    def divide(self, partitions: int) -> None:
        """Set the number of partitions."""
        self.keys = [Keys(self.settings.namespace, number) for number in range(partitions)]
        self._offsets = [time.time() - time.monotonic()] * partitions

    def partition_of(self, run: str) -> int:
        """Return the partition that holds a run."""
        return 0 if is_shared_stream(run) else int(run[:4].ljust(4, "0"), 16) % len(self.keys)

    def keys_of(self, run: str) -> Keys:
        """Return the keys of the partition that holds a run."""
        return self.keys[self.partition_of(run)]

    def now(self, partition: int) -> datetime:
        """Return the time by the partition's server. It lags by at most one reply's journey."""
        return datetime.fromtimestamp(time.monotonic() + self._offsets[partition] + self.skew, UTC)

    def reset_clocks(self, reading: Sequence[str]) -> None:
        """Forget this machine's clock in favour of a first reply to TIME."""
        offset = int(reading[0]) + int(reading[1]) / 1e6 - time.monotonic()
        self._offsets = [offset] * len(self.keys)

    async def timed_script(
        self,
        name: str,
        partition: int,
        keys: Sequence[str],
        arguments: Sequence[str | bytes | int],
        replicated: bool = False,
    ) -> list[Any]:
        """Run a script whose reply begins with the time, set the clock, and return the rest."""
        sent = time.monotonic()
        reading, *rest = await self.script(name, partition, keys, arguments, replicated)
        # The server read its clock at some moment between the call and its reply.
        moment, known = int(reading[0]) + int(reading[1]) / 1e6, self._offsets[partition]
        earliest = moment - time.monotonic()
        self._offsets[partition] = known if earliest <= known <= moment - sent else earliest
        return list(rest)

    async def apply(self, partition: int, declared: DeclaredKeys, steps: Sequence[Step]) -> None:
        """Apply steps that go with no event, atomically, and even on a full server."""
        arguments = (encode(declared.types), encode(steps))
        await self.script("apply", partition, [*declared.indexes], arguments)

    async def script(
        self,
        name: str,
        partition: int,
        keys: Sequence[str],
        arguments: Sequence[str | bytes | int],
        replicated: bool = False,
    ) -> Any:
        """Run a script from `lua/`. One that is `replicated` waits for WAKELINE_MIN_REPLICAS."""
        digest, source = _script(name)
        needed = self.settings.min_replicas if replicated else 0
        # WAIT covers the writes of its own connection, so it travels in the same pipeline.
        wait: list[Call] = [("WAIT", needed, int(_REPLICA_WAIT * 1000))] if needed else []
        route, rest = self.keys[partition].prefix, (len(keys), *keys, *arguments)
        blocks_for = _REPLICA_WAIT if needed else 0
        try:
            replies = await self.link.pipeline(
                route, [("EVALSHA", digest, *rest), *wait], blocks_for
            )
        except ReplyError as error:
            if error.code != "NOSCRIPT":
                raise
            replies = await self.link.pipeline(route, [("EVAL", source, *rest), *wait], blocks_for)
        if needed and replies[1] < needed:
            self.link.doubt()  # A primary without its replicas may have been deposed.
            raise StoreUnavailableError(
                f"WAKELINE_MIN_REPLICAS is {needed}, but {count(replies[1], 'replica')} confirmed "
                "the commit, so it is not acknowledged. It may still take effect. "
                "Bring the replicas back, and repeat the command."
            )
        return replies[0]
