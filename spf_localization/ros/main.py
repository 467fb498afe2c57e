"""Entry points. Heavy imports wait until Ctrl-C is handled, so that it is clean at any moment."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from spf_localization.errors import InputError

_log = logging.getLogger(__name__)


class Stop:
    """True once the process is asked to end. A plain flag: a signal handler must take no lock."""

    def __init__(self) -> None:
        self.requested = False

    def __call__(self, *_: object) -> None:
        self.requested = True


class _RosLog(logging.Handler):
    """Sends the library's notices to a ROS logger."""

    def __init__(self, logger: Any) -> None:
        super().__init__()
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties each line of code to one severity.
        if record.levelno >= logging.ERROR:
            self._logger.error(self.format(record))
        elif record.levelno >= logging.WARNING:
            self._logger.warning(self.format(record))
        else:
            self._logger.info(self.format(record))


def forward_logs(ros_node: Any) -> None:
    """Make the library's notices appear as this node's, on the console and on /rosout."""
    logger = logging.getLogger("spf_localization")
    logger.handlers = [_RosLog(ros_node.get_logger())]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def node() -> int:
    """`spf_node`."""

    def run(stop: Stop) -> int:
        from spf_localization.ros.node import LocalizationNode

        return LocalizationNode(stop).run()

    return _with_ros(run)


def player() -> int:
    """`spf_player`."""

    def run(stop: Stop) -> int:
        from spf_localization.ros.player import play

        return play(stop)

    return _with_ros(run)


def _with_ros(run: Callable[[Stop], int]) -> int:
    stop = Stop()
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
