"""Reads a stream that is a user's, and not wakeline's."""

from ...domain.values import Json
from ..files.json_text import json_or_text
from .router import ConnectionRouter

_PAGE, _BLOCK = 500, 2


class RedisExternalStream:
    """It only reads, and uses no consumer group, so the stream's owner notices nothing."""

    def __init__(self, link: ConnectionRouter, key: str) -> None:
        self._link, self._key = link, key

    async def after(self, cursor: list[int]) -> list[tuple[list[int], Json]]:
        last = "-".join(map(str, cursor))
        call = ("XREAD", "BLOCK", _BLOCK * 1000, "COUNT", _PAGE, "STREAMS", self._key, last)
        reply = await self._link.block(self._key, call, _BLOCK)
        return [
            (list(map(int, entry.split("-"))), dict(map(_field, fields[::2], fields[1::2])))
            for entry, fields in (reply[0][1] if reply else ())
        ]

    async def close(self) -> None:
        await self._link.close()


def _field(name: str, text: str) -> tuple[str, Json]:
    return name, json_or_text(text)
