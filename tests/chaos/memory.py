"""What Redis and a worker hold between the rounds of a soak, and whether that grows."""

import os
from pathlib import Path
from typing import NamedTuple

from tests.chaos.witness import PREFIX

MIB = 2**20
MAX_GROWTH = 1.1
SLACK_MIB = 2
# In the first rounds a worker is still loading code and filling its caches.
MIN_ROUNDS = 6


class Memory(NamedTuple):
    """In MiB. `redis` leaves out the next two, which grow for longer than a soak lasts."""

    redis: float
    markers: float
    """They keep what was done from being done again, for a day or as long as `keys` says."""
    entities: float
    """Each keeps its events until it has enough for a snapshot."""
    worker: float

    def __str__(self):
        return (
            f"Redis holds {self.redis:.1f} MiB, {self.markers:.1f} of markers and "
            f"{self.entities:.1f} of entities, the spared worker {self.worker:.0f}"
        )


def measure(server, worker):
    client = server.client

    def size_of(*patterns):
        keys = [key for one in patterns for key in client.scan_iter(PREFIX + one, count=1000)]
        return sum(client.memory_usage(key, samples=0) for key in keys)

    markers, entities = size_of("archived", "index:*"), size_of("run:entity.*")
    info = client.info("memory")
    buffers = ("mem_clients_normal", "mem_aof_buffer", "mem_total_replication_buffers")
    rest = info["used_memory"] - sum(info[name] for name in buffers) - markers - entities
    pages = int(Path(f"/proc/{worker.pid}/statm").read_text().split()[1])
    resident = pages * os.sysconf("SC_PAGE_SIZE")
    return Memory(*(size / MIB for size in (rest, markers, entities, resident)))


def violations(samples):
    """Compare the second half of a soak with the first, in which caches fill."""
    half = (len(samples) + 1) // 2
    for name in ("redis", "worker"):
        sizes = [getattr(sample, name) for sample in samples]
        early, late = max(sizes[:half]), max(sizes[half:], default=0)
        if late > MAX_GROWTH * early + SLACK_MIB:
            yield "grew", f"the memory of the {name} went from {early:.0f} to {late:.0f} MiB"
