from tempfile import TemporaryDirectory

from django.test import TransactionTestCase

from wakeline.testing import Harness

from .models import Order


class OrderTests(TransactionTestCase):
    def setUp(self):
        folder = self.enterContext(TemporaryDirectory())
        self.harness = self.enterContext(Harness(folder))

    def test_an_order_gets_its_receipt(self):
        self.client.post("/orders", {"email": "a@example.com"})
        self.harness.skip()
        assert Order.objects.get().receipt == "sent to a@example.com"
