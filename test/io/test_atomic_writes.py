"""Sets of files that replace their targets together."""

import os
import signal
import subprocess
import sys

import pytest

from spf_localization.io.atomic import all_or_none, atomic_write

SIGNALLED_BETWEEN_RENAMES = """
import os, pathlib, runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
atomic, replace = runpy.run_path(sys.argv[1]), os.replace
os.replace = lambda *paths: (replace(*paths), os.kill(os.getpid(), int(sys.argv[2])))
with atomic["all_or_none"]():
    for name in "ab":
        with atomic["atomic_write"](name) as file:
            file.write(b"new")
    atomic["atomic_remove"](pathlib.Path("stale"))
"""


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_between_the_renames_ends_the_program_after_them(tmp_path, number):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    module = sys.modules[atomic_write.__module__].__file__
    command = [sys.executable, "-c", SIGNALLED_BETWEEN_RENAMES, module, str(number.value)]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == -number
    assert contents(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_a_target_that_is_no_file_is_named_before_any_is_replaced(tmp_path, make):
    (tmp_path / "a").write_text("old")
    make(tmp_path / "b")
    with pytest.raises(OSError) as raised, all_or_none():
        for name in "ab":
            with atomic_write(tmp_path / name) as file:
                file.write(b"new")
    assert raised.value.filename == str(tmp_path / "b") and contents(tmp_path) == {"a": "old"}
