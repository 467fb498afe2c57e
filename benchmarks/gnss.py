"""What GNSS fixes do for the first fix, and what a wrong georeference does.

python benchmarks/gnss.py [real] [city] [cost] [--starts N] [--seed N]

`real` plays NCLT and KITTI with their own receivers' fixes, if the data is there. `city` is
simulated, and shares its maps with scale.py. Times are processor time, up to the first tracked
scan. A wrong georeference moves the first fix to another random spot of the route.
"""

import argparse
import logging
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from cases import DATA, crop
from scale import surveyed

from spf_localization import Config, Localizer, PointMap, State, load_map
from spf_localization.io.recordings.events import CloudEvent, FixEvent
from spf_localization.io.recordings.playback import Playback
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.simulation import city
from spf_localization.simulation.demo_walk import demo_run
from spf_localization.simulation.gnss import Receiver

SCANS = 20
WRONG_M = 1.0
# The squared Mahalanobis distance of a position's 99.9 % region.
REGION = 16.27
SITES = {
    "nclt": Config(
        map_crs="EPSG:32617",
        map_in_crs_x=276726.5627,
        map_in_crs_y=4685961.4821,
        map_in_crs_z=272.809,
    ),
    "kitti-05": Config(
        map_crs="+proj=tmerc +lat_0=49.011212804 +lon_0=8.422885042 +datum=WGS84",
        map_in_crs_z=112.835,
    ),
}
SIMULATED = Config(map_crs="EPSG:32632", map_in_crs_x=451200.0, map_in_crs_y=5412300.0)


def start(point_map, config, fixes, scans, truth, T_base_sensor=None):
    """Scans and seconds to the first tracked one, whether any was wrong, and the share tracked."""
    localizer = Localizer(point_map, config)
    for fix in fixes:
        localizer.add_gnss(*fix)
    first, seconds, wrong, tracked = None, 0.0, False, 0
    for count, (scan, T_map_base) in enumerate(zip(scans, truth, strict=True), 1):
        began_s = time.process_time()
        estimate = localizer.update(scan, T_base_sensor)
        seconds += (time.process_time() - began_s) * (first is None)
        if estimate.state is State.TRACKING:
            tracked += 1
            first = first or count
            error_m = (estimate.T_map_base - T_map_base)[:3, 3]
            distance2 = error_m @ np.linalg.solve(estimate.covariance[:3, :3], error_m)
            wrong |= np.linalg.norm(error_m) > WRONG_M and distance2 > REGION
    return first or np.inf, seconds, wrong, tracked / len(scans)


def show(name, fixes, rows):
    scans, seconds, wrong, tracked = np.array(rows, float).T
    cells = [name, fixes, (scans == 1).sum(), (scans <= 5).sum(), f"{100 * tracked.mean():.1f} %"]
    cells += [int(wrong.sum()), f"{np.median(seconds):.2f} s"]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def cropped(scan, ahead, width_deg):
    def keeps(points):
        bearings = (points[:, 0] + 1j * points[:, 1]) / complex(*ahead[:2])
        return np.abs(np.angle(bearings, deg=True)) <= width_deg / 2

    return crop(scan, keeps)


def real(args):
    for name, config in SITES.items():
        folder = DATA / "real" / name
        if not folder.is_dir():
            print(f"Skipping {name}: {folder} is absent", file=sys.stderr)
            continue
        with Playback(folder / "run") as playback:
            events = list(playback)
        fixes = [(e.stamp_s, *e.reading, e.T_base_antenna) for e in events if type(e) is FixEvent]
        scans = [e.decode() for e in events if isinstance(e, CloudEvent)]
        truth, _ = read_trajectory(folder / "reference.tum").at([s.stamp_s for s in scans])
        point_map = load_map(folder / "map.pcd")
        Localizer(point_map).warm_up()
        for width_deg in (360, 70):
            rows = {"none": [], "real": [], "real, wrong georeference": []}
            for index in range(args.starts):
                rng = np.random.default_rng([args.seed, index])
                first = rng.integers(len(scans) - SCANS)
                ahead = rng.choice(scans[first].points_sensor)
                part = [cropped(s, ahead, width_deg) for s in scans[first : first + SCANS]]
                ways_m = truth[:, :2, 3] - truth[first, :2, 3]
                x, y = rng.choice(ways_m[np.linalg.norm(ways_m, axis=1) > 20])
                moved = replace(config, map_in_crs_x=config.map_in_crs_x - x)
                moved = replace(moved, map_in_crs_y=config.map_in_crs_y - y)
                for kind, *setup in zip(
                    rows, (config, config, moved), ([], fixes, fixes), strict=True
                ):
                    rows[kind].append(start(point_map, *setup, part, truth[first:][:SCANS]))
            for kind, results in rows.items():
                show(f"{name}, {width_deg} degrees", kind, results)


def simulated(args):
    walk = demo_run()
    path = surveyed(args.folder, args.blocks)
    side_m = args.blocks * city.BLOCK_M
    sites = {
        "Yard": (
            PointMap.from_points(walk.map_points),
            lambda seed: replace(walk, seconds=1, seed=seed, route_start_s=1.7 * seed % 30),
        ),
        f"{side_m} x {side_m} m of streets": (
            load_map(path, Config(map_cache_dir=str(path.parent / "cache"))),
            lambda seed: city.drive(args.blocks, seed, seconds=1),
        ),
    }
    # One block along the street.
    moved = replace(SIMULATED, map_in_crs_x=SIMULATED.map_in_crs_x + city.BLOCK_M)
    for name, (point_map, make_run) in sites.items():
        Localizer(point_map).warm_up()
        rows = {"none": [], "2 m of error": [], "georeference 100 m off": []}
        for index in range(args.starts):
            run = make_run(args.seed * args.starts + index)
            fixes = Receiver().fixes(run, SIMULATED.georeference())
            scans = [run.scan(row) for row in range(len(run.stamps_s))]
            scene = (scans, run.T_map_base(run.stamps_s), run.T_base_sensor)
            setups = ((SIMULATED, []), (SIMULATED, fixes), (moved, fixes))
            for kind, setup in zip(rows, setups, strict=True):
                rows[kind].append(start(point_map, *setup, *scene))
        for kind, results in rows.items():
            show(name, kind, results)


def cost(_):
    run = demo_run(20)
    point_map = PointMap.from_points(run.map_points)
    localizers = [Localizer(point_map, SIMULATED) for _ in range(2)]
    fixes = Receiver(rate_hz=10).fixes(run, SIMULATED.georeference())
    seconds = np.zeros((len(fixes), 2))
    for row, fix in enumerate(fixes):
        scan = run.scan(row)
        # In turns, as the second finds the scan in the cache.
        for column in (row % 2, 1 - row % 2):
            began_s = time.process_time()
            if column:
                localizers[column].add_gnss(*fix)
            localizers[column].update(scan, run.T_base_sensor)
            seconds[row, column] = time.process_time() - began_s
    without_ms, with_ms = 1e3 * np.median(seconds, axis=0)
    print(f"A tracked scan: {with_ms:.2f} ms with a fix, and {without_ms:.2f} ms without")


def main():
    sections = {"real": real, "city": simulated, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--starts", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "spf_cities"))
    parser.add_argument("--blocks", type=int, default=15, help="of 100 m, along the city")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Site | Fixes | At scan 1 | By scan 5 | Scans tracked | Ever wrong | Median time |")
    print("|---|---|---|---|---|---|---|")
    for name in args.sections:
        sections[name](args)


if __name__ == "__main__":
    main()
