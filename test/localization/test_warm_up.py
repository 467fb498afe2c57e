"""A loop that compiled in mid-run would stall the robot for seconds."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import gc
from dataclasses import replace

from localizer_runs import drive, play, walk, yard_map
from spf_localization import Localizer
from spf_localization.jit.dispatcher import Dispatcher
from spf_localization.simulation.imu import Imu

def versions():
    loops = (each for each in gc.get_objects() if type(each) is Dispatcher)
    return {(loop.py_func, types) for loop in loops for types in loop.signatures}

def with_a_gap(index, scan):
    return replace(scan, stamp_s=scan.stamp_s + 2 * (index > 10))

Localizer(yard_map()).warm_up()
before = versions()
play(drive(2, imu=Imu()))
play(walk(2), start=None, spoil=with_a_gap)
names = (loop.__name__ for loop, _ in versions() - before if "simulation" not in loop.__module__)
print(len(before), *names)
"""


def test_after_the_warm_up_a_run_with_all_sensors_a_search_and_a_gap_compile_nothing():
    # In this process, other tests have compiled what they need.
    command = [sys.executable, "-c", PROGRAM]
    ready, *late = subprocess.check_output(command, cwd=Path(__file__).parent, text=True).split()
    assert int(ready) > 0 and late == []
