"""A tracked scan's time and the first start's compiling, beside those of an earlier release.

python benchmarks/release.py CHECKOUT      exits 1 if this checkout is the slower one

Each version runs in a process of its own. They get every scan in turn, and take turns to go first.
The time covers the IMU's and the wheels' samples, decoding the cloud, and the update.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np

from spf_localization import Localizer, PointMap, State
from spf_localization.io.cloud import decode_cloud
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages
from spf_localization.simulation.imu import Imu

SECONDS = 20


def runs():
    walk = replace(scenarios.campus_handheld(SECONDS), route_start_s=20)
    return {
        "handheld, 64 x 1024": walk,
        "the same with an IMU": replace(walk, imu=Imu()),
        "warehouse, with wheels": scenarios.warehouse(SECONDS),
        "the same with an IMU too": replace(scenarios.warehouse(SECONDS), imu=Imu()),
    }


def serve():
    """Answer each request on standard input with the seconds that its scan took, or NaN."""
    messages = BagMessages()
    while sys.stdin.buffer.peek(1):
        start, mount, scan, odometry, imu = pickle.load(sys.stdin.buffer)
        if start:
            localizer = Localizer(PointMap.from_points(start[0]))
            localizer.warm_up()
            localizer.set_pose(start[1])
        cloud = messages.cloud(scan)
        began_s = time.perf_counter()
        for sample in odometry:
            localizer.add_odometry(*sample)
        for sample in imu:
            localizer.add_imu(*sample)
        estimate = localizer.update(decode_cloud(cloud, cases.BUDGET), mount)
        seconds = time.perf_counter() - began_s
        print(seconds if estimate.state is State.TRACKING else np.nan, flush=True)


def race(run, servers):
    """(N, 2) seconds."""
    seconds, sent_s = np.zeros((len(run.stamps_s), 2)), -np.inf
    for index, stamp_s in enumerate(run.stamps_s):
        start = None if index else (run.map_points, run.T_map_base(stamp_s))
        odometry, imu = (
            [sample for sample in samples if sent_s < sample[0] <= stamp_s + 0.15]
            for samples in (run.odometry, run.imu_samples)
        )
        imu, sent_s = [(*sample, run.imu.T_base_imu) for sample in imu], stamp_s + 0.15
        request = pickle.dumps((start, run.T_base_sensor, run.scan(index), odometry, imu))
        for turn in (index % 2, 1 - index % 2):
            servers[turn].stdin.write(request)
            servers[turn].stdin.flush()
            seconds[index, turn] = float(servers[turn].stdout.readline())
    return seconds[1:]


def compiling_s(checkout):
    """How long `spfloc compile` takes with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        began_s = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "spf_localization", "compile"],
            cwd=checkout,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - began_s


def main(release):
    checkouts = (Path(__file__).resolve().parents[1], Path(release).resolve())
    servers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        for checkout in checkouts
    ]
    print("Median / mean of the tracked scans (simulated)")
    for name, run in runs().items():
        ms = 1e3 * race(run, servers)
        medians, means = np.nanmedian(ms, axis=0), np.nanmean(ms, axis=0)
        text = f"{medians[0]:.2f} / {means[0]:.2f} ms against {medians[1]:.2f} / {means[1]:.2f} ms"
        text += f": {medians[0] / medians[1]:.2f} / {means[0] / means[1]:.2f}"
        cases.report(name, text, medians[0] <= medians[1])
    for server in servers:
        server.communicate()
    seconds = np.array([compiling_s(checkouts[turn]) for turn in (0, 1, 1, 0)])
    new_s, old_s = seconds[[0, 3]].mean(), seconds[1:3].mean()
    text = f"{new_s:.0f} s against {old_s:.0f} s: {new_s / old_s:.2f}"
    cases.report("compiling", text, new_s <= old_s)
    return bool(cases.missed)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(serve() if sys.argv[1] == "--serve" else main(sys.argv[1]))
