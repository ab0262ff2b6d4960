"""The name of a consumer that holds parked entries, which says what those wait for."""

from ...domain.values import decode, encode
from ...projections.updates import Parking

_PREFIX = "parked:"  # `lua/queues.lua` has the same.


def consumer_for(parking: Parking) -> str:
    """Return the name of the consumer that holds the entries which are parked in this way."""
    return _PREFIX + encode(parking)


def parking_of(consumer: str) -> Parking:
    """Parse what `consumer_for` returned."""
    definition, pinned, tasks, worker = decode(consumer.removeprefix(_PREFIX))
    return Parking(definition, pinned, tuple(tasks), worker)
