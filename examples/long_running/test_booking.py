from booking import booking

from wakeline import TaskError


def test_a_payment_that_works_at_last_cancels_nothing(wakeline_harness):
    wakeline_harness.replace("pay", ConnectionError, {"payment": "P1"})
    state = wakeline_harness.run(booking, {"city": "Oslo"})
    assert state.status == "completed"
    assert state.output["payment"] == "P1"
    assert len(state.tasks) == 3  # No compensation was added.


def test_a_declined_card_cancels_the_hotel_and_then_the_flight(wakeline_harness):
    wakeline_harness.replace("pay", TaskError("declined"))
    state = wakeline_harness.run(booking, {"city": "Oslo"})
    hotel = state.tasks["book_hotel:compensate"]
    flight = state.tasks["book_flight:compensate"]
    assert state.error.code == "declined"
    assert flight.result == "cancelled the flight to Oslo"
    assert hotel.ended_at <= flight.started_at
