"""Ids that follow from what they name, so that saying a thing twice makes it once."""

import re
from hashlib import sha256

from .fields import check_name
from .values import encode

RUN_ID_LENGTH = 24
RUN_ID = re.compile(rf"[0-9a-f]{{{RUN_ID_LENGTH}}}")
REACTOR_PREFIX = "reactor."
_SINGLE_STREAMS = ("items", "sources", "packages")


def is_shared_stream(stream: str) -> bool:
    """Tell whether a stream is no run's. All such are in the first partition."""
    return stream in _SINGLE_STREAMS or stream.startswith(REACTOR_PREFIX)


def is_stream_id(text: str) -> bool:
    """Tell whether a stream could have this id."""
    if not text.startswith(REACTOR_PREFIX):
        return text in _SINGLE_STREAMS or bool(RUN_ID.fullmatch(text))
    try:
        return bool(check_name(text.removeprefix(REACTOR_PREFIX)))
    except ValueError:
        return False


def derive_id(*parts: str | int) -> str:
    """Return an id that depends on `parts` alone."""
    return sha256(encode(parts).encode()).hexdigest()[:RUN_ID_LENGTH]


def keyed_run_id(workflow: str, key: str) -> str:
    """Return the id of the run that a start key stands for."""
    return derive_id("key", workflow, key)


def child_run_id(parent: str, task: str, attempt: int) -> str:
    """Return the id of the child run that one attempt of a task starts."""
    return derive_id("child", parent, task, attempt)
