"""wakeline as it is installed outside the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.harness.command_line import ROOT

LAYERS = ("domain", "projections", "application", "adapters")
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


@pytest.fixture
def source():
    copy = Path("source").absolute()
    for name in (*LAYERS, "sdk"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def run_example_from(requirement):
    """Install into a new environment, which borrows only the dependencies from this one."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    install = ["--python", "env/bin/python", "install", "--no-deps", requirement]
    subprocess.run([*PIP, *install], check=True)
    packages = next(Path("env/lib").glob("python*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    shutil.copytree(ROOT / "examples", "elsewhere")
    command = [Path("env/bin/wakeline").absolute(), "run", "orders.yaml", "--json"]
    return json.loads(subprocess.check_output(command, cwd="elsewhere"))["status"]


def test_the_wheel_holds_every_source_file_and_runs_the_example(source):
    files = (path for name in (*LAYERS, "sdk") for path in (source / name).rglob("*"))
    names = (str(path.relative_to(source)) for path in files if path.is_file())
    expected = {f"wakeline/{name.removeprefix('sdk/')}" for name in names}
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", "dist", source], check=True)
    wheel = next(Path("dist").glob("*.whl"))
    assert {
        name for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name
    } == expected
    assert run_example_from(wheel) == "completed"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_an_install_from_a_git_url_runs_the_example(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "All"]):
        subprocess.run(["git", *words], cwd=source, check=True)
    assert run_example_from(f"git+{source.as_uri()}") == "completed"
