"""Writes a run's `view.npz`, and shows it in an Open3D window."""

import os
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.errors import InputError
from spf_localization.evaluation.scan_log import STATES, ScanTable, read_scan_log
from spf_localization.evaluation.snapshots import Snapshot
from spf_localization.io.atomic import atomic_write

VIEW_VERSION = 1
_MAX_MAP_POINTS = 400_000
# As in the report, in the order of STATES.
_STATE_COLOURS = np.array([(0, 114, 178), (230, 159, 0), (209, 52, 43)]) / 255
_SCAN_COLOUR = (0.0, 0.65, 0.48)
_PARTICLE_COLOUR = (0.8, 0.1, 0.6)
# Snapshots to step, by GLFW's codes for the right, left, down and up keys.
_STEP_OF_KEY = {262: 1, 263: -1, 264: -10, 265: 10}


def write_view(path: Path, map_points: np.ndarray, snapshots: list[Snapshot]) -> None:
    """Keep a thinned map and the snapshots, as float32 about an origin."""
    if len(map_points) > _MAX_MAP_POINTS:
        share = _MAX_MAP_POINTS / len(map_points)
        map_points = map_points[np.random.default_rng(0).random(len(map_points)) < share]
    origin_m = np.median(map_points[::16], axis=0)
    positions, ahead = np.hsplit(np.concatenate([s.particles for s in snapshots]), 2)
    particles = np.column_stack([positions - origin_m, np.arctan2(ahead[:, 1], ahead[:, 0])])
    scans = np.concatenate([s.points_map for s in snapshots]) - origin_m
    with atomic_write(path) as file:
        np.savez(
            file,
            version=VIEW_VERSION,
            origin_m=origin_m,
            map=(map_points - origin_m).astype(np.float32),
            rows=[s.row for s in snapshots],
            particles=particles.astype(np.float32),
            particle_counts=[len(s.particles) for s in snapshots],
            scans=scans.astype(np.float32),
            scan_counts=[len(s.points_map) for s in snapshots],
        )


def show(
    folder: Path, scan: int = 1, screenshot: Path | None = None, cut_m: float | None = None
) -> None:
    """Open the window at the snapshot nearest to a scan number, or save that view as a picture.

    `cut_m` hides the map from that height above the path, as a roof would cover everything.
    """
    view = _read_view(folder)
    table = read_scan_log(folder / "scans.csv")
    if view["rows"][-1] >= len(table.states):
        raise InputError(f"{folder}: scans.csv is shorter than the run: run the replay again")
    if cut_m is not None:
        view["map"] = _below(view["map"], table.xyz_quat[:, :3] - view["origin_m"], cut_m)
    open3d = _import_open3d()
    window = open3d.visualization.VisualizerWithKeyCallback()
    if not window.create_window("spfloc view", 1280, 800):
        raise InputError(f"Open3D cannot open an OpenGL window: open {folder / 'report.html'}")
    try:
        scene = _Scene(open3d, window, view, table)
        if scan - 1 not in view["rows"]:
            print(f"No particles were kept for scan {scan}: showing the nearest that has them.")
        scene.step(int(np.abs(view["rows"] - (scan - 1)).argmin()))
        if screenshot:
            window.poll_events()
            window.capture_screen_image(str(screenshot), do_render=True)
            return
        for key, by in _STEP_OF_KEY.items():
            window.register_key_callback(key, lambda _, by=by: scene.step(by))
        print("Left and right step through kept scans, up and down by ten; Q closes.", flush=True)
        # Not window.run(), which does not return to Python for Ctrl-C.
        while window.poll_events():
            time.sleep(1 / 60)
    finally:
        window.destroy_window()


def _read_view(folder: Path) -> dict[str, np.ndarray]:
    path = folder / "view.npz"
    if not path.is_file():
        raise InputError(f"{folder} holds no view.npz: name the --output folder of a replay")
    try:
        with np.load(path) as file:
            view = dict(file)
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged: run the replay again") from None
    if view.get("version") != VIEW_VERSION:
        raise InputError(f"{path} is from another release: run the replay again")
    return view


def _below(points: np.ndarray, path: np.ndarray, cut_m: float) -> np.ndarray:
    path = path[np.isfinite(path[:, 0])]
    if len(path):
        nearest = cKDTree(path[:, :2]).query(points[:, :2])[1]
        points = points[points[:, 2] < path[nearest, 2] + cut_m]
    if not (len(path) and len(points)):
        raise InputError(f"--cut {cut_m:g} needs a path with some map below it: raise or omit it")
    return points


def _import_open3d() -> Any:
    displays = (os.environ.get("DISPLAY"), os.environ.get("WAYLAND_DISPLAY"))
    if sys.platform == "linux" and not any(displays):
        raise InputError("there is no display for the 3D view: open the run's report.html instead")
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"the 3D view needs Open3D ({error}): pip install open3d, or open the run's report.html"
        ) from None
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    return open3d


class _Scene:
    """The map and the path, with one snapshot's scan and particles on top."""

    def __init__(
        self, open3d: Any, window: Any, view: dict[str, np.ndarray], table: ScanTable
    ) -> None:
        self._vectors, self._pairs = open3d.utility.Vector3dVector, open3d.utility.Vector2iVector
        self._window = window
        self._table = table
        self._rows = view["rows"]
        self._index = 0
        self._scans = np.split(view["scans"].astype(float), np.cumsum(view["scan_counts"]))
        particle_ends = np.cumsum(view["particle_counts"])
        self._particles = np.split(view["particles"].astype(float), particle_ends)
        self._geometry = open3d.geometry
        self._shown: list[Any] = []

        points = view["map"].astype(float)
        low, high = np.quantile(points, [0.01, 0.99], axis=0)
        # A stray point would set the camera's range.
        points = points[np.all(np.abs(points - (low + high) / 2) <= np.max(high - low) + 1, axis=1)]
        self._size_m = max(float(np.max(high - low)), 10.0) / 250
        height = np.clip((points[:, 2:] - low[2]) / max(high[2] - low[2], 0.1), 0, 1)
        cloud = self._geometry.PointCloud(self._vectors(points))
        cloud.colors = self._vectors(np.tile(0.86 - 0.6 * np.sqrt(height), 3))
        window.add_geometry(cloud)

        posed = np.flatnonzero(np.isfinite(table.xyz_quat[:, 0]))
        posed = posed[:: 1 + len(posed) // 20_000]
        path = table.xyz_quat[posed, :3] - view["origin_m"]
        if len(path):
            markers = self._markers(path, self._size_m, _STATE_COLOURS[table.states[posed]])
            window.add_geometry(markers, reset_bounding_box=False)
        window.get_render_option().point_size = 1.5
        window.get_render_option().light_on = False
        camera = window.get_view_control()
        camera.set_lookat((low + high) / 2)
        camera.set_front([0.0, -0.5, 0.87])
        camera.set_up([0.0, 0.0, 1.0])
        camera.set_zoom(0.55)

    def step(self, by: int) -> bool:
        """Show a later or an earlier snapshot. True asks Open3D to redraw."""
        self._index = int(np.clip(self._index + by, 0, len(self._rows) - 1))
        for geometry in self._shown:
            self._window.remove_geometry(geometry, reset_bounding_box=False)
        scan, particles = self._scans[self._index], self._particles[self._index]
        self._shown = [self._markers(scan, 0.5 * self._size_m, _SCAN_COLOUR)] if len(scan) else []
        if len(particles):
            self._shown.append(self._markers(particles[:, :3], 2 * self._size_m, _PARTICLE_COLOUR))
            self._shown.append(self._headings(particles))
        for geometry in self._shown:
            self._window.add_geometry(geometry, reset_bounding_box=False)
        row = self._rows[self._index]
        state = STATES[self._table.states[row]]
        print(f"Scan {row + 1} of {len(self._table.states)}: {state}", flush=True)
        return True

    def _markers(self, centres: np.ndarray, radius_m: float, colours: Any) -> Any:
        """A mesh of small octahedra, used because Open3D draws all points at one size."""
        solid = self._geometry.TriangleMesh.create_octahedron(radius_m)
        corners, faces = np.asarray(solid.vertices), np.asarray(solid.triangles)
        firsts = len(corners) * np.arange(len(centres), dtype=np.int32)
        solid.vertices = self._vectors((centres[:, None] + corners).reshape(-1, 3))
        solid.triangles = type(solid.triangles)((firsts[:, None, None] + faces).reshape(-1, 3))
        each = np.broadcast_to(colours, centres.shape)
        solid.vertex_colors = self._vectors(np.repeat(each, len(corners), axis=0))
        return solid

    def _headings(self, particles: np.ndarray) -> Any:
        yaw = particles[:, 3]
        ahead = 8 * self._size_m * np.column_stack([np.cos(yaw), np.sin(yaw), 0 * yaw])
        ends = np.concatenate([particles[:, :3], particles[:, :3] + ahead])
        pairs = np.arange(len(ends), dtype=np.int32).reshape(2, -1).T.copy()
        lines = self._geometry.LineSet(self._vectors(ends), self._pairs(pairs))
        return lines.paint_uniform_color(_PARTICLE_COLOUR)
