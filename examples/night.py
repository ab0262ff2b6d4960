"""A shop whose bank stops taking yen. `python examples/night.py` plays its bad night."""

from pydantic import BaseModel, Field

import wakeline
from wakeline import Context, TaskError, Workflow, context_value

ORDERS = 300
CURRENCIES = ("EUR", "USD", "EUR", "GBP", "JPY")


class Order(BaseModel):
    """What a payment is started with."""

    total: int
    currency: str


class Approval(BaseModel):
    """What whoever reviews a large payment answers."""

    approved: bool
    note: str = Field("", description="It is kept in the run's log.")


payments = Workflow("payments", input=Order)


@payments.task
def charge(ctx: Context, total: int, currency: str, bank: str = "main") -> dict[str, str]:
    """Take the money."""
    ctx.log.info(f"asking the {bank} bank for {total} {currency}")
    if currency == "JPY" and bank == "main":
        ctx.log.error("the bank answered 402: this account is not enabled for JPY")
        raise TaskError("http_402", "The bank refused the payment")
    return {"payment": ctx.idempotency_key}


payments.add(
    "review",
    needs=charge,
    when=context_value("total", "at_least", 1000),
    wait_for={"signal": "approval", "schema": Approval, "prompt": "Accept {{total}} {{currency}}?"},
    timeout="2d",
)


def play() -> None:
    """Take the night's orders, and leave a large one for the morning's worker."""
    with wakeline.connect() as client:
        for number in range(ORDERS):
            order = {"total": 10 + number % 97, "currency": CURRENCIES[number % len(CURRENCIES)]}
            shop = "south" if number % 3 else "north"
            client.start(payments, order, key=f"order-{number}", tags={"shop": shop})
        client.work(payments, until_idle=True)
        client.start(payments, {"total": 2500, "currency": "EUR"}, key="large-1")


if __name__ == "__main__":
    play()
