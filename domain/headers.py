"""Headers: texts that middleware puts on a run, for its attempts and its children to read."""

from collections.abc import Mapping

from .errors import InputError
from .values import encode, escape_surrogates
from .wording import quote

Headers = dict[str, str]

_MAX_LENGTH = 16_384


def as_headers(headers: object) -> Headers:
    """Return headers as they are stored, or raise `InputError`."""
    if not isinstance(headers, Mapping):
        raise InputError(f'headers are a mapping such as {{"tenant": "eu"}}, not {quote(headers)}.')
    stored = {}
    for name, value in headers.items():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise InputError(
                f"the header {quote(name)} and its value must both be text. Use str()."
            )
        stored[escape_surrogates(name)] = escape_surrogates(value)
    if len(encode(stored)) > _MAX_LENGTH:
        raise InputError(
            f"a run's headers hold at most {_MAX_LENGTH:,} characters. Put the rest in its input."
        )
    return stored
