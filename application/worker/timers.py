"""Carries out errands when they come due. Every worker does; there is no scheduler."""

import asyncio
import time
from functools import partial

from ..engine import Engine
from ..patience import patiently
from ..reading import RECHECK


async def keep_agenda(engine: Engine, partition: int, worker: str) -> None:
    """Sleep until the partition's next errand, or news of an earlier one, until cancelled."""
    store = engine.store
    with store.news.of_timers(partition) as bell:
        while True:
            errands, pause = await patiently(partial(store.agenda.claim, partition))
            if errands:
                await asyncio.gather(*(engine.courier.deliver(one, worker) for one in errands))
                continue
            wake_at = time.monotonic() + min(RECHECK, RECHECK if pause is None else pause)
            while (left := wake_at - time.monotonic()) > 0:
                for due in await bell.wait(left):
                    # An empty message says that news may have been missed.
                    ahead = float(due or 0) - store.now(partition).timestamp()
                    wake_at = min(wake_at, time.monotonic() + ahead)
