"""The shop's background work. `wakeline worker shop_jobs` runs it apart from the web server."""

from collections.abc import AsyncIterator

import wakeline


class Mailer:
    """Stands for the client of a mail service."""

    async def send(self, to: str, text: str) -> str:
        return f"sent to {to}: {text}"

    async def close(self) -> None:
        print("The mailer is closed.", flush=True)


async def mailer() -> AsyncIterator[Mailer]:
    client = Mailer()
    yield client
    await client.close()


@wakeline.job(retry=3, timeout="30s")
async def send_receipt(
    order_id: int, to: str, *, mail: Mailer = wakeline.Depends(mailer, scope="worker")
) -> str:
    return await mail.send(to, f"thank you for order {order_id}")


fulfil = wakeline.Workflow("fulfil", on="order.placed", output="receipt")
fulfil.add("paid", wait_for={"event": "order.paid", "match": {"order_id": "{{order_id}}"}})
fulfil.add("receipt", send_receipt, needs="paid")
