"""Writing files completely or not at all."""

import errno
import os
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

# A finished file with its target. Without the file, the target is to be removed.
_Change = tuple[Path | None, Path]
# Those that wait for the others of their set.
_waiting: ContextVar[list[_Change] | None] = ContextVar("waiting", default=None)
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has succeeded.

    Failures raise an OSError that names `path`.
    """
    # Through a symbolic link, not over it.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with all_or_none() as waiting:
        try:
            with writing(path, partial):
                _check_replaceable(target)
                with open(partial, "xb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
            waiting.append((partial, target))
        except BaseException:
            _remove(partial)
            raise


def atomic_remove(path: Path) -> None:
    """Remove a file if it exists. Inside `all_or_none`, that waits for the writes."""
    with all_or_none() as waiting, writing(path):
        _check_replaceable(path)
        waiting.append((None, path))


@contextmanager
def all_or_none() -> Iterator[list[_Change]]:
    """A block whose atomic writes replace their targets together, once all have succeeded."""
    if (outer := _waiting.get()) is not None:
        yield outer
        return
    waiting: list[_Change] = []
    token = _waiting.set(waiting)
    try:
        yield waiting
        # One rename needs no guard, which would unseat the handlers that rclpy sets from C.
        with _signals_held() if len(waiting) > 1 else nullcontext():
            for partial, target in waiting:
                with writing(target, partial):
                    if partial:
                        os.replace(partial, target)
                    else:
                        target.unlink(missing_ok=True)
    finally:
        _waiting.reset(token)
        for partial, _ in waiting:
            if partial:
                _remove(partial)


@contextmanager
def writing(path: str | Path, stand_in: Path | None = None) -> Iterator[None]:
    """A context whose OSErrors name `path` if they name no file, as on a full disk."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(stand_in):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _check_replaceable(target: Path) -> None:
    """Fails now what would fail between two renames, or put a file in a device's place."""
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Is a pipe or device")


@contextmanager
def _signals_held() -> Iterator[None]:
    """Signals that end a program take effect after the block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Masking them would not do: another thread would take them, and Python raise in this one.
    held: list[int] = []
    handlers = {number: signal.getsignal(number) for number in _ENDING_SIGNALS}
    handlers = {number: handler for number, handler in handlers.items() if handler is not None}
    try:
        for number in handlers:
            signal.signal(number, lambda caught, _: held.append(caught))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
