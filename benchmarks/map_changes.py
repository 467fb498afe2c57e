"""The node's memory, open files and mappings over many changes of map, and what a change costs.

Run it as `make benchmark-map-changes`, or through `tools/loopback-only`. The scans are simulated.
The node goes round three maps of one site in different frames, and tracks on each before the next.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from node import FLAT_MB, resident_mb

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.maps.map_file import write_map
from spf_localization.simulation import routes, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import FIRST_STAMP_S, Run

sys.path.append(str(Path(__file__).resolve().parents[1] / "test/ros"))
import ros_messages as messages
from ros_peer import Drive, Peer
from ros_process import PATIENCE_S, start

MAPS = 3
LAP_S = 20


def runs() -> list[Run]:
    """One endless drive to and fro, in each map's frame."""
    site = sites.yard()
    path = routes.wheeled(site, sites.YARD_PATH_M)

    def route(times_s):
        return path(5 * (1 - np.cos(2 * np.pi * times_s / LAP_S)))

    mount = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])
    run = Run(site, route, 3600, Lidar(32, 256), T_base_sensor=mount)
    frames = (pose_from_xyz_rpy([100 * i, 0, 4 * i, 0, 0, i]) for i in range(MAPS))
    return [replace(run, T_map_site=T_map_site) for T_map_site in frames]


def usage(pid: int) -> tuple[float, int, int, int]:
    """Resident megabytes, open files, mappings and threads."""
    process = Path(f"/proc/{pid}")
    files, threads = (len(list((process / name).iterdir())) for name in ("fd", "task"))
    return resident_mb(pid), files, len((process / "maps").read_text().splitlines()), threads


class Tour:
    """Sends scans at 10 Hz, or as fast as they are answered, and times the answers."""

    def __init__(self, peer: Peer, run: Run) -> None:
        self.peer = peer
        self.drive = Drive(peer, run, odometry_on=())
        self.drive.send_mount()

    def scan_until(self, condition) -> list[float]:
        """The seconds from each cloud to its answer."""
        delays_s = []
        while not condition():
            cloud = self.drive.cloud(round(10 * (self.drive.stamp_s - FIRST_STAMP_S)) + 1)
            sent_s = time.monotonic()
            self.peer.scan(cloud)
            delays_s.append(time.monotonic() - sent_s)
            self.peer.pause(0.1 - delays_s[-1])
        return delays_s

    def is_tracked(self) -> bool:
        poses = self.peer.poses[-5:]
        return len(poses) == 5 and max(map(self.drive.error_m, poses)) < 0.3

    def change(self, path: Path, run: Run) -> tuple[float, list[float], list[float]]:
        """The seconds until the map serves, and the scans' delays meanwhile and once tracked."""
        peer = self.peer
        asked_s = time.monotonic()
        assert peer.set_parameters({"map_path": str(path)}).successful
        peer.publish("initialpose", messages.clicked(run.T_map_base(self.drive.stamp_s)))
        loading_s = self.scan_until(lambda: peer.reports[-1]["map"] == str(path))
        load_s = time.monotonic() - asked_s
        self.drive.run = run
        peer.poses.clear()
        self.scan_until(self.is_tracked)
        return load_s, loading_s[:-1], self.scan_until(lambda: len(peer.poses) >= 10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--changes", type=int, default=50)
    parser.add_argument("--no-cache", action="store_true", help="prepare each map in memory")
    args = parser.parse_args()
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "LOCALHOST":
        parser.error("this would flood the network: run it through tools/loopback-only")
    # The tests' checks on every message field are off on a robot.
    os.environ.pop("ROS_PYTHON_CHECK_FIELDS", None)
    rows, loads_s, loading_s, usual_s = [], [], [], []
    with tempfile.TemporaryDirectory() as folder, Peer("/benchmark") as peer:
        maps = [(Path(folder, f"floor{i}.ply"), run) for i, run in enumerate(runs())]
        for path, run in maps:
            write_map(path, run.map_points)
        settings = {
            "map_path": maps[0][0],
            "map_cache": not args.no_cache,
            "map_cache_dir": folder,
            "last_pose_path": Path(folder, "pose.json"),
            "publish_grid": True,
        }
        with start("node", "/benchmark", **settings) as peer.process:
            peer.report(PATIENCE_S, waiting_for=lambda text: "point clouds" in text)
            tour = Tour(peer, maps[0][1])
            tour.scan_until(tour.is_tracked)
            print("Changes  Resident MB  Open files  Mappings  Threads")
            for count in range(1, args.changes + 1):
                load_s, meanwhile_s, after_s = tour.change(*maps[count % MAPS])
                loads_s.append(load_s)
                loading_s += meanwhile_s
                usual_s += after_s
                rows.append(usage(peer.process.pid))
                if count == 1 or count % 5 == 0:
                    print("{:7}  {:11.0f}  {:10}  {:8}  {:7}".format(count, *rows[-1]), flush=True)
            peer.process.interrupt()

    print(f"Request to new map: median {np.median(loads_s):.2f} s, at most {max(loads_s):.2f} s")
    for name, delays_s in (("while a map loads", loading_s), ("otherwise", usual_s)):
        median_ms, slow_ms = 1e3 * np.quantile(delays_s, [0.5, 0.99])
        print(f"Cloud to answer {name}: median {median_ms:.0f} ms, 99 % within {slow_ms:.0f} ms")
    fifths = [np.median(part, axis=0) for part in np.array_split(rows, 5)]
    megabytes, files, mappings, _ = fifths[-1] - fifths[1]
    print(
        f"Last fifth over the second: {megabytes:+.1f} MB, {files:+g} files, {mappings:+g} mappings"
    )
    is_flat = megabytes < FLAT_MB and files < 1 and mappings < 10
    print("Flat" if is_flat else "Growing")
    return 0 if is_flat else 1


if __name__ == "__main__":
    sys.exit(main())
