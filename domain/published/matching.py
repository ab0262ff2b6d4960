"""The digests by which a publication and the waits for it find each other.

A wait names some fields and their values. A publication is indexed once for each set of fields
that waits have named, so neither side ever looks at what does not match.
"""

from collections.abc import Iterable
from datetime import timedelta

from ..values import MISSING, JsonObject, fingerprint, value_at

Fields = tuple[str, ...]
"""The fields of a `match`, sorted."""

LOOK_BACK = timedelta(days=1)
"""How far back a wait looks, and for how long a publication's key counts."""

_DIGEST_LENGTH = 24


def match_digest(values: JsonObject) -> str:
    """Return the digest of some fields with their values."""
    return fingerprint(values)[:_DIGEST_LENGTH]


def key_digest(key: str) -> str:
    """Return the digest of a publication's key, which no match has."""
    return fingerprint([key])[:_DIGEST_LENGTH]


def digests_of(payload: JsonObject, field_sets: Iterable[Fields]) -> list[str]:
    """Return a payload's digest for each set of fields of which it has all."""
    digests = []
    for fields in field_sets:
        values = {field: value_at(payload, field) for field in fields}
        if all(value is not MISSING for value in values.values()):
            digests.append(match_digest(values))
    return digests
