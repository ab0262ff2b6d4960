import os
import subprocess
import sys

import pytest

from tests.harness.command_line import ROOT

pytestmark = pytest.mark.slow


def chaos(*words):
    command = [sys.executable, "-m", "tests.chaos", "--minutes", "0.2", "--rate", "20", *words]
    command += ["--deliveries", "100"]
    environment = os.environ | {"TMPDIR": os.getcwd()}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "options", ["--history postgres --fail-over", "--history sqlite --min-replicas"]
)
def test_a_short_round_of_chaos_breaks_no_promise(options):
    done = chaos("--seed", "1", *options.split())
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_soak_goes_on_in_rounds_until_it_has_had_its_runs():
    done = chaos("--seed", "1", "--runs", "1500", "--jobs", "10", "--min-replicas")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("the spared worker") > 1


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("guard", "history", "finding"),
    [("fence", "off", "doubled"), ("append", "off", "stranded"), ("copy", "sqlite", "miscopied")],
)
def test_the_checker_notices_a_broken_guard(guard, history, finding):
    options = ["--break", guard, "--history", history]
    # A seed fixes the faults but not what they hit, so one round may be lucky.
    assert any(f"{finding}:" in chaos("--seed", seed, *options).stdout for seed in "12345")
