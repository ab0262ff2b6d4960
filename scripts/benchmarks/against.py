"""Compares the CPU for a task with another commit's.

Both run today's benchmark, in turns, so that a change in the machine's speed affects both.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cpu

ROOT = Path(__file__).parents[2]


def compare(commit: str, repeat: int) -> None:
    other_python = install(commit)
    theirs, ours = [], []
    for _ in range(repeat):
        theirs.append(measure(other_python))
        ours.append(measure(sys.executable))

    print(f"| CPU for a task | {commit} | Now | Ratio |\n|---|---|---|---|")
    for workload in cpu.WORKLOADS:
        before = cpu.median_cost([costs[workload] for costs in theirs])
        now = cpu.median_cost([costs[workload] for costs in ours])
        ratio = now["total"] / before["total"]
        print(f"| {workload} | {cpu.describe(before)} | {cpu.describe(now)} | {ratio:.2f}× |")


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


def measure(python: Path | str) -> dict[str, cpu.Cost]:
    with tempfile.TemporaryDirectory(prefix="bench-") as folder:
        return json.loads(subprocess.check_output([python, cpu.__file__], cwd=folder))
