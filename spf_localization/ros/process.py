"""What the node and the player share as processes: the stop flag and log forwarding."""

import logging
from typing import Any


class StopFlag:
    """A signal handler that sets `requested`. Not an Event: a handler must take no lock."""

    def __init__(self) -> None:
        self.requested = False

    def __call__(self, *_: object) -> None:
        self.requested = True


class _RosLogHandler(logging.Handler):
    """Sends the library's log records to a ROS logger."""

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
    """Make the library's log records appear as this node's, on the console and on /rosout."""
    logger = logging.getLogger("spf_localization")
    logger.handlers = [_RosLogHandler(ros_node.get_logger())]
    logger.setLevel(logging.INFO)
    logger.propagate = False
