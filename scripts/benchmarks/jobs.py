"""Runs single jobs on wakeline and on the task queues that keep no history, and compares them."""

import argparse
import statistics
import sys
from pathlib import Path

import side_by_side

from wakeline.adapters.embedded.server import server_binary

JOBS = 10_000
WORKERS = 2
RIVAL = "taskiq"
# The name of each row, the peer's name, and the environment of its processes.
ENGINES = {
    "wakeline": ("wakeline_jobs", {}),
    "wakeline, with a SQLite history": (
        "wakeline_jobs",
        {"WAKELINE_HISTORY_URL": "sqlite:///h.db"},
    ),
    "taskiq": ("taskiq", {}),
    "docket": ("docket", {}),
    "streaq": ("streaq", {}),
}
TARGETS = {"wakeline": 1.5, "wakeline, with a SQLite history": 1}
PROCESSES = ("client", "Redis", "workers")

Figures = dict[str, float]


def compare(args: argparse.Namespace) -> bool:
    """Measure, print the table, and tell whether every measure succeeded."""
    taken: dict[str, list[Figures]] = {name: [] for name in ENGINES}
    for _ in range(args.repeat):  # In turns, since a machine's speed drifts.
        for name, rows in taken.items():
            figures = measure(name, args)
            if figures is None:
                print(f"FAILED: {name}", file=sys.stderr)
                return False
            print(f"# {name}: {figures['rate']:.0f}", file=sys.stderr)
            rows.append(figures)
    print_table({name: medians(rows) for name, rows in taken.items()})
    return True


def measure(name: str, args: argparse.Namespace) -> Figures | None:
    peer, environment = ENGINES[name]
    venv = side_by_side.install(peer) if peer in side_by_side.PACKAGES else Path(sys.prefix)
    job = {"peer": f"peer_{peer}", "server": str(server_binary()), "environment": environment}
    job |= {"jobs": round(JOBS * args.scale), "workers": WORKERS}
    return side_by_side.measure(venv, "job_rig", job, args.timeout)


def medians(rows: list[Figures]) -> Figures:
    return {key: statistics.median(row[key] for row in rows) for key in rows[0]}


def print_table(figures: dict[str, Figures]) -> None:
    print(f"| Engine | jobs/s | Against {RIVAL} | CPU for a job, µs | Redis for a job, bytes |")
    print("|---|---|---|---|---|")
    for name, row in figures.items():
        ratio = side_by_side.describe_ratio(row["rate"] / figures[RIVAL]["rate"], TARGETS.get(name))
        cpu = ", ".join(f"{process} {row[process]:.0f}" for process in PROCESSES)
        print(f"| {name} | {row['rate']:,.0f} | {ratio} | {cpu} | {row['bytes']:,.0f} |")
