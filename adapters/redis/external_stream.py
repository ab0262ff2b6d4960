"""Reads a Redis stream that belongs to a user, and not to wakeline."""

from collections.abc import Sequence

from ...domain.values import Json
from ..files.json_text import json_or_text
from .connection import pairs_to_dict
from .router import ConnectionRouter

_PAGE_SIZE = 500
_BLOCK_SECONDS = 2


class RedisExternalStream:
    """Reads without a consumer group, so it changes nothing that the stream's owner could see."""

    def __init__(self, router: ConnectionRouter, key: str) -> None:
        self._router = router
        self._key = key

    async def after(self, cursor: list[int]) -> list[tuple[list[int], Json]]:
        last_id = "-".join(map(str, cursor))
        options = ("BLOCK", _BLOCK_SECONDS * 1000, "COUNT", _PAGE_SIZE)
        command = ("XREAD", *options, "STREAMS", self._key, last_id)
        reply = await self._router.execute_blocking(self._key, command, _BLOCK_SECONDS)
        if not reply:
            return []
        [(_, entries)] = reply
        return [_parse_entry(entry_id, fields) for entry_id, fields in entries]

    async def close(self) -> None:
        await self._router.close()


def _parse_entry(entry_id: str, fields: Sequence[str]) -> tuple[list[int], Json]:
    cursor = [int(part) for part in entry_id.split("-")]
    values = {name: json_or_text(text) for name, text in pairs_to_dict(fields).items()}
    return cursor, values
