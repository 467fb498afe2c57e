"""How well `map build` removes what moved, and how well `map update` follows a site.

    python benchmarks/map_upkeep.py cleaning | scale | repeats
    python benchmarks/map_upkeep.py update FOLDER...

The first three simulate. A FOLDER holds map.pcd, the bag run/ and reference.tum.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from spf_localization.cli.main import main as spfloc
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.localization.config import Config
from spf_localization.mapping.occupancy import OCCUPIED, occupancy_grid
from spf_localization.mapping.point_map import PointMap
from spf_localization.simulation import city, routes, traffic
from spf_localization.simulation.lidar import Lidar
from spf_localization.survey.scans import Fan, PlacedScans, ScanStore
from spf_localization.survey.upkeep.cleaning import map_points

sys.path.append(str(Path(__file__).resolve().parents[1] / "test/survey"))
from depot_surveys import PASSERS_BY, WALK, driven, judged, kinds_of, placed, walked
from depot_updates import are_crossed, distances_to, surveyed, updated


def cleaning() -> None:
    """Surveys of the depot, at their true poses or a little off."""
    carrier, van, sparse = traffic.carrier, traffic.van, Lidar(16, 900, 30)
    busy = walked(65, [carrier(WALK), van(), *PASSERS_BY], Lidar())
    parking = [carrier(WALK, 0.4, 140), van(3, (10, 40))]
    cases = {
        "64 beams, carrier behind": (busy, 0.0),
        "the same, poses 5 cm off": (busy, 0.05),
        "16 beams, carrier beside, slow van": (
            walked(65, [carrier(WALK, 1.3, 90), van(1.0), *PASSERS_BY], sparse),
            0.02,
        ),
        "32 beams, van parks for 30 s": (walked(65, parking, Lidar(32, 512, 45)), 0.02),
        "16 x 256 rays, 25 s": (walked(25, busy.movers, Lidar(16, 256, 30)), 0.02),
        "car at 9 m/s": (driven(12, [van(6), *PASSERS_BY], Lidar(), 9, 1.8), 0.02),
        "robot, 16 beams, nothing moves": (driven(65, [], sparse, 1.6, 0.5), 0.05),
    }
    for name, (run, error_m) in cases.items():
        with ScanStore() as store:
            scans = placed(run, store, error_m)
            points = map_points(scans, 0.2)
        before, after, losses = judged(*points)
        grid = occupancy_grid(PointMap.from_points(points.standing))
        blocked = (grid.at(scans.T_map_base[:, :3, 3]) == OCCUPIED).sum()
        worst = max(losses, key=losses.get)
        print(
            f"{name}: ghosts {before:.1%} -> {after:.2%}, {len(points.moving):,} voxels removed, "
            f"most lost: {worst} {losses[worst]:.1%}; {blocked} of {len(scans)} poses occupied",
            flush=True,
        )


def scale() -> None:
    """One block of a street at 10 m/s, laid end to end; and a robot that stands in it."""
    run = city.drive(4, seed=0)
    route = routes.wheeled(run.site, run.route(np.array([0.0, 20.0]))[:, :2, 3], speed_m_s=10.0)
    with ScanStore() as store:
        block = placed(replace(run, route=route, seconds=10), store)
        map_points(block, 0.2)
        cases = [("standing 1 min", 600, 0), ("standing 20 min", 12_000, 0)]
        for case in [*cases, ("1 km", 1000, 1), ("10 km", 10_000, 1)]:
            # Each in a process of its own, for its peak memory.
            child = multiprocessing.get_context("fork").Process(
                target=_timed, args=(store, block, *case)
            )
            child.start()
            child.join()


def _timed(store: ScanStore, block: PlacedScans, name: str, count: int, moves: int) -> None:
    laps, numbers = np.divmod(np.arange(count) * moves, len(block))
    poses = block.T_map_base[numbers]
    poses[:, :3, 3] += laps[:, None] * (block.T_map_base[-1, :3, 3] - block.T_map_base[0, :3, 3])
    scans = PlacedScans(store, numbers.tolist(), poses)
    scans.stamps_s = 0.1 * np.arange(count)
    figures = []
    for keep_moving in (True, False):
        began_s = time.process_time()
        voxels = len(map_points(scans, 0.2, keep_moving).standing)
        ms = 1e3 * (time.process_time() - began_s) / count
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        figures.append(f"{ms:.2f} ms, {peak_mb} MB")
    print(f"{name}: {voxels:,} voxels; a scan: kept {figures[0]}; cleaned {figures[1]}", flush=True)


def repeats() -> None:
    """Ten updates of the depot's map, each from another walk with 4 cm of range noise."""
    points = surveyed()
    for seed in range(10):
        run = walked(6, [], Lidar(32, 256, noise_m=0.04), seed=seed, route_start_s=1.3 * seed)
        points, _, errors_m = updated(points, run)
        off_wall_m = points[(np.abs(points - (-2, -16, 2)) < (0.7, 3.3, 1.3)).all(axis=1), 0] + 2
        print(
            f"{seed + 1}: wall {len(off_wall_m)} points, {off_wall_m.mean():+.4f} m off, "
            f"{off_wall_m.std():.4f} m thick; mean pose error "
            f"{np.linalg.norm(errors_m.mean(axis=0)):.4f} m; "
            f"railing {(kinds_of(points) == 'railing').sum()} points",
            flush=True,
        )


def update(folder: Path, times: int) -> None:
    """The command itself, judged by the scans at their reference poses."""
    reference, fans = read_trajectory(folder / "reference.tum"), []
    with Playback(folder / "run", Config(), None) as playback:
        for event in (event for event in playback if isinstance(event, CloudEvent)):
            for scan, T_base_sensor in event.decode_all():
                offsets_s = np.zeros(1) if scan.offsets_s is None else scan.offsets_s.astype(float)
                poses, are_known = reference.at(scan.stamp_s + offsets_s)
                T = poses @ T_base_sensor
                points = (T[:, :3, :3] @ scan.points_sensor[..., None])[..., 0] + T[:, :3, 3]
                if are_known.all():
                    fans.append(Fan(T[:, :3, 3].mean(axis=0), points))
    seen = np.vstack([fan.points_m for fan in fans])
    path = folder / "map.pcd"
    old = np.vstack(list(open_map(path).chunks()))
    # What the scans hit is unchanged. What they only cross, clear of the floor, has vanished:
    # true of a simulated yard, but not of foliage or sloping ground.
    off_scans_m = distances_to(seen, old)
    unchanged, missed = old[off_scans_m < 0.2], old[off_scans_m > 0.3]
    floor_m = reference.poses[:, 2, 3].min()
    raised = missed[missed[:, 2] > floor_m + 0.15]
    vanished = raised[are_crossed(raised, fans[:: 1 + len(fans) * len(raised) // 20_000_000])]
    start = ["--initial-pose", "reference", "--reference", str(folder / "reference.tum")]
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(times):
            output = Path(scratch, f"{number}.pcd")
            words = ["map", "update", str(path), str(folder / "run"), "--output", str(output)]
            assert spfloc([*words, *start, "--set", "map_cache=false"]) == 0
            path, new = output, np.vstack(list(open_map(output).chunks()))
            print(
                f"{folder.name} {number + 1}: {len(new):,} points; scans within 0.2 m of the map "
                f"{(distances_to(old, seen[::5]) < 0.2).mean():.1%} -> "
                f"{(distances_to(new, seen[::5]) < 0.2).mean():.1%}; crossed points left "
                f"{(distances_to(new, vanished) < 1e-3).mean():.1%}; hit points kept "
                f"{(distances_to(new, unchanged) < 1e-3).mean():.2%}; all points kept "
                f"{(distances_to(new, old) < 1e-3).mean():.2%}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cleaning", "scale", "repeats", "update"])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--times", type=int, default=1, help="updates in a row, for `update`")
    args = parser.parse_args()
    if args.part == "update":
        for each in args.folders:
            update(each, args.times)
    else:
        {"cleaning": cleaning, "scale": scale, "repeats": repeats}[args.part]()
