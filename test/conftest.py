import faulthandler
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from spf_localization.localization.belief.searches import Searches

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
ROS_TESTS = Path(__file__).resolve().parent / "ros"

# No deadline for an example, as the first may wait for numba.
_HYPOTHESIS = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_HYPOTHESIS)
settings.register_profile("thorough", max_examples=2000, derandomize=False, **_HYPOTHESIS)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Groups the tests for parallel runs: each group stays in one worker.

    The ROS tests share /tf, /clock and /diagnostics, so they must never overlap. The others are
    grouped by file, so that a file's fixtures are built once.
    """
    with_ros = {i.path for i in items if ROS_TESTS in i.path.parents or i.get_closest_marker("ros")}
    for item in items:
        if ROS_TESTS in item.path.parents:
            item.add_marker("ros")
        item.add_marker(pytest.mark.xdist_group("ros" if item.path in with_ros else item.path.stem))


@pytest.fixture
def no_hang():
    """Ends the process with a traceback if the test hangs, even inside a compiled loop."""
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real recordings are not redistributable and ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session", autouse=True)
def private_map_cache(tmp_path_factory):
    """Keeps prepared maps, also those of child processes, out of the user's cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def searched(monkeypatch):
    """The times at which searches begin, in seconds from the first of them."""
    stamps_s, times_s, begin = [], [], Searches.begin

    def noted(searches, surfaces, motion, *rest):
        stamps_s.append(motion.stamp_s)
        times_s.append(round(motion.stamp_s - stamps_s[0], 3))
        begin(searches, surfaces, motion, *rest)

    monkeypatch.setattr(Searches, "begin", noted)
    return times_s
