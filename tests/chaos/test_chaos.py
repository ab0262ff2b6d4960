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


def test_a_short_round_of_chaos_breaks_no_promise():
    done = chaos("--seed", "1")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.timeout(400)
@pytest.mark.parametrize(("guard", "finding"), [("fence", "doubled"), ("append", "stranded")])
def test_the_checker_notices_a_broken_guard(guard, finding):
    # A seed fixes the faults but not what they hit, so one round may be lucky.
    assert any(f"{finding}:" in chaos("--seed", seed, "--break", guard).stdout for seed in "12345")
