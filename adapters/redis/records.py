"""The hashes that hold a namespace's primary data, read and written as they are."""

from collections.abc import Mapping

from ...application.ports.records import RecordKind
from .compatibility import adopt_settings
from .connection import pairs_to_dict
from .namespace import RedisNamespace
from .steps import ScriptKeys

_SCAN_COUNT = 1000
# Definitions can be large.
_SCAN_COUNT_OF_DEFINITIONS = 20


class RedisRecords:
    """Each kind of record is the hash of that name in `Keys`."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def scan(
        self, partition: int, kind: RecordKind, cursor: str
    ) -> tuple[dict[str, str], str]:
        keys = self._namespace.keys[partition]
        count = _SCAN_COUNT_OF_DEFINITIONS if kind == "definitions" else _SCAN_COUNT
        cursor, pairs = await self._router.execute(
            keys.prefix, "HSCAN", getattr(keys, kind), cursor, "COUNT", count
        )
        return pairs_to_dict(pairs), cursor

    async def put(self, partition: int, kind: RecordKind, records: Mapping[str, str]) -> None:
        script_keys = ScriptKeys()
        key = script_keys.add(getattr(self._namespace.keys[partition], kind), "hash")
        steps = [("HSET", key, name, text) for name, text in records.items()]
        await self._namespace.apply(partition, script_keys, steps)

    async def clear(self, partition: int, kind: RecordKind) -> None:
        keys = self._namespace.keys[partition]
        await self._router.execute(keys.prefix, "UNLINK", getattr(keys, kind))

    async def checkpoints(self, run: str) -> dict[str, str]:
        keys = self._namespace.keys_of(run)
        pairs = await self._router.execute(keys.prefix, "HGETALL", keys.checkpoints(run))
        return pairs_to_dict(pairs)

    async def adopt_settings(self, settings: Mapping[str, str]) -> None:
        await adopt_settings(self._namespace, settings)
