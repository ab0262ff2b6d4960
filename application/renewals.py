"""Finds what a run and its descendants have undone, so that a repeat of it gets new keys.

A child that its parent stops compensates afterwards, so the parent's own history cannot say.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from ..domain.errors import NotFoundError, RefusedError
from ..domain.runs.renewals import renewals_after, unsuccessful_children
from ..domain.runs.state import FoldedRun
from ..domain.values import JsonObject


class StillCompensatingError(RefusedError):
    """A run that was stopped has not finished undoing its work."""

    def __str__(self) -> str:
        return f"child run {self.args[0]} is still compensating. Try again once it has ended."


async def find_renewals(
    state: FoldedRun, fold: Callable[[str], Awaitable[FoldedRun]]
) -> JsonObject:
    """Return the renewal table for a repeat of a run, or raise `StillCompensatingError`."""
    if not state.run.ended_at and "cancel" in state.plan.definition.compensate_on:
        raise StillCompensatingError(state.id)
    table = renewals_after(state)
    for key, child in unsuccessful_children(state).items():
        with suppress(NotFoundError):  # It never started, or has been archived.
            if child_table := await find_renewals(await fold(child), fold):
                table[key] = child_table
    return dict(sorted(table.items()))
