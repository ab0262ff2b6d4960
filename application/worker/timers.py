"""Carries out errands when they come due. Every worker does; there is no scheduler."""

import asyncio
import time
from functools import partial

from ..engine import Engine
from ..reading import RECHECK
from ..retrying import retry_forever


async def keep_agenda(engine: Engine, partition: int, worker: str) -> None:
    """Sleep until the partition's next errand, or news of an earlier one, until cancelled."""
    store = engine.store
    with store.notifications.on_timer(partition) as bell:
        while True:
            messages, pause = await retry_forever(partial(store.outbox.claim, partition))
            if messages:
                await asyncio.gather(*(engine.courier.deliver(one, worker) for one in messages))
                continue
            wake_at = time.monotonic() + min(RECHECK, RECHECK if pause is None else pause)
            while (left := wake_at - time.monotonic()) > 0:
                for due in await bell.wait(left):
                    # An empty message says that news may have been missed.
                    ahead = float(due or 0) - store.now(partition).timestamp()
                    wake_at = min(wake_at, time.monotonic() + ahead)
