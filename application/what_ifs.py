"""Tries a definition on real history."""

from ..domain.definitions.plan import Plan
from ..domain.errors import InputError
from ..domain.wording import quote
from ..projections.replay.what_if import WhatIf, WhatIfSummary, summarise, what_if
from .engine import Engine


async def what_if_last(engine: Engine, plan: Plan, last: int) -> WhatIfSummary:
    """Sum up what a plan would have changed in the last so many ended runs of its name."""
    if type(last) is not int or last < 1:
        raise InputError(f"last must be 1 or more, not {quote(last)}.")
    await engine.open()
    results: list[WhatIf] = []
    async for row in engine.reader.newest(plan.name):
        if row.ended_at:
            results.append(what_if(await engine.reader.history(row.id), plan))
        if len(results) == last:
            break
    return summarise(plan.name, results)
