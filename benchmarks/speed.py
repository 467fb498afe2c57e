"""Time per scan against small_gicp, side by side in one process. Needs `pip install small-gicp`.

python benchmarks/speed.py [SCANS]      exits 1 if a target is missed

Each scan goes to every contender, in a shuffled order. Our time runs from the PointCloud2 message,
the peer's from an array of valid points. Both maps are prepared beforehand. The peer does not
deskew, and its guess is its last pose moved by the odometry or, with none, by its last step.
"""

import sys
import time
from dataclasses import replace

import cases
import numpy as np
import small_gicp

from spf_localization import Config, Localizer, PointMap, load_map
from spf_localization.geometry import invert
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages

# The simulated walk is sampled in stretches: courtyard, archway, and parkland twice.
STRETCHES_S = (0, 25, 55, 90)
OURS = {
    "ours, 1 thread": {},
    "ours, 2 threads": {"threads": 2},
    "ours, exact KD-tree": {"nearest_search": "kdtree"},
    "ours, 500 particles": {"particles": 500},
    "ours, 500 particles, 2 threads": {"particles": 500, "threads": 2},
}
PEERS = {
    f"small_gicp {voxel_m} m, {threads} thread{'s' * (threads - 1)}": (voxel_m, threads)
    for voxel_m in (0.25, 0.5, 1.0)
    for threads in (1, 2)
}


def ours(point_map, odometry, start, mount, settings):
    localizer = Localizer(point_map, Config(**settings))
    localizer.warm_up()
    localizer.set_pose(start)
    for sample in odometry:
        localizer.add_odometry(*sample)
    return lambda decode, _: localizer.update(decode(cases.BUDGET), mount).T_map_base


def peer(target, tree, odometry, start, mount, voxel_m, threads):
    poses, stamps_s = [start, start], []
    moves = Trajectory(*map(np.array, zip(*odometry, strict=True))) if odometry else None

    def step(_, scan):
        stamps_s.append(scan.stamp_s)
        last_two = moves.at(stamps_s[-2:])[0] if moves else poses[-2:]
        guess = poses[-1] @ invert(last_two[0]) @ last_two[-1] @ mount
        # Rounding would otherwise compound into a matrix that is no rotation.
        left, _, right = np.linalg.svd(guess[:3, :3])
        guess[:3, :3] = left @ right
        source, _ = small_gicp.preprocess_points(scan.points_sensor, voxel_m, num_threads=threads)
        result = small_gicp.align(target, source, tree, guess, num_threads=threads)
        poses.append(result.T_target_source @ invert(mount))
        return poses[-1]

    return step


def race(name, point_map, map_points, stretches):
    """A stretch is its decoders, true poses, odometry and mount. Returns each contender's ms."""
    target, tree = small_gicp.preprocess_points(map_points, 0.2, num_threads=2)
    rows, rng = {contender: [] for contender in (*OURS, *PEERS)}, np.random.default_rng(0)
    for decoders, truths, odometry, mount in stretches:
        common = (odometry, truths[0], mount)
        steps = {key: ours(point_map, *common, settings) for key, settings in OURS.items()}
        steps |= {key: peer(target, tree, *common, *settings) for key, settings in PEERS.items()}
        for index, (decode, truth) in enumerate(zip(decoders, truths, strict=True)):
            whole = decode(None)
            whole = replace(whole, points_sensor=whole.points_sensor.astype(float))
            # In a fixed order, whoever follows its twin would always find the caches warm.
            for contender in rng.permutation(list(steps)):
                began_s = time.perf_counter()
                pose = steps[contender](decode, whole)
                ms = 1e3 * (time.perf_counter() - began_s)
                # Our first scan holds a search of the whole map, which is not tracking.
                if index:
                    rows[contender].append((ms, np.linalg.norm(pose[:3, 3] - truth[:3, 3])))
    print(f"\n{name}\n  {'':34} RMSE m  median ms  99th ms  median / ours")
    times = {contender: np.array(values)[:, 0] for contender, values in rows.items()}
    for contender, ms in times.items():
        rmse_m = np.sqrt(np.mean(np.array(rows[contender])[:, 1] ** 2))
        ratio = np.median(ms) / np.median(times["ours, 1 thread"])
        figures = f"{np.median(ms):10.1f} {np.percentile(ms, 99):8.1f} {ratio:14.2f}"
        print(f"  {contender:34} {rmse_m:6.3f} {figures}", flush=True)
    return times


def real(name):
    recording, map_path, reference = cases.REAL[name]
    clouds, odometry = cases.read_events(recording)
    truths, _ = read_trajectory(reference).at([cloud.stamp_s for cloud in clouds])
    stretch = ([cloud.decode for cloud in clouds], truths, odometry, clouds[0].T_base_sensor)
    map_points = np.concatenate(list(open_map(map_path).chunks())).astype(float)
    race(cases.label(name), load_map(map_path), map_points, [stretch])


def simulated(beams, scans):
    whole, messages = scenarios.campus_handheld(beams=beams), BagMessages()

    def stretch(start_s):
        run = replace(whole, seconds=scans / len(STRETCHES_S) / 10, route_start_s=start_s)
        clouds = (messages.cloud(run.scan(index)) for index in range(len(run.stamps_s)))
        decoders = (lambda budget, cloud=cloud: decode_cloud(cloud, budget) for cloud in clouds)
        return decoders, run.T_map_base(run.stamps_s), [], run.T_base_sensor

    name, map_points = f"handheld campus, {beams} x 1024 (simulated)", whole.map_points
    return race(name, PointMap.from_points(map_points), map_points, map(stretch, STRETCHES_S))


def idle_share():
    """Processor time over wall time while two threads of ours wait for the next scan."""
    run = scenarios.twin_hall()
    start, settings = run.T_map_base(run.stamps_s[0]), {"particles": 500, "threads": 2}
    step = ours(PointMap.from_points(run.map_points), [], start, run.T_base_sensor, settings)
    busy_s = 0.0
    for index in range(20):
        step(lambda _, index=index: run.scan(index), None)
        began_s = time.process_time()
        time.sleep(0.05)
        busy_s += time.process_time() - began_s
    return busy_s / (20 * 0.05)


def main(scans=300):
    idle = idle_share()
    for name in ("Quad, map.pcd", "KITTI drive") if cases.has_real_data() else ():
        real(name)
    times = simulated(64, scans)
    simulated(128, scans // 2)
    median = {contender: np.median(ms) for contender, ms in times.items()}
    default, many = median["ours, 1 thread"], median["ours, 500 particles"]
    targets = [
        ("our median ms", default, 0, 20),
        ("small_gicp at 0.5 m / ours", median["small_gicp 0.5 m, 1 thread"] / default, 10, np.inf),
        (
            "our 99th percentile / median",
            np.percentile(times["ours, 1 thread"], 99) / default,
            0,
            3,
        ),
        ("500 particles, 99th ms", np.percentile(times["ours, 500 particles"], 99), 0, 100),
        ("2 threads / 1, 50 particles", median["ours, 2 threads"] / default, 0, 1.05),
        ("2 threads / 1, 500 particles", median["ours, 500 particles, 2 threads"] / many, 0, 1),
        ("processor share while idle", idle, 0, 0.02),
    ]
    print("\nTargets, on 64 x 1024")
    for name, value, low, high in targets:
        print(f"  {name:34} {value:7.3f}{'' if low <= value <= high else '   MISSED'}")
    return not all(low <= value <= high for _, value, low, high in targets)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
