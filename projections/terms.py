"""Terms: the texts by which a run is found. A run's row has them one to a line."""

from collections.abc import Iterator, Mapping

from ..domain.secrets import SealedSecret
from ..domain.tags import Tags
from ..domain.values import Json, JsonObject, as_text, decode, encode, fingerprint

INPUT = "input:"
TAG = "tag:"
FAILED_TASK = "failed:"
WAITING = "waiting:"

_MAX_LENGTH = 200


def input_term(name: str, value: Json) -> str:
    """Return the term of a scalar at the top of a run's input."""
    if type(value) is float and value.is_integer():
        value = int(value)
    return _shortened(INPUT, f"{encode(name)}={encode(value)}")


def tag_term(name: str, value: str) -> str:
    """Return the term of a tag. Tags are short enough to be kept whole."""
    return f"{TAG}{encode(name)}={encode(value)}"


def failed_task_term(task: str) -> str:
    """Return the term of a task that failed."""
    return _shortened(FAILED_TASK, encode(task))


def waiting_term(signal: str) -> str:
    """Return the term of a signal that is awaited."""
    return WAITING + encode(signal)


def terms_at_start(values: JsonObject, tags: Mapping[str, str]) -> Iterator[str]:
    """Yield the terms of a run's input and tags."""
    for name, value in values.items():
        if isinstance(value, dict | list | SealedSecret):
            continue
        # A tag that says the same stands for both, so that no search meets the run twice.
        if name not in tags or tags[name] != as_text(value):
            yield input_term(name, value)
    for name, text in tags.items():
        yield tag_term(name, text)


def split_terms(terms: str) -> list[str]:
    """Return the terms of a row."""
    return terms.split("\n") if terms else []


def named_values(terms: str, kind: str) -> JsonObject:
    """Return the `INPUT` values or the `TAG`s among a row's terms."""
    if kind not in terms:
        return {}
    members = [
        _as_member(term.removeprefix(kind)) for term in split_terms(terms) if term.startswith(kind)
    ]
    values: JsonObject = decode(f"{{{','.join(members)}}}")
    return values


def tags_in(terms: str) -> Tags:
    """Return the tags among a row's terms."""
    return named_values(terms, TAG)


def _as_member(pair: str) -> str:
    """Turn `"name"=value` into a member of a JSON object."""
    end = 1
    while pair[end] != '"':
        end += 2 if pair[end] == "\\" else 1
    return f"{pair[: end + 1]}:{pair[end + 2 :]}"


def _shortened(kind: str, text: str) -> str:
    # An index can hold only short keys.
    if len(text) <= _MAX_LENGTH:
        return kind + text
    return f"{kind.removesuffix(':')}#{fingerprint(text)}"
