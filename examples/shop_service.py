"""A service that only starts runs and waits for them. It has none of the workflow's code.

Start `wakeline worker examples/orders.yaml` first, and then run this file as a script.
"""

import asyncio

import wakeline

BASKETS = {"order-1": {"quantity": 1}, "order-2": {"quantity": 5}, "order-3": {"card": "stolen"}}


async def place(client: wakeline.AsyncClient, order: str, basket: dict[str, object]) -> str:
    # The order number is the idempotency key, so a request that is sent twice starts one run.
    run = await client.start("orders", basket, key=order)
    state = await run.wait(timeout="30s")
    return f"{order} {state.status}: {state.error or state.output}"


async def main() -> None:
    async with wakeline.connect_async(actor="shop") as client:
        placements = [place(client, order, basket) for order, basket in BASKETS.items()]
        for report in await asyncio.gather(*placements):
            print(report)


if __name__ == "__main__":
    asyncio.run(main())
