"""A saga: if a step fails or the run is cancelled, the bookings are undone in reverse order."""

import asyncio

import wakeline


@wakeline.step(retry=3)
async def book(what: str, city: str) -> str:
    return f"the {what} for {city}"


@wakeline.step(retry=10)
async def cancel(booking: str) -> str:
    return f"cancelled {booking}"


@wakeline.step(retry=3)
async def pay(ctx: wakeline.Context, bookings: list[str]) -> str:
    return f"payment {ctx.idempotency_key}"


@wakeline.durable
async def trip(ctx: wakeline.DurableContext, city: str) -> str:
    """Book a trip, and pay for it once the traveller has confirmed it."""
    bookings: list[str] = []
    try:
        for what in ("flight", "hotel", "car"):
            booking = await book(what, city)
            bookings.append(booking)
        await ctx.wait_for("confirmation", timeout="2d", prompt=f"Pay for the trip to {city}?")
        return await pay(bookings)
    except (wakeline.StepError, TimeoutError, asyncio.CancelledError):
        for booking in reversed(bookings):
            await cancel(booking)
        raise
