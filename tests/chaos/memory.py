"""What Redis and a worker hold between the rounds of a soak, and whether that grows."""

import os
from pathlib import Path
from typing import NamedTuple

from tests.chaos.witness import PREFIX

MIB = 2**20
MAX_GROWTH = 1.1
SLACK_MIB = 2


class Memory(NamedTuple):
    """In MiB. `markers` keep what was done from being done again, for a day or as `keys` says."""

    redis: float
    markers: float
    worker: float

    def __str__(self):
        return (
            f"Redis holds {self.redis:.1f} MiB and {self.markers:.1f} MiB of markers, "
            f"the spared worker {self.worker:.0f} MiB"
        )


def measure(server, worker):
    client = server.client
    keys = [f"{PREFIX}archived", *client.scan_iter(f"{PREFIX}index:*", count=1000)]
    markers = sum(client.memory_usage(key, samples=0) or 0 for key in keys)
    info = client.info("memory")
    buffers = ("mem_clients_normal", "mem_aof_buffer", "mem_total_replication_buffers")
    held = info["used_memory"] - sum(info[name] for name in buffers) - markers
    pages = int(Path(f"/proc/{worker.pid}/statm").read_text().split()[1])
    return Memory(held / MIB, markers / MIB, pages * os.sysconf("SC_PAGE_SIZE") / MIB)


def violations(samples):
    """Compare the second half of a soak with the first, in which caches fill."""
    half = (len(samples) + 1) // 2
    for name in ("redis", "worker"):
        sizes = [getattr(sample, name) for sample in samples]
        early, late = max(sizes[:half]), max(sizes[half:], default=0)
        if late > MAX_GROWTH * early + SLACK_MIB:
            yield "grew", f"the memory of the {name} went from {early:.0f} to {late:.0f} MiB"
