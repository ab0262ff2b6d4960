"""Tags: short texts by which a run is found. Its children, forks and retries inherit them."""

from collections.abc import Mapping

from .errors import InputError
from .fields import check_name
from .values import encode
from .wording import quote

Tags = dict[str, str]

_MAX_TAGS = 32
_MAX_NAME_LENGTH = 64
_MAX_VALUE_LENGTH = 200


def as_tags(tags: object) -> Tags:
    """Return tags as they are stored, or raise `InputError`. Numbers and booleans become text."""
    if not isinstance(tags, Mapping):
        raise InputError(f'tags are a mapping such as {{"shop": "eu"}}, not {quote(tags)}.')
    if len(tags) > _MAX_TAGS:
        raise InputError(f"a run has at most {_MAX_TAGS} tags. Put the rest in its input.")
    return {_checked_name(name): _checked_value(name, value) for name, value in tags.items()}


def _checked_name(name: object) -> str:
    if isinstance(name, str) and len(name) <= _MAX_NAME_LENGTH:
        try:
            return check_name(name)
        except ValueError:
            pass
    raise InputError(
        f"{quote(name)} cannot name a tag. "
        f"Use 1 to {_MAX_NAME_LENGTH} letters, digits, or the marks _ . -"
    )


def _checked_value(name: str, value: object) -> str:
    text = encode(value) if isinstance(value, int) else value
    if not (isinstance(text, str) and len(text) <= _MAX_VALUE_LENGTH and text.isprintable()):
        raise InputError(
            f'the tag "{name}" must be printable text of at most {_MAX_VALUE_LENGTH} characters, '
            f"a whole number or a boolean, not {quote(value)}."
        )
    return str.__str__(text)
