"""orders.yaml in Python. Run it with `wakeline run examples/orders.py`, or as a script."""

import order_steps as steps

import wakeline
from wakeline import (
    Retry,
    Workflow,
    all_of,
    always,
    context_value,
    none_of,
    task_failed,
    task_success,
)

orders = Workflow("orders", success={"optional": ["quote"]}, output="ship")

orders.add("reserve", steps.reserve)
orders.add(
    "quote",
    steps.quote,
    with_={"currency": "EUR"},
    needs="reserve",
    retry=Retry(attempts=3, delay="100ms", on=[ConnectionError]),
    timeout="10s",
)
orders.add("cached_quote", steps.cached_quote, needs="quote", when=task_failed("quote"))
orders.add(
    "charge",
    steps.charge,
    needs=["quote", "cached_quote"],
    join="any",
    retry=Retry(attempts=2, on=["worker_crashed"]),
)


@orders.task(
    needs="charge",
    when=all_of(
        context_value("total", "greater_than", 1000), context_value("trusted", "not_exists")
    ),
)
def review() -> dict[str, bool]:
    return {"reviewed": True}


orders.add(
    "ship",
    steps.ship,
    needs=["charge", review],
    when=all_of(task_success("charge"), none_of(task_failed(review))),
)
orders.add(
    "alert",
    steps.alert,
    needs="charge",
    when=task_failed("charge"),
    args_from={"charged": "charge"},
)
orders.add("release", steps.release, needs=["ship", "alert"], when=always)

if __name__ == "__main__":
    with wakeline.connect() as client:
        state = client.run(orders, {"quantity": 5}).state()
        print(state.status, state.output)
