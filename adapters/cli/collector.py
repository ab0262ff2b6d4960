"""Keeps the garbage collector off work that cannot pay. Only the command's own process is tuned."""

import gc

_WHILE_LOADING = 1_000_000
_WHILE_WORKING = 20_000


def expect_loading() -> None:
    """Collect hardly at all: imports make many objects, and next to no garbage."""
    gc.set_threshold(_WHILE_LOADING)


def expect_work() -> None:
    """Pass over all that is loaded, at exit too, and over objects that last only one commit."""
    gc.freeze()
    gc.set_threshold(_WHILE_WORKING)
