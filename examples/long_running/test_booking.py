from booking import booking

from wakeline import TaskError


def test_a_payment_that_works_at_last_cancels_nothing(wakeline_harness):
    wakeline_harness.replace("pay", ConnectionError, {"payment": "P1"})
    state = wakeline_harness.run(booking, {"city": "Oslo"})
    assert (state.status, state.output["payment"], len(state.tasks)) == ("completed", "P1", 3)


def test_a_declined_card_cancels_the_hotel_and_then_the_flight(wakeline_harness):
    wakeline_harness.replace("pay", TaskError("declined"))
    state = wakeline_harness.run(booking, {"city": "Oslo"})
    hotel, flight = state.tasks["book_hotel:compensate"], state.tasks["book_flight:compensate"]
    assert (state.error.code, flight.result) == ("declined", "cancelled the flight to Oslo")
    assert hotel.ended_at <= flight.started_at
