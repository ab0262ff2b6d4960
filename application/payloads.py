"""Checks users' values before they are stored, and seals the secrets in them."""

from ..domain.conversion import as_json
from ..domain.definitions.secret_fields import convert_secret_fields
from ..domain.errors import InputError, Place
from ..domain.secrets import MASK
from ..domain.values import Json, JsonObject, fingerprint
from ..domain.wording import quote
from .ports.secret_keys import SecretKeys


class PayloadValidator:
    """Converts values to JSON of at most `max_bytes`. Its errors call a value by `name`."""

    def __init__(self, max_bytes: int, keys: SecretKeys | None) -> None:
        self.max_bytes = max_bytes
        self.can_seal = keys is not None
        self._keys = keys

    def value(self, value: object, name: str) -> Json:
        """Return a copy of a value as JSON, or raise `InputError`."""
        try:
            return as_json(value, self.max_bytes, self._keys.seal if self._keys else None)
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

    def seal_fields(self, schema: JsonObject | None, values: Json) -> Json:
        """Seal the fields that a schema declares secret, where they are plain text."""
        keys = self._keys
        if keys is None or schema is None:
            return values

        def seal(text: str, _: Place) -> str:
            return text if text == MASK else keys.seal(text.encode())

        return convert_secret_fields(schema, values, seal)

    def fingerprints(self, value: Json) -> set[str]:
        """Return the fingerprints that a new value would have had under each of the keys."""
        key_count = len(self._keys) if self._keys else 1
        return {fingerprint(value, key_number) for key_number in range(key_count)}
