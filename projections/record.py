"""The base of the dataclasses that users get, and their JSON form."""

from datetime import datetime
from typing import Any

from ..domain.failures import Error
from ..domain.times import format_time
from ..domain.values import Json, JsonObject


class JsonRecord:
    """A dataclass that knows its `--json` form."""

    __slots__ = ()
    __dataclass_fields__: dict[str, Any]

    def to_json(self) -> JsonObject:
        """Return the fields as JSON, with times in RFC 3339."""
        return {name: _plain(getattr(self, name)) for name in self.__dataclass_fields__}


def _plain(value: Any) -> Json:
    if isinstance(value, JsonRecord | Error):
        return value.to_json()
    if isinstance(value, datetime):
        return format_time(value)
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value
