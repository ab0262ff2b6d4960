from datetime import datetime

from subscription import CardDeclinedError, months_after, subscription


def test_it_bills_each_month_for_years_until_it_is_cancelled(wakeline_harness, capsys):
    subscription.options(key="ada").start("ada", 900)
    wakeline_harness.skip("800d")

    run = wakeline_harness.client.get("subscription/ada")
    assert run.state().status_detail == {"months_paid": 27}
    run.cancel()

    assert wakeline_harness.finish(run).status == "cancelled"
    assert capsys.readouterr().out == "to ada: Your subscription is cancelled.\n"


def test_a_card_that_is_declined_for_days_ends_it(wakeline_harness):
    wakeline_harness.replace("charge", "paid", "paid", CardDeclinedError())

    run = subscription.start("ada", 900)

    assert run.result() == 2
    assert run.state().tasks["charge[2]"].attempts == 4


def test_a_short_month_does_not_move_the_later_bills():
    since = datetime.fromisoformat("2027-12-31T09:00Z")
    assert [months_after(since, months).day for months in (1, 2, 3)] == [31, 29, 31]
