from fastapi.testclient import TestClient
from shop_app import app
from shop_jobs import mailer


class RecordingMailer:
    def __init__(self):
        self.recipients = []

    async def send(self, to, text):
        self.recipients.append(to)
        return "recorded"


def test_a_receipt_goes_out_once_the_order_is_paid(wakeline_harness):
    mail = RecordingMailer()
    wakeline_harness.override(mailer, lambda: mail)
    with TestClient(app) as web:
        web.post("/orders/17", params={"to": "a@example.com"})
        wakeline_harness.skip("1h")
        assert mail.recipients == []
        web.post("/orders/17/payment")
        wakeline_harness.skip()
        assert mail.recipients == ["a@example.com"]
