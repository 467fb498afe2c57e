"""Time per scan against small_gicp, side by side in one process. Needs `pip install small-gicp`.

python benchmarks/speed.py [SCANS]      exits 1 if a target is missed

Each scan goes to every contender, in a shuffled order, so each finds the processor's caches cold.
In a second race each contender plays a stretch through, as in a replay.
Our time runs from the PointCloud2 message,
the peer's from an array of valid points. Both maps are prepared beforehand. The peer does not
deskew, and its guess is its last pose moved by the odometry or, with none, by its last step.
At equal points the peer is handed the very points that we pick, free of charge.
The run also writes docs/images/speed.png.
"""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import cases
import numpy as np
import small_gicp

from spf_localization import Config, Localizer, PointMap, load_map
from spf_localization.geometry import invert
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.point_times import PointTimes
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory
from spf_localization.localization.inputs.thinning import decode_budget, thin
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages
from spf_localization.simulation.imu import Imu

# The simulated walk is sampled in stretches: courtyard, archway, and parkland twice.
STRETCHES_S = (0, 25, 55, 90)
POINT_COUNTS = (300, 600, 1200, 2400, 4800)
OURS = {
    "ours, 1 thread": {},
    "ours, no IMU": {"use_imu": False},
    "ours, 2 threads": {"threads": 2},
    "ours, exact KD-tree": {"nearest_search": "kdtree"},
    "ours, 500 particles": {"particles": 500},
}
PEERS = {
    **{f"small_gicp {voxel_m} m": {"voxel_m": voxel_m} for voxel_m in (0.25, 0.5, 1.0)},
    "small_gicp 0.5 m, 2 threads": {"voxel_m": 0.5, "threads": 2},
    **{f"{kind}, 1200 points": {"kind": kind} for kind in ("GICP", "VGICP")},
}
HEADLINE = (
    {"ours, 1 thread": {}},
    {name: PEERS[name] for name in ("small_gicp 0.5 m", "GICP, 1200 points", "VGICP, 1200 points")},
)
CURVES = (
    {f"ours, {count} points": {"scan_points": count} for count in POINT_COUNTS},
    {
        f"{kind}, {count} points": {"kind": kind, "count": count}
        for kind in ("GICP", "VGICP")
        for count in POINT_COUNTS
    },
)


def ours(point_map, odometry, start, mount, imu, settings):
    localizer = Localizer(point_map, Config(**settings))
    localizer.warm_up()
    localizer.set_pose(start)
    for sample in odometry:
        localizer.add_odometry(*sample)
    for sample in imu:
        localizer.add_imu(*sample)
    budget = decode_budget(localizer.config)
    return lambda decode, *_: localizer.update(decode(budget), mount).T_map_base


def peer(maps, odometry, start, mount, voxel_m=None, threads=1, kind="GICP", count=1200):
    target, tree, voxels = maps
    poses, stamps_s = [start, start], []
    moves = Trajectory(*map(np.array, zip(*odometry, strict=True))) if odometry else None

    def step(_, scan, picked):
        stamps_s.append(scan.stamp_s)
        last_two = moves.at(stamps_s[-2:])[0] if moves else poses[-2:]
        guess = poses[-1] @ invert(last_two[0]) @ last_two[-1] @ mount
        # Rounding would otherwise compound into a matrix that is no rotation.
        left, _, right = np.linalg.svd(guess[:3, :3])
        guess[:3, :3] = left @ right
        if voxel_m:
            points = scan.points_sensor
            source, _ = small_gicp.preprocess_points(points, voxel_m, num_threads=threads)
        else:
            source = small_gicp.PointCloud(picked[count])
            small_gicp.estimate_covariances(source, num_neighbors=10)
        if kind == "VGICP":
            result = small_gicp.align(voxels, source, guess)
        else:
            result = small_gicp.align(target, source, tree, guess, num_threads=threads)
        poses.append(result.T_target_source @ invert(mount))
        return poses[-1]

    return step


def picked_points(decode, count):
    config = Config(scan_points=count)
    thinned = thin([(decode(decode_budget(config)), np.eye(4))], config)
    return np.ascontiguousarray(thinned.points[:3].T, float)


def race(name, point_map, map_points, stretches, contenders=(OURS, PEERS), in_turns=True):
    """A stretch is its decoders, true poses, odometry, mount and IMU samples.

    Returns each contender's RMSE and milliseconds.
    """
    target, tree = small_gicp.preprocess_points(map_points, 0.2, num_threads=2)
    voxels = small_gicp.GaussianVoxelMap(1.0)
    voxels.insert(target)
    own, peers = contenders
    rows, rng = {contender: [] for contender in (*own, *peers)}, np.random.default_rng(0)
    for decoders, truths, odometry, mount, imu in stretches:
        common = (odometry, truths[0], mount)
        steps = {key: ours(point_map, *common, imu, settings) for key, settings in own.items()}
        for key, settings in peers.items():
            steps[key] = peer((target, tree, voxels), *common, **settings)
        turns = []
        for index, decode in enumerate(decoders):
            whole = decode(None)
            whole = replace(whole, points_sensor=whole.points_sensor.astype(float))
            picked = {count: picked_points(decode, count) for count in POINT_COUNTS}
            # In a fixed order, whoever follows its twin would always find the caches warm.
            turns += [(who, index, (decode, whole, picked)) for who in rng.permutation(list(steps))]
        for contender, index, inputs in turns if in_turns else sorted(turns, key=lambda t: t[:2]):
            began_s = time.perf_counter()
            pose = steps[contender](*inputs)
            ms = 1e3 * (time.perf_counter() - began_s)
            # Our first scan holds a search of the whole map, which is not tracking.
            if index:
                rows[contender].append((ms, np.linalg.norm(pose[:3, 3] - truths[index][:3, 3])))
    name += "" if in_turns else ", each playing through"
    print(f"\n{name}\n  {'':34} RMSE m  median ms  99th ms  median / first")
    results = {}
    for contender, values in rows.items():
        ms, errors_m = np.transpose(values)
        rmse_m, _ = results[contender] = np.sqrt(np.mean(errors_m**2)), ms
        ratio = np.median(ms) / np.median(next(iter(results.values()))[1])
        figures = f"{np.median(ms):10.1f} {np.percentile(ms, 99):8.1f} {ratio:14.2f}"
        print(f"  {contender:34} {rmse_m:6.3f} {figures}", flush=True)
    return results


def real(name):
    recording, map_path, reference = cases.REAL[name]
    clouds, odometry = cases.read_events(recording)
    truths, _ = read_trajectory(reference).at([cloud.stamp_s for cloud in clouds])
    stretch = ([cloud.decode for cloud in clouds], truths, odometry, clouds[0].T_base_sensor, [])
    map_points = np.concatenate(list(open_map(map_path).chunks())).astype(float)
    scene = (cases.label(name), load_map(map_path), map_points, [stretch])
    race(*scene)
    race(*scene, HEADLINE, in_turns=False)
    return scene


def simulated(beams, scans):
    whole, messages = replace(scenarios.campus_handheld(beams=beams), imu=Imu()), BagMessages()

    def stretch(start_s):
        run = replace(whole, seconds=scans / len(STRETCHES_S) / 10, route_start_s=start_s)
        clouds = [messages.cloud(run.scan(index)) for index in range(len(run.stamps_s))]
        times = PointTimes()
        decoders = [partial(decode_cloud, cloud, point_times=times) for cloud in clouds]
        imu = [(*sample, run.imu.T_base_imu) for sample in run.imu_samples]
        return decoders, run.T_map_base(run.stamps_s), [], run.T_base_sensor, imu

    name = f"handheld campus, {beams} x 1024 (simulated)"
    return name, cases.campus_map(), whole.map_points, list(map(stretch, STRETCHES_S))


def plot_curves(scenes):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(4.6 * len(scenes), 3.6), layout="constrained")
    for axes, scene in zip(figure.subplots(1, len(scenes), squeeze=False)[0], scenes, strict=True):
        results = race(*scene, CURVES)
        for who in ("ours", "GICP", "VGICP"):
            each = [results[f"{who}, {count} points"] for count in POINT_COUNTS]
            spots = [(np.median(ms), rmse_m) for rmse_m, ms in each]
            axes.loglog(
                *zip(*spots, strict=True), "o-", label=who.replace("ours", "spf_localization")
            )
            for index in (0, 2, 4):
                style = {"xytext": (2, 5), "textcoords": "offset points", "fontsize": 7}
                axes.annotate(POINT_COUNTS[index], spots[index], **style)
        axes.set(title=scene[0], xlabel="Median time per scan (ms)", ylabel="RMSE (m)")
        axes.margins(0.12)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    axes.legend(title="Labels: points", fontsize=8, title_fontsize=8)
    figure.savefig(Path(__file__).parents[1] / "docs/images/speed.png", dpi=110)


def idle_share():
    """Processor time over wall time while two threads of ours wait for the next scan."""
    run = scenarios.twin_hall()
    start, settings = run.T_map_base(run.stamps_s[0]), {"particles": 500, "threads": 2}
    step = ours(PointMap.from_points(run.map_points), [], start, run.T_base_sensor, [], settings)
    busy_s = 0.0
    for index in range(20):
        step(lambda _, index=index: run.scan(index), None)
        began_s = time.process_time()
        time.sleep(0.05)
        busy_s += time.process_time() - began_s
    return busy_s / (20 * 0.05)


def main(scans=200):
    idle = idle_share()
    scenes = (
        [real(name) for name in ("Quad, map.pcd", "KITTI drive")] if cases.has_real_data() else []
    )
    campus = simulated(64, scans)
    results = race(*campus)
    race(*campus, HEADLINE, in_turns=False)
    race(*simulated(128, scans // 2))
    plot_curves([*scenes[1:], campus])
    median = {contender: np.median(ms) for contender, (_, ms) in results.items()}
    default = median["ours, 1 thread"]
    targets = [
        ("GICP at equal points / ours", median["GICP, 1200 points"] / default, 3, np.inf),
        ("VGICP at equal points / ours", median["VGICP, 1200 points"] / default, 1, np.inf),
        ("small_gicp at 0.5 m / ours", median["small_gicp 0.5 m"] / default, 30, np.inf),
        ("our RMSE, m", results["ours, 1 thread"][0], 0, 0.01),
        ("2 threads / 1, 50 particles", median["ours, 2 threads"] / default, 0, 1.05),
        ("processor share while idle", idle, 0, 0.02),
    ]
    print("\nTargets, on 64 x 1024")
    for name, value, low, high in targets:
        print(f"  {name:34} {value:7.3f}{'' if low <= value <= high else '   MISSED'}")
    return not all(low <= value <= high for _, value, low, high in targets)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
