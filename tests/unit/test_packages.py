"""Which version of each package is in service, as workers report it."""

import pytest

from tests.unit.drivers import START, types_of
from wakeline.domain.packages.package import PackageVersion
from wakeline.domain.packages.state import PackagesState
from wakeline.projections.package_state import package_state_of

FIRST = PackageVersion("1", "digest-1", {"workflows": ["flow"]})
SECOND = PackageVersion("2", "digest-2", {})


@pytest.fixture
def state():
    state = PackagesState()
    state.begin(START, "worker")
    return state


def report(state, version=None, error=None, folder="folder"):
    in_service = {"shop": version} if version else {}
    state.report_folder(folder, in_service, {"shop": error} if error else {})
    return types_of(state.confirm())


def shown(state):
    package = package_state_of(state["shop"])
    return package.status, package.version, package.error


def test_each_version_is_recorded_once_however_many_workers_report_it(state):
    assert report(state, FIRST) == ["package.loaded"]
    assert report(state, FIRST) == []
    assert package_state_of(state["shop"]).contents == {"workflows": ["flow"]}
    assert report(state, SECOND) == ["package.loaded"]
    assert shown(state) == ("loaded", "2", None)


def test_a_failed_upgrade_leaves_the_old_version_in_service(state):
    report(state, FIRST)
    assert report(state, FIRST, "no module") == ["package.failed"]
    assert report(state, FIRST, "no module") == []
    assert shown(state) == ("loaded", "1", "no module")
    report(state, FIRST)
    assert shown(state) == ("loaded", "1", None)


def test_a_package_that_has_never_loaded_is_shown_as_failed(state):
    assert report(state, None, "no module") == ["package.failed"]
    assert shown(state) == ("failed", None, "no module")


def test_only_its_own_folder_can_unload_a_package(state):
    report(state, FIRST)
    assert report(state, folder="another") == []
    assert report(state) == ["package.unloaded"]
    assert report(state) == []
    assert shown(state) == ("unloaded", None, None)
