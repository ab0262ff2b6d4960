import pytest

from tests.chaos.memory import Memory, violations


def findings(name, sizes):
    level = Memory(redis=3, markers=0, entities=0, worker=100)
    return [text for _, text in violations([level._replace(**{name: size}) for size in sizes])]


def test_memory_that_levels_off_in_the_first_half_has_not_grown():
    assert not findings("worker", [127, 153, 160, 161, 159, 162])


@pytest.mark.parametrize("name", ["redis", "worker"])
def test_memory_that_rises_with_every_round_has_grown(name):
    assert findings(name, [100, 110, 120, 130, 140, 150]) == [
        f"the memory of the {name} went from 120 to 150 MiB"
    ]
