from django.db import transaction
from django.http import HttpRequest, JsonResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from .models import Order
from .tasks import count_orders, send_receipt


@transaction.atomic
def place_order(request: HttpRequest) -> JsonResponse:
    order = Order.objects.create(email=request.POST["email"])
    send_receipt.start_on_commit(order.id)
    if request.POST.get("card") == "declined":
        transaction.set_rollback(True)  # The job is not started either.
        return JsonResponse({"error": "the card was declined"}, status=402)
    return JsonResponse({"id": order.id}, status=201)


def show_order(request: HttpRequest, order_id: int) -> JsonResponse:
    return JsonResponse({"receipt": get_object_or_404(Order, id=order_id).receipt})


def report(request: HttpRequest) -> JsonResponse:
    run = count_orders.options(priority=10).start()
    return JsonResponse({"orders": run.result(timeout=30)})


urlpatterns = [
    path("orders", place_order),
    path("orders/<int:order_id>", show_order),
    path("report", report),
]
