"""Checks users' values before they are stored."""

from ..domain.errors import InputError
from ..domain.values import Json, JsonObject, as_json
from ..domain.wording import quote


class PayloadValidator:
    """Converts values to JSON of at most `max_bytes`. Its errors call a value by `name`."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes

    def value(self, value: object, name: str) -> Json:
        """Return a copy of a value as JSON, or raise `InputError`."""
        try:
            return as_json(value, self.max_bytes)
        except InputError as error:
            raise InputError(f"{name} cannot be stored: {error}.") from None

    def mapping(self, value: object, name: str) -> JsonObject:
        """Return a copy of a value as a JSON object, or raise `InputError`."""
        converted = self.value(value, name)
        if not isinstance(converted, dict):
            raise InputError(
                f'{name} must be an object such as {{"a": 1}}, not {quote(converted)}.'
            )
        return converted
