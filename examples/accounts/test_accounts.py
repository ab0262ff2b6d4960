import pytest
from accounts import Account, send_statement, transfer

import wakeline


@pytest.fixture
def ada(wakeline_harness):
    account = wakeline_harness.client.entity(Account, "ada")
    account.call(Account.deposit, 100)
    return account


@pytest.fixture
def bob(wakeline_harness):
    return wakeline_harness.client.entity(Account, "bob")


def test_a_transfer_moves_the_money(ada, bob):
    transfer.start("ada", "bob", 30).result()

    assert (ada.state().balance, bob.state().balance) == (70, 30)


def test_a_transfer_that_the_second_account_refuses_undoes_itself(wakeline_harness, ada, bob):
    bob.call(Account.close)

    state = wakeline_harness.finish(transfer.start("ada", "bob", 30))

    assert state.error.code == "wrong_status"
    assert [ada.state(at=position).balance for position in (1, 2, 3)] == [100, 70, 100]


def test_an_account_cannot_be_overdrawn(ada):
    with pytest.raises(wakeline.Refuse, match="the balance is 100"):
        ada.call(Account.withdraw, 101)

    assert len(ada.history()) == 1


def test_a_frozen_account_thaws_a_week_after_its_last_freeze(wakeline_harness, ada):
    ada.call(Account.freeze)
    wakeline_harness.skip("5d")
    ada.call(Account.freeze)

    wakeline_harness.skip("5d")
    assert ada.state().status == "frozen"
    wakeline_harness.skip("3d")
    assert ada.state().status == "open"


def test_closing_an_account_sends_its_statement(wakeline_harness, ada):
    wakeline_harness.serve(send_statement)
    ada.call(Account.close)
    wakeline_harness.skip(0)

    assert wakeline_harness.client.get("last").result() == "ada was closed with 100 paid out"
