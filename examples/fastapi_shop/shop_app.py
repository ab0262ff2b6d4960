"""A shop with a worker inside it, and wakeline's page at /wakeline.

Run `STAFF_SESSION=s3cret uvicorn shop_app:app`. The page then needs the cookie `session=s3cret`.
"""

import os
import secrets

from fastapi import FastAPI, Request
from shop_jobs import fulfil, send_receipt

import wakeline

app = FastAPI(lifespan=wakeline.worker_lifespan(send_receipt, fulfil))


def authorize(request: Request) -> tuple[str, str] | None:
    """Stands for the application's own sign-in."""
    expected = os.environ.get("STAFF_SESSION", "").encode()
    if expected and secrets.compare_digest(request.cookies.get("session", "").encode(), expected):
        return "staff", "write"
    return None


app.mount("/wakeline", wakeline.asgi(authorize=authorize))


@app.post("/orders/{order_id}", status_code=202)
def place_order(order_id: int, to: str) -> None:
    order = {"order_id": order_id, "to": to}
    wakeline.default_client().publish("order.placed", order, key=str(order_id))


@app.post("/orders/{order_id}/payment", status_code=202)
def pay(order_id: int) -> None:
    wakeline.default_client().publish("order.paid", {"order_id": order_id}, key=str(order_id))


@app.post("/orders/{order_id}/receipt")
async def send_receipt_again(order_id: int, to: str) -> str:
    run = await send_receipt.start_async(order_id, to)
    return await run.result(timeout=30)
