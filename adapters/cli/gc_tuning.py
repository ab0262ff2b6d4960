"""Makes the garbage collector run less often. Only the command's own process is tuned."""

import gc

_THRESHOLD_DURING_IMPORTS = 1_000_000
_THRESHOLD_DURING_WORK = 20_000


def tune_gc_for_imports() -> None:
    """Almost never collect, because imports create many objects and very little garbage."""
    gc.set_threshold(_THRESHOLD_DURING_IMPORTS)


def tune_gc_for_work() -> None:
    """Collect again, but never scan what has been loaded so far, not even at exit.

    The threshold is high enough that most objects of a commit are freed before a collection.
    """
    gc.freeze()
    gc.set_threshold(_THRESHOLD_DURING_WORK)
