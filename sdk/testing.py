"""Tests of workflows: a throwaway store, replaced tasks, and time that can be skipped.

pytest finds the `wakeline_harness` fixture by itself. The engine is imported only when it is used.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .adapters.testing.harness import Harness

__all__ = ["Harness", "wakeline_harness"]


def __getattr__(name: str) -> object:
    if name != "Harness":
        raise AttributeError(f"module 'wakeline.testing' has no attribute {name!r}")
    from .adapters.testing.harness import Harness

    return Harness


@pytest.fixture(scope="session")
def _wakeline_store(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Path]:
    from .adapters.testing.harness import Harness

    with Harness(folder := tmp_path_factory.mktemp("wakeline")):  # It keeps the server up.
        yield folder


@pytest.fixture
def wakeline_harness(_wakeline_store: Path) -> Iterator["Harness"]:
    """Give a test a `Harness`, with an empty namespace on an embedded server."""
    from .adapters.testing.harness import Harness

    with Harness(_wakeline_store) as harness:
        yield harness
