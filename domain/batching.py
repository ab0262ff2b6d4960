"""Cuts a long list into parts, so that no single call has too much to do."""

from collections.abc import Sequence
from typing import TypeVar

_T = TypeVar("_T")


def batched(items: Sequence[_T], size: int) -> list[list[_T]]:
    """Return the items in order, in lists of `size`. The last may be shorter, but none is empty."""
    return [list(items[start : start + size]) for start in range(0, len(items), size)]
