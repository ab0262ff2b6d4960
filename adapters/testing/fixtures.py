"""The fixtures of the pytest plug-in. The engine is imported only when a test uses them."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .harness import Harness

__all__ = ["_wakeline_store", "wakeline_harness"]


@pytest.fixture(scope="session")
def _wakeline_store(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Path]:
    from .harness import Harness

    folder = tmp_path_factory.mktemp("wakeline")
    # This keeps the server up. It is not entered, since it would then get the jobs of every test.
    with Harness(folder).client:
        yield folder


@pytest.fixture
def wakeline_harness(_wakeline_store: Path) -> Iterator["Harness"]:
    """Give a test a `Harness`, with an empty namespace on an embedded server."""
    from .harness import Harness

    with Harness(_wakeline_store) as harness:
        yield harness
