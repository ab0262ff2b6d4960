"""Ids of streams. A derived id depends only on what it names, so a repeated request is harmless."""

import re
from hashlib import sha256

from .errors import InputError
from .fields import check_name
from .values import encode
from .wording import quote

MAX_KEY_LENGTH = 1000
RUN_ID_LENGTH = 24
PARTITION_DIGITS = 4
"""How many leading hex digits of a run's id decide its partition."""
RUN_ID = re.compile(rf"[0-9a-f]{{{RUN_ID_LENGTH}}}")

REACTOR_PREFIX = "reactor."
"""The id of a reactor's stream is this prefix and the reactor's name."""

EVENT_PREFIX = "event."
"""The id of the stream of a published event is this prefix and the event's name."""

GROUP_PREFIX = "group."
"""The id of the stream of a group of runs is this prefix and a digest."""

ENTITY_PREFIX = "entity."
"""The id of an entity's stream is this prefix, its type, and a digest of its key."""

BULK_WORKFLOW = "wakeline.bulk"
"""The built-in workflow whose runs carry out bulk actions."""

SINGLETON_STREAMS = ("items", "sources", "packages")

_KEYED_PREFIXES = (EVENT_PREFIX, GROUP_PREFIX, ENTITY_PREFIX)
_SHARED_PREFIXES = (REACTOR_PREFIX, *_KEYED_PREFIXES)


def is_shared_stream(stream: str) -> bool:
    """Tell whether a stream does not belong to a run."""
    return stream in SINGLETON_STREAMS or stream.startswith(_SHARED_PREFIXES)


def is_keyed_stream(stream: str) -> bool:
    """Tell whether a shared stream is one of many, which are spread over the partitions."""
    return stream.startswith(_KEYED_PREFIXES)


def is_transient_stream(stream: str) -> bool:
    """Tell whether a stream only coordinates runs, whose own events say all that it does.

    Such a stream is derived data. It is in no feed, export or backup, and goes once it is empty.
    """
    return stream.startswith(GROUP_PREFIX)


def partition_number(stream: str) -> int:
    """Return the number that, modulo the number of partitions, says where a stream is."""
    if is_shared_stream(stream):
        if not is_keyed_stream(stream):
            return 0
        stream = derive_id(stream)
    return int(stream[:PARTITION_DIGITS].ljust(PARTITION_DIGITS, "0"), 16)


def is_stream_id(text: str) -> bool:
    """Tell whether `text` is a valid id for a stream of any kind that is kept."""
    if not text.startswith((REACTOR_PREFIX, EVENT_PREFIX, ENTITY_PREFIX)):
        return text in SINGLETON_STREAMS or RUN_ID.fullmatch(text) is not None
    try:
        check_name(text.partition(".")[2])
    except ValueError:
        return False
    return True


def derive_id(*parts: str | int) -> str:
    """Return an id that depends only on `parts`."""
    return sha256(encode(parts).encode()).hexdigest()[:RUN_ID_LENGTH]


def derive_id_beside(run: str, *parts: str | int) -> str:
    """Return an id that depends only on `parts`, in the partition of a run."""
    return run[:PARTITION_DIGITS] + derive_id(*parts)[PARTITION_DIGITS:]


def keyed_run_id(workflow: str, key: str) -> str:
    """Return the id of the run that is started with this start key."""
    return derive_id("key", workflow, key)


def split_keyed_reference(reference: str) -> tuple[str, str] | None:
    """Return the two parts of `WORKFLOW/KEY`, or None for other text, such as `./run.jsonl`."""
    workflow, _, key = reference.partition("/")
    try:
        check_name(workflow)
    except ValueError:
        return None
    return (workflow, key) if key and workflow.strip(".") else None


def child_run_id(parent: str, task: str, attempt: int) -> str:
    """Return the id of the child run that one attempt of a task starts."""
    return derive_id("child", parent, task, attempt)


def check_key(key: object) -> None:
    """Raise `InputError` unless the key of a start, a signal or an event is valid or None."""
    if key is None:
        return
    if not (isinstance(key, str) and 0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
        raise InputError(
            f"a key is printable text of 1 to {MAX_KEY_LENGTH:,} characters, not {quote(key)}."
        )
