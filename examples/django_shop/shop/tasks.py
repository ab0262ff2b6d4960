import wakeline

from .models import Order


@wakeline.job
def send_receipt(order_id: int) -> str:
    order = Order.objects.get(id=order_id)
    order.receipt = f"sent to {order.email}"
    order.save()
    return order.receipt


@wakeline.job
async def count_orders() -> int:
    return await Order.objects.acount()
