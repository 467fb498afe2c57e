"""Ctrl-C handling: immediate by default, deferred while results are being written."""

import contextlib
import signal
import threading
from collections.abc import Iterator

EXIT_STATUS = 130
_requested = threading.Event()
_deferring = threading.Event()


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """A context that records Ctrl-C, even if a library swallows the KeyboardInterrupt."""
    _requested.clear()
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, _on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Inside, the first Ctrl-C only makes `requested` true. The second one raises."""
    if requested():
        raise KeyboardInterrupt
    _deferring.set()
    try:
        yield
    finally:
        _deferring.clear()


def requested() -> bool:
    """Whether Ctrl-C was pressed."""
    return _requested.is_set()


def _on_signal(*_: object) -> None:
    again = requested()
    _requested.set()
    if again or not _deferring.is_set():
        raise KeyboardInterrupt
