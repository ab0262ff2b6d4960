"""A saga: if the payment fails, the bookings are cancelled in reverse order."""

from pydantic import BaseModel

from wakeline import Context, Workflow


class Trip(BaseModel):
    city: str


booking = Workflow("booking", input=Trip, timeout="1h", defaults={"retry": 3})


def cancel(result: dict[str, str]) -> str:
    return f"cancelled {', '.join(result.values())}"


@booking.task(compensate=cancel)
def book_flight(city: str) -> dict[str, str]:
    return {"flight": f"the flight to {city}"}


@booking.task(needs=book_flight, compensate=cancel)
def book_hotel(city: str) -> dict[str, str]:
    return {"hotel": f"the hotel in {city}"}


@booking.task(needs=book_hotel)
def pay(ctx: Context) -> dict[str, str]:
    return {"payment": ctx.idempotency_key}
