"""Secrets within users' JSON values.

A secret is a string whose text is the mask, so whatever prints, sends or tests a value sees only
that. The sealed form is stored beside the data, under `sealed`, with the path to its mask. No
user's value can therefore pass for a sealed one, whatever its shape.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from .errors import Place

MASK = "**********"
"""What pydantic writes for a secret."""

SEALED_KEY = "sealed"

Seal = Callable[[bytes], str]
"""Returns what stands in a JSON value for a secret's content."""


class SealedSecret(str):
    """A secret that is encrypted. Comparing two takes `digests`, one for each key in use."""

    token: str
    digests: Sequence[str]

    def __new__(cls, token: str, digests: Sequence[str]) -> Self:
        """Return the mask, with the sealed form attached."""
        secret = super().__new__(cls, MASK)
        secret.token = token
        secret.digests = digests
        return secret

    def __reduce__(self) -> tuple[Any, ...]:
        return SealedSecret, (self.token, self.digests)


class UnstoredSecret(str):
    """A secret in a task's `with`. It is in the worker's memory, and only its mask is stored."""

    content: bytes

    def __new__(cls, content: bytes) -> Self:
        """Return the mask, with the content attached."""
        secret = super().__new__(cls, MASK)
        secret.content = content
        return secret

    def __reduce__(self) -> tuple[Any, ...]:
        return UnstoredSecret, (self.content,)


def sealed_parts(value: Any, path: Place = ()) -> Iterator[dict[str, Any]]:
    """Yield the stored form of each sealed secret in a JSON value."""
    if type(value) is SealedSecret:
        yield {"path": path, "token": value.token, "digests": value.digests}
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from sealed_parts(item, (*path, key))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from sealed_parts(item, (*path, index))


def attach_sealed_parts(data: dict[str, Any]) -> None:
    """Move the entries of `sealed` back to their paths in decoded data."""
    for part in data.pop(SEALED_KEY):
        *steps, last_step = part["path"]
        container = data
        for step in steps:
            container = container[step]
        container[last_step] = SealedSecret(part["token"], part["digests"])
