from thumbnails import thumbnails


def test_the_results_keep_the_order_of_the_photos(wakeline_harness):
    photos = [f"{number}.jpg" for number in range(25)]
    state = wakeline_harness.run(thumbnails, {"photos": photos})
    assert state.output.split() == [f"small-{photo}" for photo in photos]
    # The rate limit lets only ten photos start per second.
    assert (state.ended_at - state.started_at).total_seconds() >= 2
