"""Compares the CPU for a task with another commit's.

Both run today's benchmark. They take turns round by round, because a virtual machine's speed can
drift by more in a few seconds than the two commits differ.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE

import cpu

ROOT = Path(__file__).parents[2]


def compare(commit: str, repeat: int) -> None:
    other_python = install(commit)
    print(f"| CPU for a task | {commit} | Now | Ratio |\n|---|---|---|---|")
    for workload in cpu.WORKLOADS:
        runs = [run_side_by_side(workload, other_python) for _ in range(repeat)]
        before = cpu.median_cost([theirs for theirs, _ in runs])
        now = cpu.median_cost([ours for _, ours in runs])
        ratios = [ours["total"] / theirs["total"] for theirs, ours in runs]
        ratio = f"{statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {workload} | {cpu.describe(before)} | {cpu.describe(now)} | {ratio} |")


def install(commit: str) -> Path:
    """Install a commit under `build/`, with its own dependencies, and return its Python."""
    command = ["git", "rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        sys.exit(f"{commit!r} is not a commit of this repository. `git log` lists them.")
    digest = found.stdout.strip()

    folder = ROOT / "build" / "commits" / digest
    folder.mkdir(parents=True, exist_ok=True)
    files = subprocess.check_output(["git", "archive", digest], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    subprocess.run([folder / "scripts/wakeline", "--help"], stdout=subprocess.DEVNULL, check=True)
    return folder / ".venv/bin/python"


def run_side_by_side(workload: str, other_python: Path) -> tuple[cpu.Cost, cpu.Cost]:
    """Return the median cost with the other commit and with ours, each on fresh servers."""
    theirs, ours = [], []
    with rounds_of(workload, other_python) as other, rounds_of(workload, sys.executable) as own:
        for _ in range(cpu.ROUNDS):
            theirs.append(other())
            ours.append(own())
    return cpu.median_cost(theirs), cpu.median_cost(ours)


@contextmanager
def rounds_of(workload: str, python: Path | str) -> Iterator[Callable[[], cpu.Cost]]:
    """Yield a function that runs the workload once, with the wakeline that `python` has."""
    command = [python, cpu.__file__, workload]
    with (
        tempfile.TemporaryDirectory(prefix="bench-") as folder,
        subprocess.Popen(command, cwd=folder, stdin=PIPE, stdout=PIPE, text=True) as process,
    ):
        if not process.stdout.readline():
            sys.exit(f"The benchmark did not start with {python}. Its error is above.")

        def run_round() -> cpu.Cost:
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run_round
