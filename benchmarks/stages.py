"""Where a tracked scan's time goes, and whether its hot loops vectorize.

python benchmarks/stages.py [SECTION ...]      exits 1 if a loop does not vectorize
"""

import re
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import cases

from spf_localization import Localizer
from spf_localization.io import cloud
from spf_localization.io.point_times import PointTimes
from spf_localization.jit.cache import SourceCache
from spf_localization.jit.dispatcher import Dispatcher
from spf_localization.localization.belief.supervisor import Supervisor
from spf_localization.localization.inputs import thinning
from spf_localization.localization.motion import local_map
from spf_localization.localization.motion.odometry import Odometry
from spf_localization.localization.motion.scan_matcher import ScanMatcher
from spf_localization.localization.registration import degeneracy, noise, pairs
from spf_localization.localization.scoring import point_classes, view
from spf_localization.localization.search import lattice, shortlist
from spf_localization.localization.update import likelihood, track
from spf_localization.mapping import grid
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages
from spf_localization.simulation.imu import Imu
from spf_localization.stein import kernel

# A stage's time leaves out that of the stages within it.
STAGES = {
    "decoding": (cloud, "decode_cloud"),
    "checks, thinning and the estimate": (Localizer, "update"),
    "odometry: sensors and covariances": (Odometry, "advance"),
    "odometry: prediction and ICP": (ScanMatcher, "correct"),
    "odometry: the local map's update": (ScanMatcher, "insert"),
    "belief: view, fit and state": (Supervisor, "step"),
    "belief: weighing, on every fifth scan": (Supervisor, "_weigh"),
    "particles: prediction": (track.Track, "predict"),
    "particles: ICP on the prior map": (track.Track, "updated"),
    "particles: Stein update": (track, "_settled"),
}
HOT_LOOPS = (
    thinning._valid_points,
    local_map._locate,
    grid.cell_addresses,
    pairs.deskew,
    pairs.transform,
    pairs.linearize,
    pairs.normal_equations,
    pairs.move_pairs,
    pairs.count_inliers,
    degeneracy._scatter_and_metric,
    degeneracy._flatten,
    noise._scatter,
    likelihood._robust_costs,
    kernel._fill_directions,
    view._beams_and_ranges,
    view._cell_keys,
    point_classes._classify,
    lattice._score,
    shortlist._correlate,
)
SETTLING_SCANS = 10


def stages():
    """Mean microseconds for each tracked scan: 64 x 1024 with an IMU (simulated)."""
    run, messages = (
        replace(scenarios.campus_handheld(20), imu=Imu(), route_start_s=20),
        BagMessages(),
    )
    clouds = [messages.cloud(run.scan(index)) for index in range(len(run.stamps_s))]
    seconds, calls, inside = Counter(), Counter(), ["outside"]

    def timed(name, function):
        def wrapper(*arguments):
            inside.append(name)
            began_s = time.perf_counter()
            result = function(*arguments)
            taken_s = time.perf_counter() - began_s
            seconds[inside.pop()] += taken_s
            seconds[inside[-1]] -= taken_s
            return result

        return wrapper

    def play(profile=None):
        localizer, times = Localizer(cases.campus_map()), PointTimes()
        localizer.set_pose(run.T_map_base(run.stamps_s[0]))
        for sample in run.imu_samples:
            localizer.add_imu(*sample, run.imu.T_base_imu)
        for index, message in enumerate(clouds):
            if index == SETTLING_SCANS:
                seconds.clear()
                sys.setprofile(profile)
            localizer.update(cloud.decode_cloud(message, cases.BUDGET, times), run.T_base_sensor)
        sys.setprofile(None)
        return {name: 1e6 * s / (len(clouds) - SETTLING_SCANS) for name, s in seconds.items()}

    play(lambda _, event, __: calls.update([event]))
    with ExitStack() as patches:
        for name, (owner, attribute) in STAGES.items():
            patches.enter_context(
                patch.object(owner, attribute, timed(name, getattr(owner, attribute)))
            )
        by_stage = play()
    for name in STAGES:
        cases.report(name, f"{by_stage[name]:5.0f} {by_stage[name] / -by_stage['outside']:5.0%}")
    with ExitStack() as patches:
        patches.enter_context(patch.object(Localizer, "update", timed("python", Localizer.update)))
        for module in [m for name, m in sys.modules.items() if name.startswith("spf_localization")]:
            for attribute, value in list(vars(module).items()):
                if isinstance(value, Dispatcher):
                    patches.enter_context(patch.object(module, attribute, timed("compiled", value)))
        compiled_us = play()["compiled"]
    total_us = -by_stage["outside"]
    cases.report("all", f"{total_us:5.0f}, of which {compiled_us / total_us:.0%} in compiled calls")
    count = (calls["call"] + calls["c_call"]) / (len(clouds) - SETTLING_SCANS)
    cases.report("calls of Python and built-in functions", f"{count:5.0f}")


def vectors():
    """The widest vector arithmetic in each hot loop's code, on this processor."""
    Localizer(cases.campus_map()).warm_up()
    for loop in HOT_LOOPS:
        (code,) = loop.inspect_llvm().values()
        widths = re.findall(r"= (?:fmul|fadd|add|mul)[a-z ]* <(\d+) x ", code)
        lanes = max(map(int, widths), default=1)
        cases.report(
            f"{loop.__module__.rpartition('.')[2]}.{loop.__name__}", f"{lanes} lanes", lanes > 2
        )


if __name__ == "__main__":
    # numba shows only the code that it has compiled, and not what it has loaded.
    with patch.multiple(SourceCache, load_overload=lambda *_: None, save_overload=lambda *_: None):
        cases.run_sections(__doc__, vectors, stages)
