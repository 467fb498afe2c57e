"""`map build` beside kiss-slam: the RMSE after a rigid fit, the loops closed and the CPU time.

python benchmarks/surveys.py [SURVEY...] [--peer-python PYTHON] [--only ours|peer]
exits 1 if ours is not the more accurate, misses a survey's limit or leaves out a part of it

The peer needs `pip install kiss-slam`, here or for --peer-python. Each runs on one core. Ours is
the whole command: it starts, reads the bag, and writes the map and its page. kiss-slam is timed
without those, on the same scans, decoded beforehand. It uses no IMU, wheels or GNSS. It runs with
its defaults and with its range set to the sensor's, and the better of the two is shown.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import cases
import numpy as np
from cases import DATA, report

from spf_localization import Config
from spf_localization.evaluation.metrics import compare, error_statistics
from spf_localization.geometry import invert, xyz_quat_from_pose
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory
from spf_localization.simulation import surveys
from spf_localization.simulation.bag import write_bag

REAL = ("surveys/nclt", "surveys/hku", "real/orchard", "real/riverside", "real/kitti-05")
SIMULATED = {
    "block-0": lambda: surveys.block(0),
    "block-1": lambda: surveys.block(1),
    "block-2": lambda: surveys.block(2),
    "rows": surveys.rows,
    "storeys": surveys.storeys,
}
LIMITS_M = {"surveys/nclt": 0.28, "surveys/hku": 0.04, "real/orchard": 0.2}
LIMITS_M |= {name: 0.15 for name in SIMULATED if name.startswith("block")}
PEER_RANGE_M = 100.0


class Result(NamedTuple):
    rmse_m: float
    loops: int
    cpu_s: float
    note: str
    # A map of a part of the survey must not pass for one of all of it.
    is_whole: bool = True

    def __str__(self):
        return f"{self.rmse_m:6.3f} m, {self.loops:3} loops, {self.cpu_s:5.1f} s ({self.note})"


def recording_of(name, folder):
    """The bag and the base's true poses."""
    if name in REAL:
        return DATA / name / "run", read_trajectory(DATA / name / "reference.tum")
    run = SIMULATED[name]()
    write_bag(run, folder / "run")
    stamps_s = np.arange(run.stamps_s[0], run.stamps_s[-1] + 0.11, 0.02)
    return folder / "run", Trajectory(stamps_s, run.T_map_base(stamps_s))


def rmse_m(stamps_s, poses, reference):
    comparison = compare(stamps_s, xyz_quat_from_pose(poses), reference, align=True)
    return error_statistics(comparison)["rmse_m"]


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def ours(recording, reference, folder):
    command = [sys.executable, "-m", "spf_localization", "map", "build", recording]
    began_s = children_cpu_s()
    done = subprocess.run(
        [*command, "--output", folder / "map.pcd", "--overwrite"], capture_output=True, text=True
    )
    cpu_s = children_cpu_s() - began_s
    if done.returncode:
        return Result(np.inf, 0, cpu_s, done.stderr.strip().rpartition("\n")[2])
    built = read_trajectory(folder / "map_trajectory.tum")
    loops = re.search(r"^\s*Loops\W+(\d[\d,]*)", done.stdout, re.MULTILINE)
    error_m = rmse_m(built.stamps_s, built.poses, reference)
    with Playback(recording) as playback:
        scans = playback.expected_scans
    closed = int(loops[1].replace(",", "")) if loops else 0
    note = f"{len(built)} of {scans} scans"
    return Result(error_m, closed, cpu_s, note, is_whole=len(built) >= 0.95 * scans)


def decode(recording, folder):
    """Store the scans for the peer. Returns their stamps, their ends, their reach and the mount."""
    config, stamps_s, ends_s, reaches_m = Config(), [], [], []
    with Playback(recording) as playback:
        for event in (event for event in playback if isinstance(event, CloudEvent)):
            ((scan, T_base_sensor),) = event.decode_all()
            ranges_m = np.linalg.norm(scan.points_sensor, axis=1)
            rows, end_s = scan.points_sensor, 0.0
            if scan.offsets_s is not None and (sweep_s := np.ptp(scan.offsets_s)):
                # It spreads the last step over the sweep, which is wrong between keyframes.
                if not stamps_s or scan.stamp_s - stamps_s[-1] < 1.5 * sweep_s:
                    shares = (scan.offsets_s - scan.offsets_s.min()) / sweep_s
                    rows, end_s = np.column_stack([rows, shares]), scan.offsets_s.max()
                else:
                    end_s = scan.offsets_s.mean()
            np.save(folder / f"scan_{len(stamps_s):07}.npy", rows[ranges_m >= config.min_range_m])
            stamps_s.append(scan.stamp_s)
            ends_s.append(scan.stamp_s + float(end_s))
            reaches_m.append(np.nanquantile(ranges_m, 0.99))
    return np.array(stamps_s), np.array(ends_s), float(np.median(reaches_m)), T_base_sensor


def peer(python, recording, reference, folder):
    stamps_s, ends_s, reach_m, T_base_sensor = decode(recording, folder)
    # Its poses are those at the sweeps' ends, which a reference of keyframes does not have.
    times_s = [stamps_s] + [ends_s] * bool(reference.at(ends_s)[1].mean() > 0.95)
    results = []
    for range_m in {PEER_RANGE_M, max(round(reach_m, -1), 10.0)}:
        script = Path(__file__).with_name("surveys_peer.py")
        done = subprocess.run(
            [python, script, folder, str(range_m)], capture_output=True, text=True
        )
        note = f"range {range_m:g} m"
        if done.returncode:
            print(f"kiss-slam failed with {note}: {done.stderr.strip()[-200:]}", file=sys.stderr)
            continue
        with np.load(folder / "peer.npz") as saved:
            poses = saved["poses"] @ invert(T_base_sensor)
            error_m = min(rmse_m(at_s, poses, reference) for at_s in times_s)
            results.append(Result(error_m, int(saved["loops"]), float(saved["cpu_s"]), note))
    return min(results, default=Result(np.inf, 0, 0.0, "failed"))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    known = [*(REAL if cases.has_real_data() else ()), *SIMULATED]
    parser.add_argument("names", nargs="*", metavar="SURVEY", help=" ".join(known))
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--only", choices=("ours", "peer"))
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"no survey {unknown.pop()}: choose from {' '.join(known)}")
    probe = [args.peer_python, "-c", "import kiss_slam.slam"]
    has_peer = args.only != "ours" and not subprocess.run(probe, capture_output=True).returncode
    if args.only != "ours" and not has_peer:
        print(f"{args.peer_python} cannot import kiss-slam: it is left out.")
    # Children inherit it.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for index, name in enumerate(args.names or known):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            recording, reference = recording_of(name, folder)
            print(f"{name} ({'real' if name in REAL else 'simulated'})")
            theirs = has_peer and peer(args.peer_python, recording, reference, folder)
            if theirs:
                report("kiss-slam", theirs)
            if args.only != "peer":
                if not index:
                    # Once untimed, so that nothing is left to compile.
                    ours(recording, reference, folder)
                mine = ours(recording, reference, folder)
                limit_m = min(LIMITS_M.get(name, np.inf), theirs.rmse_m if theirs else np.inf)
                report("map build", mine, mine.is_whole and mine.rmse_m < limit_m)
    sys.exit(bool(cases.missed))


if __name__ == "__main__":
    main()
