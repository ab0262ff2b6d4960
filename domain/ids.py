"""Ids that follow from what they name, so that saying a thing twice makes it once."""

import re
from hashlib import sha256

from .values import encode

RUN_ID_LENGTH = 24
RUN_ID = re.compile(rf"[0-9a-f]{{{RUN_ID_LENGTH}}}")
SHARED_STREAMS = ("items", "sources")
"""The streams that are no run's. They are in the first partition."""
STREAM_ID = re.compile("|".join((RUN_ID.pattern, *SHARED_STREAMS)))


def derive(*parts: str | int) -> str:
    """Return an id that depends on `parts` alone."""
    return sha256(encode(parts).encode()).hexdigest()[:RUN_ID_LENGTH]


def keyed_run_id(workflow: str, key: str) -> str:
    """Return the id of the run that a start key stands for."""
    return derive("key", workflow, key)


def child_run_id(parent: str, task: str, attempt: int) -> str:
    """Return the id of the child run that one attempt of a task starts."""
    return derive("child", parent, task, attempt)
