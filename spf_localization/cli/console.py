"""What the commands print: notices, progress and tables."""

import contextlib
import logging
import sys
from collections.abc import Iterable, Iterator
from typing import Any

_log = logging.getLogger(__name__)
_MAX_NOTICES = 100
_LOG_FILE_PERIOD_S = 10


class _Notices(logging.Handler):
    """A log handler that prints each warning once and keeps it for the report."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self.keep_stdout_clean = False
        self.bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        text, stream = record.getMessage(), sys.stderr if self.keep_stdout_clean else sys.stdout
        if record.levelno >= logging.WARNING:
            if text in self.warnings:
                return
            if len(self.warnings) < _MAX_NOTICES:
                self.warnings.append(text)
            text, stream = f"spfloc: notice: {text}", sys.stderr
        if self.bar is not None:
            self.bar.clear()
        print(text, file=stream, flush=True)


_notices = _Notices()


@contextlib.contextmanager
def notices_shown(keep_stdout_clean: bool) -> Iterator[None]:
    """A context in which the package's log messages are printed."""
    logger = logging.getLogger("spf_localization")
    level = logger.level
    _notices.warnings = []
    _notices.keep_stdout_clean = keep_stdout_clean
    logger.addHandler(_notices)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(_notices)
        logger.setLevel(level)


@contextlib.contextmanager
def compilation_announced() -> Iterator[None]:
    """A context that logs one message if numba has to compile."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                _log.info("Compiling, which takes up to a minute and is kept for later starts")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def warnings_so_far() -> list[str]:
    """The notices that this command has printed."""
    return list(_notices.warnings)


@contextlib.contextmanager
def progress_bar(title: str, scans: int | None) -> Iterator[Any]:
    """A tqdm bar on stderr. Into a file or a pipe it writes seldom."""
    from tqdm import tqdm

    live = sys.stderr.isatty()
    period_s = 0.2 if live else _LOG_FILE_PERIOD_S
    options = {"mininterval": period_s, "delay": 0 if live else period_s, "dynamic_ncols": live}
    with tqdm(total=scans, desc=title, unit=" scans", miniters=1, **options) as bar:
        _notices.bar = bar if live else None
        try:
            yield bar
        finally:
            _notices.bar = None


def print_rows(rows: Iterable[tuple[str, object]]) -> None:
    """Labels and values in two columns."""
    for label, value in rows:
        print(f"  {label:<18}{value}", flush=True)
