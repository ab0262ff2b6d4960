"""Replaces secrets in text, however they are spelled there."""

import re
from urllib.parse import quote as percent_encode

from .values import Json, encode, escape_surrogates

# A shorter line of a secret, such as a brace of a JSON key file, tells nothing and is everywhere.
_MIN_LINE_LENGTH = 8


class Masks:
    """Secrets, each with the text that stands for it. Any thread may use it."""

    __slots__ = ("_replacements",)

    def __init__(self) -> None:
        self._replacements: dict[str, str] = {}

    def add(self, secret: str, replacement: str) -> None:
        """Mask a secret as it is, line by line, and as a URL, JSON or `repr` would hold it."""
        secret = escape_surrogates(secret)
        lines = [line for line in secret.splitlines() if len(line) >= _MIN_LINE_LENGTH]
        escaped = (percent_encode(secret, safe=""), encode(secret)[1:-1], repr(secret)[1:-1])
        spellings = dict.fromkeys(filter(None, (secret, *lines, *escaped)), replacement)
        self._replacements = self._replacements | spellings

    def apply(self, text: str) -> str:
        """Return text with its secrets replaced."""
        replacements = self._replacements
        if not replacements:
            return text
        # The longest comes first, because one secret may contain another.
        pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
        return re.sub(pattern, lambda match: replacements[match[0]], text)

    def apply_to_value(self, value: Json) -> Json:
        """Return a JSON value with the secrets in its texts replaced."""
        if not self._replacements:
            return value
        if isinstance(value, dict):
            return {self.apply(key): self.apply_to_value(one) for key, one in value.items()}
        if isinstance(value, list):
            return [self.apply_to_value(one) for one in value]
        return self.apply(value) if isinstance(value, str) else value
