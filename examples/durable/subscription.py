"""A subscription that bills each month until it is cancelled."""

import asyncio
import calendar
from datetime import datetime

import wakeline

MONTHS_IN_A_RUN = 12


class CardDeclinedError(Exception):
    pass


@wakeline.step(retry={"attempts": 4, "delay": "1d"}, raises=[CardDeclinedError])
async def charge(ctx: wakeline.Context, customer: str, cents: int) -> str:
    # A payment provider that is given this key charges once, however often it is asked.
    return f"payment {ctx.idempotency_key}"


@wakeline.step
async def notify(customer: str, text: str) -> None:
    print(f"to {customer}: {text}")


@wakeline.durable
async def subscription(
    ctx: wakeline.DurableContext,
    customer: str,
    cents: int,
    since: datetime | None = None,
    paid: int = 0,
) -> int:
    """Bill a customer until the run is cancelled. If the card stops working, return the months."""
    since = since or ctx.now()
    try:
        for _ in range(MONTHS_IN_A_RUN):
            await charge(customer, cents)
            paid += 1
            ctx.set_status({"months_paid": paid})
            await ctx.sleep_until(months_after(since, paid))
    except CardDeclinedError:
        await notify(customer, "Your card was declined, so your subscription has ended.")
        return paid
    except asyncio.CancelledError:
        await notify(customer, "Your subscription is cancelled.")
        raise
    # A new run each year keeps the history short. It has the same key, so a cancel finds it.
    return ctx.restart(customer, cents, since, paid)


def months_after(time: datetime, months: int) -> datetime:
    """Return the same day so many months on, or that month's last day if it is shorter."""
    year, month = divmod(12 * time.year + time.month - 1 + months, 12)
    _, days = calendar.monthrange(year, month + 1)
    return time.replace(year=year, month=month + 1, day=min(time.day, days))
