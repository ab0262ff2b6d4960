"""Measures wakeline beside its peers, and then by itself. Naming some parts runs only those."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir

import against
import figures
import jobs
import side_by_side


def main() -> int:
    parts = [*side_by_side.MODES, "jobs", "entities", *figures.MEASURES]
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--workload", choices=side_by_side.WORKLOADS, help="only this workload")
    parser.add_argument("--scale", type=float, default=1.0, help="size factor of workloads (1)")
    parser.add_argument("--repeat", type=int, default=5, help="timed runs of a workload (5)")
    cores = len(os.sched_getaffinity(0))
    parser.add_argument("--workers", type=int, default=cores, help="processes (one per core)")
    parser.add_argument("--timeout", type=int, default=300, help="seconds for a run (300)")
    parser.add_argument(
        "--against", metavar="COMMIT", help="only compare the CPU for a task with that commit's"
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}. They are {', '.join(parts)}")
    for name in ("scale", "repeat", "workers", "timeout"):
        if not 0 < getattr(args, name) < float("inf"):
            parser.error(f"--{name} must be a positive number")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: sys.exit(128 + caught))
    for name in [name for name in os.environ if name.startswith("WAKELINE_")]:
        del os.environ[name]
    if folder := os.environ.get("REAL_GRAPHS"):
        os.environ["REAL_GRAPHS"] = os.path.abspath(folder)
    side_by_side.warn_if_in_memory()

    if args.against:
        against.compare(args.against, args.repeat)
        return 0

    chosen = args.parts or parts
    args.engines = [part for part in chosen if part in side_by_side.MODES]
    whole = side_by_side.compare(args) if args.engines else True
    if "jobs" in chosen:
        whole &= jobs.compare(args)
    if "entities" in chosen:
        whole &= side_by_side.compare_entities(args)
    if measures := [part for part in chosen if part in figures.MEASURES]:
        print()
        with tempfile.TemporaryDirectory(prefix="bench-") as folder, chdir(folder):
            os.environ["WAKELINE_DATA"] = os.path.join(folder, "embedded")
            os.environ["BENCH_SCALE"] = str(args.scale)
            print("| Measure | Value | Target |\n|---|---|---|", flush=True)
            for name in measures:  # In a new process, whose collector has no other measure's heap.
                whole &= subprocess.run([sys.executable, figures.__file__, name]).returncode == 0
    return int(not whole)


if __name__ == "__main__":
    sys.exit(main())
