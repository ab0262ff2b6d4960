"""What all parts of the store share: the router, the keys, the servers' clocks and the scripts."""

import re
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from hashlib import sha1
from importlib.resources import files
from typing import Any, NamedTuple

from ...domain.errors import StoreUnavailableError
from ...domain.ids import partition_number
from ...domain.values import encode
from ...domain.wording import count
from ..settings import Settings
from .connection import Command
from .errors import ReplyError, damaged_key_error
from .keys import Keys
from .router import ConnectionRouter
from .steps import ScriptKeys, Step

_CLUSTER_PARTITIONS = 16
_REPLICA_WAIT_MS = 1000
_INCLUDES = re.compile(r"^-- INCLUDES: (.+)$", re.MULTILINE)


class _Script(NamedTuple):
    source: str
    digest: str


@cache
def _load_script(name: str, allow_oom: bool) -> _Script:
    """Read a script from `lua/`, and insert what it includes below its `#!lua` line."""
    shebang, _, body = _read_lua(name).partition("\n")
    if allow_oom:
        shebang += " flags=allow-oom"
    listed = _INCLUDES.search(body)
    included = ["common", *(listed[1].split(", ") if listed else ())]
    source = "\n".join([shebang, *map(_read_lua, included), body])
    return _Script(source, sha1(source.encode(), usedforsecurity=False).hexdigest())


def _read_lua(name: str) -> str:
    return (files(__package__) / "lua" / f"{name}.lua").read_text("utf-8")


class RedisNamespace:
    """One namespace, as one event loop reaches it."""

    def __init__(self, settings: Settings, router: ConnectionRouter) -> None:
        self.settings = settings
        self.router = router
        self.keys: list[Keys] = []
        """The keys of each partition."""
        self.skew = 0.0
        """How many seconds a test has put the clock forward."""
        self._clock_offsets: list[float] = []
        """For each partition, its server's time minus `time.monotonic()`."""

        # This is the number for a new namespace. Opening an existing one reads its own.
        is_cluster = router.locator.target.kind == "cluster"
        self.set_partitions(_CLUSTER_PARTITIONS if is_cluster else 1)

    def set_partitions(self, partitions: int) -> None:
        """Set the number of partitions. Their clocks start from this machine's."""
        self.keys = [Keys(self.settings.namespace, number) for number in range(partitions)]
        self._clock_offsets = [time.time() - time.monotonic()] * partitions

    def partition_of(self, run: str) -> int:
        """Return the partition that holds a stream."""
        partitions = len(self.keys)
        return partition_number(run) % partitions if partitions > 1 else 0

    def keys_of(self, run: str) -> Keys:
        """Return the keys of the partition that holds a stream."""
        return self.keys[self.partition_of(run)]

    def now(self, partition: int) -> datetime:
        """Return the time by the partition's server. It lags by at most one round trip."""
        seconds = time.monotonic() + self._clock_offsets[partition] + self.skew
        return datetime.fromtimestamp(seconds, UTC)

    def now_ms(self, partition: int) -> int:
        """Return `now` in milliseconds since the epoch."""
        return int(self.now(partition).timestamp() * 1000)

    @property
    def skew_ms(self) -> int:
        """Return `skew` in milliseconds, for the scripts that read the server's clock."""
        return int(self.skew * 1000)

    def reset_clocks(self, time_reply: Sequence[str]) -> None:
        """Set the clocks of all partitions from one reply to TIME."""
        offset = _parse_time(time_reply) - time.monotonic()
        self._clock_offsets = [offset] * len(self.keys)

    async def apply(
        self,
        partition: int,
        script_keys: ScriptKeys,
        steps: Sequence[Step],
        wait_for_replicas: bool = False,
    ) -> None:
        """Atomically apply steps that belong to no commit. It works even on a full server."""
        arguments = [encode(script_keys.types), encode(steps)]
        await self.run_script(
            "apply_steps", partition, script_keys.names(), arguments, wait_for_replicas
        )

    async def run_script_and_sync_clock(
        self,
        name: str,
        partition: int,
        keys: Sequence[str],
        arguments: Sequence[str | bytes | int],
        wait_for_replicas: bool = False,
        allow_oom: bool = False,
    ) -> list[Any]:
        """Run a script whose reply begins with TIME's, and return the rest of the reply."""
        sent_at = time.monotonic()
        reply: list[Any] = await self.run_script(
            name, partition, keys, arguments, wait_for_replicas, allow_oom
        )
        received_at = time.monotonic()

        # The server read its clock at some moment between those two, which bounds the offset. An
        # offset within the bounds is kept, so that the clock does not jitter. Otherwise the lower
        # bound is taken, so that the clock never runs ahead of the server's.
        server_time = _parse_time(reply[0])
        min_offset = server_time - received_at
        max_offset = server_time - sent_at
        if not min_offset <= self._clock_offsets[partition] <= max_offset:
            self._clock_offsets[partition] = min_offset
        return reply[1:]

    async def run_script(
        self,
        name: str,
        partition: int,
        keys: Sequence[str],
        arguments: Sequence[str | bytes | int],
        wait_for_replicas: bool = False,
        allow_oom: bool = False,
    ) -> Any:
        """Run a script from `lua/`, and return its reply.

        With `wait_for_replicas`, raise unless WAKELINE_MIN_REPLICAS replicas confirm its writes.
        With `allow_oom`, a script that has no flags of its own runs even on a full server.
        """
        script = _load_script(name, allow_oom)
        parameters = (len(keys), *keys, *arguments)
        min_replicas = self.settings.min_replicas if wait_for_replicas else 0
        try:
            return await self._evaluate(partition, script, parameters, min_replicas)
        except ReplyError as error:
            # The server does not say which of a script's keys it means.
            if error.code == "WRONGTYPE" and (damaged := await self.damaged_among(partition, keys)):
                raise damaged_key_error(damaged[0]) from None
            raise

    async def damaged_among(self, partition: int, keys: Sequence[str]) -> list[str]:
        """Return those of a partition's keys that exist with the wrong type."""
        partition_keys = self.keys[partition]
        types = await self.router.pipeline(partition_keys.prefix, [("TYPE", key) for key in keys])
        return [
            key
            for key, actual_type in zip(keys, types, strict=True)
            if actual_type != "none" and partition_keys.type_of(key) not in (actual_type, None)
        ]

    async def _evaluate(
        self, partition: int, script: _Script, parameters: Command, min_replicas: int
    ) -> Any:
        try:
            return await self._write(
                partition, ("EVALSHA", script.digest, *parameters), min_replicas
            )
        except ReplyError as error:
            if error.code != "NOSCRIPT":
                raise
        # The script did not run, so this is no resend. EVAL also caches it on the server.
        return await self._write(partition, ("EVAL", script.source, *parameters), min_replicas)

    async def _write(self, partition: int, command: Command, min_replicas: int) -> Any:
        """Send a command, and return its reply once `min_replicas` replicas have its writes."""
        routing_key = self.keys[partition].prefix
        if not min_replicas:
            [reply] = await self.router.pipeline(routing_key, [command])
            return reply

        # WAIT counts only the writes of its own connection, so it goes in the same pipeline.
        wait = ("WAIT", min_replicas, _REPLICA_WAIT_MS)
        reply, confirmed = await self.router.pipeline(
            routing_key, [command, wait], block_seconds=_REPLICA_WAIT_MS / 1000
        )
        if confirmed < min_replicas:
            # A primary that has lost its replicas may have been replaced by one of them.
            self.router.forget_primaries()
            raise StoreUnavailableError(
                f"WAKELINE_MIN_REPLICAS is {min_replicas}, but {count(confirmed, 'replica')} "
                "confirmed the commit, so it is not acknowledged. It may still take effect. "
                "Bring the replicas back, and repeat the command."
            )
        return reply


def _parse_time(time_reply: Sequence[str]) -> float:
    """Convert a reply to TIME to seconds since the epoch."""
    seconds, microseconds = time_reply
    return int(seconds) + int(microseconds) / 1e6
