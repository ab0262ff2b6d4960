"""The base of the dataclasses that users get, and their JSON form."""

from datetime import datetime
from typing import Any

from ..domain.failures import Error
from ..domain.times import format_time
from ..domain.values import Json, JsonObject


class JsonRecord:
    """The base of a dataclass that `--json` and the HTTP API can show."""

    __slots__ = ()
    __dataclass_fields__: dict[str, Any]

    def to_json(self) -> JsonObject:
        """Return the fields as JSON, with times in RFC 3339."""
        return {name: _to_json(getattr(self, name)) for name in self.__dataclass_fields__}


def _to_json(value: Any) -> Json:
    if isinstance(value, JsonRecord | Error):
        return value.to_json()
    if isinstance(value, datetime):
        return format_time(value)
    if isinstance(value, list | tuple):
        return [_to_json(member) for member in value]
    if isinstance(value, dict):
        return {key: _to_json(member) for key, member in value.items()}
    return value
