from trip import trip

from wakeline import TaskError

ALL_THREE = [f"cancelled the {what} for Oslo" for what in ("car", "hotel", "flight")]


def cancellations(state):
    return [task.result for name, task in state.tasks.items() if name.startswith("cancel[")]


def test_a_confirmed_trip_is_paid_and_nothing_is_undone(wakeline_harness):
    run = trip.start("Oslo")
    run.signal("confirmation")

    assert run.result().startswith("payment")
    assert cancellations(run.state()) == []


def test_a_full_hotel_undoes_only_the_flight(wakeline_harness):
    wakeline_harness.replace("book", "the flight", TaskError("full"))

    state = wakeline_harness.finish(trip.start("Oslo"))

    assert (state.status, state.error.code) == ("failed", "full")
    assert cancellations(state) == ["cancelled the flight"]


def test_a_trip_that_nobody_confirms_is_undone_in_reverse_order(wakeline_harness):
    state = wakeline_harness.finish(trip.start("Oslo"))

    assert state.status == "failed"
    assert cancellations(state) == ALL_THREE


def test_a_cancelled_trip_is_undone_before_its_run_ends(wakeline_harness):
    run = wakeline_harness.start(trip, {"city": "Oslo"})
    run.cancel()

    state = wakeline_harness.finish(run)

    assert state.status == "cancelled"
    assert cancellations(state) == ALL_THREE
