"""Entry points. Heavy imports wait until Ctrl-C is handled, so that it is clean at any moment."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable

from spf_localization.errors import InputError
from spf_localization.ros.process import StopFlag

_log = logging.getLogger(__name__)


def node() -> int:
    """`spf_node`."""

    def run(stop: StopFlag) -> int:
        from spf_localization.ros.node.lifecycle import LocalizationNode

        return LocalizationNode(stop).run()

    return _with_ros(run)


def player() -> int:
    """`spf_player`."""

    def run(stop: StopFlag) -> int:
        from spf_localization.ros.player.publisher import play

        return play(stop)

    return _with_ros(run)


def _with_ros(run: Callable[[StopFlag], int]) -> int:
    stop = StopFlag()
    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    # The matrices are tiny: BLAS threads would only spin on the robot's other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        _log.error("ROS 2 is not available (%s): source its setup.bash, or use spfloc", error)
        return 2
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        _log.error("ROS cannot start: %s", " ".join(str(error).split()))
        return 2
    try:
        status = run(stop)
    except InputError as error:
        _log.error("%s", error)
        status = 2
    # `ros2 launch` repeats the terminal's Ctrl-C, which must not kill the exiting interpreter.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    rclpy.try_shutdown()
    if any(thread.name == "prepare" for thread in threading.enumerate()):
        # It cannot be interrupted, and LLVM crashes if Python is torn down under it.
        sys.stdout.flush()
        os._exit(status)
    return status
