"""What keeps the unit tier pure."""

import subprocess
import sys

from tests.harness.command_line import ROOT


def test_the_unit_tier_imports_neither_the_application_nor_an_adapter():
    modules = [f"tests.unit.{path.stem}" for path in (ROOT / "tests/unit").glob("test_*.py")]
    probe = f"import sys, tests.conftest, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], cwd=ROOT, text=True).split()
    assert not {"wakeline.application", "wakeline.adapters", "redis"} & set(loaded)
