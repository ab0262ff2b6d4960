"""The names of the tasks that no definition declares: elements, compensations and steps."""

import re
from functools import lru_cache

_COMPENSATION_SUFFIX = ":compensate"
_ELEMENT_NAME = re.compile(r"([^\[]+)\[(0|[1-9][0-9]{0,4})\]")


def element_name(task: str, index: int) -> str:
    """Return the name of one element of a `for_each` task. No declared task can have this name."""
    return f"{task}[{index}]"


def compensation_name(task: str) -> str:
    """Return the name of the task that compensates a task or an element."""
    return task + _COMPENSATION_SUFFIX


def split_task_name(name: str) -> tuple[str, int | None, bool]:
    """Split a name into the declared task, the element's index, and whether it is a compensation.

    For example, `ship[2]:compensate` gives `("ship", 2, True)`.
    """
    base_name = name.removesuffix(_COMPENSATION_SUFFIX)
    is_compensation = base_name != name
    match = _ELEMENT_NAME.fullmatch(base_name)
    if match:
        return match[1], int(match[2]), is_compensation
    return base_name, None, is_compensation


@lru_cache(maxsize=4096)  # Each event of a step asks, and runs share their steps' names.
def split_step_name(name: str) -> tuple[str, str, int] | None:
    """Split `checkout:charge[2]` into `("checkout", "charge", 2)`. A job's steps have no prefix.

    Return None if no step can have the name.
    """
    function, _, call = name.rpartition(":")
    match = _ELEMENT_NAME.fullmatch(call)
    return (function, match[1], int(match[2])) if match else None
