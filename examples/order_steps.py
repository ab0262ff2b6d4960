"""The functions that orders.yaml calls. They are plain Python, and stand in for real services."""

import asyncio

from wakeline import Context, Result, TaskError

PRICE = 320


def reserve(sku: str = "A1", quantity: int = 2) -> dict[str, object]:
    return {"sku": sku, "quantity": quantity, "reservation": f"{sku}x{quantity}"}


async def quote(quantity: int, currency: str, pricing: str = "up") -> dict[str, object]:
    await asyncio.sleep(0.1)
    if pricing == "down":
        raise ConnectionError("the pricing service is not answering")
    return {"price": PRICE * quantity, "currency": currency}


def cached_quote(quantity: int) -> dict[str, object]:
    return {"price": (PRICE - 5) * quantity, "currency": "EUR"}


async def charge(price: int, ctx: Context, card: str = "good") -> dict[str, object]:
    await asyncio.sleep(0.1)
    if card != "good":
        raise TaskError("card_declined", f"the card is {card}")
    # Pass this key to the payment service, so that it charges once even if the task is retried.
    return {"total": price, "payment": ctx.idempotency_key[:8]}


def ship(sku: str, quantity: int, total: int) -> dict[str, object]:
    return {"parcel": f"{quantity} x {sku}", "paid": total}


def alert(charged: Result[dict], ctx: Context) -> None:
    ctx.log.warning("a charge failed", cause=str(charged.error))


def release(reservation: str) -> dict[str, str]:
    return {"released": reservation}
