"""The filter's thread, without a node round it."""

import time

import pytest
from ros_process import require_ros

pytestmark = pytest.mark.ros


def test_a_stop_that_comes_just_before_the_wake_up_is_cleared_ends_the_thread():
    require_ros()
    from spf_localization.ros.node.worker import Worker

    worker = Worker(None, None, None, None, None)
    while not worker._wake._cond._waiters:
        assert worker._thread.is_alive()
        time.sleep(0.001)
    clear = worker._wake.clear

    def stop_and_clear():
        worker._stopping = True
        worker._wake.set()
        clear()

    worker._wake.clear = stop_and_clear
    worker.submit(lambda _: None)
    worker._thread.join(10)
    assert not worker._thread.is_alive()
