"""Writing files completely or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

# Finished files with their targets, while they wait for the others of their set.
_waiting: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("waiting", default=None)


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has succeeded. Failures raise OSError."""
    # Through a symbolic link, not over it.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with all_or_none() as waiting:
        try:
            with open(partial, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            waiting.append((partial, target))
        except BaseException:
            _remove(partial)
            raise


@contextmanager
def all_or_none() -> Iterator[list[tuple[Path, Path]]]:
    """A block whose atomic writes replace their targets together, once all have succeeded."""
    if (outer := _waiting.get()) is not None:
        yield outer
        return
    waiting: list[tuple[Path, Path]] = []
    token = _waiting.set(waiting)
    try:
        yield waiting
        for partial, target in waiting:
            os.replace(partial, target)
    finally:
        _waiting.reset(token)
        for partial, _ in waiting:
            _remove(partial)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
