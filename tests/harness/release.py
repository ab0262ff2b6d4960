"""The code of release 7793d2e, taken from git, to run beside today's."""

import os
import subprocess
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COMMIT = "7793d2e"
LAYERS = ("domain", "projections", "application", "adapters")


@cache
def is_present():
    """Return whether this is a clone with that commit. A shallow one lacks it."""
    command = f"git cat-file -e {COMMIT}^{{commit}}"
    return subprocess.run(command, shell=True, cwd=ROOT, capture_output=True).returncode == 0


def environment(folder):
    """Unpack the release, and return an environment in which `wakeline` is that."""
    folder.mkdir()
    files = subprocess.check_output(["git", "archive", COMMIT, "sdk", *LAYERS], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    package = (folder / "sdk").rename(folder / "wakeline")
    for layer in LAYERS:
        (folder / layer).rename(package / layer)
    return os.environ | {"PYTHONPATH": str(folder)}
