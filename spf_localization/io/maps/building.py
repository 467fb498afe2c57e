"""Builds a map from a recording: with given poses of its base frame, or by LiDAR odometry."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import transform_points
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.config import Config
from spf_localization.localization.lidar_odometry import LidarOdometry, PlacedScan
from spf_localization.localization.types import Scan
from spf_localization.mapping.voxels import VoxelAccumulator

_log = logging.getLogger(__name__)
# Points of one slice of a sweep share a pose: 0.05 degrees off at most, turning at 180 a second.
_SLICE_S = 0.0005
_NO_SCAN = "the recording holds no scan to build from: lower --start"


def build_map(
    recordings: str | Path | Sequence[str | Path],
    trajectory: Trajectory,
    config: Config | None = None,
    base_frame: str | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> np.ndarray:
    """(N, 3) voxel centroids of the deskewed scans. `progress` gets scans done and expected."""
    config = replace(config or Config(), use_odometry=False, use_imu=False, use_gnss=False)
    if trajectory.stamps_s is None and config.start_s:
        raise InputError("the poses have no stamps and pair with scans by row: leave out --start")
    voxels = VoxelAccumulator(config.map_voxel_m)
    stamps_s = []
    unplaced = 0
    with Playback(recordings, config, base_frame) as playback:
        _log.info("The poses are taken as those of frame %s", playback.base_frame)
        _check_rows(trajectory, playback.expected_scans, config)
        clouds = (event for event in playback if isinstance(event, CloudEvent))
        for row, event in enumerate(clouds):
            if trajectory.stamps_s is None or trajectory.at(event.stamp_s)[1][0]:
                for scan, T_base_sensor in event.decode_all():
                    voxels.add(_in_map_frame(scan, T_base_sensor, trajectory, row, config))
            else:
                unplaced += 1
            stamps_s.append(event.stamp_s)
            if progress:
                progress(row + 1, playback.expected_scans)
    _check_coverage(trajectory, stamps_s, unplaced)
    return _centroids(voxels)


def build_map_by_odometry(
    recordings: str | Path | Sequence[str | Path],
    config: Config | None = None,
    base_frame: str | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> tuple[np.ndarray, Trajectory]:
    """The voxel centroids and the base's poses, in the frame of its first pose.

    No loop is closed, so the error grows with the distance travelled.
    """
    config = replace(config or Config(), use_gnss=False)
    voxels = VoxelAccumulator(config.map_voxel_m)
    stamps_s = []
    poses = []
    with Playback(recordings, config, base_frame) as playback:
        _log.info(
            "The map's frame is the first pose of %s. Odometry: %s. IMU: %s",
            playback.base_frame,
            playback.odom_source or "none",
            playback.imu_source or "none",
        )
        for scan in _placed_scans(playback, LidarOdometry(config), progress):
            voxels.add(scan.points_odom)
            stamps_s.append(scan.stamp_s)
            poses.append(scan.T_odom_base)
    if not poses:
        raise InputError(_NO_SCAN)
    return _centroids(voxels), Trajectory(np.array(stamps_s), np.array(poses))


def _placed_scans(
    playback: Playback, odometry: LidarOdometry, progress: Callable[[int, int | None], None] | None
) -> Iterator[PlacedScan]:
    done = 0
    for event in playback:
        if not isinstance(event, CloudEvent):
            event.add_to(odometry)
            continue
        yield from odometry.update_together(event.decode_all())
        done += 1
        if progress:
            progress(done, playback.expected_scans)
    yield from odometry.finish()


def _centroids(voxels: VoxelAccumulator) -> np.ndarray:
    points_map = voxels.centroids()
    if not len(points_map):
        raise InputError("the scans hold no point between min_range_m and max_range_m: widen them")
    return points_map


def _check_rows(trajectory: Trajectory, scans: int | None, config: Config) -> None:
    if trajectory.stamps_s is not None or scans is None:
        return
    if len(trajectory) < scans or (len(trajectory) > scans and not config.max_scans):
        raise InputError(
            f"{len(trajectory)} poses without stamps cannot be paired with {scans} scans: "
            "give one pose a scan, or poses in TUM format"
        )


def _check_coverage(trajectory: Trajectory, stamps_s: list[float], unplaced: int) -> None:
    scans = len(stamps_s)
    if not scans:
        raise InputError(_NO_SCAN)
    if trajectory.stamps_s is not None and unplaced == scans:
        raise InputError(
            f"no scan has a pose: the scans run from {stamps_s[0]:.3f} to {stamps_s[-1]:.3f} s and "
            f"the poses from {trajectory.stamps_s[0]:.3f} to {trajectory.stamps_s[-1]:.3f} s; "
            "give this recording's poses, or --reference-offset"
        )
    if unplaced:
        _log.warning("%d of %d scans have no pose at their time and are left out", unplaced, scans)


def _in_map_frame(
    scan: Scan, T_base_sensor: np.ndarray, trajectory: Trajectory, row: int, config: Config
) -> np.ndarray:
    """The scan's points in the map frame, each transformed by the pose at its own time."""
    ranges_m = np.linalg.norm(scan.points_sensor, axis=1)
    kept = (config.min_range_m <= ranges_m) & (ranges_m <= config.max_range_m)
    points_sensor = scan.points_sensor[kept].astype(float)
    if trajectory.stamps_s is None:
        return transform_points(trajectory.poses[row] @ T_base_sensor, points_sensor)
    if scan.offsets_s is None or not config.deskew or not kept.any():
        return transform_points(trajectory.at(scan.stamp_s)[0][0] @ T_base_sensor, points_sensor)
    slices = np.round(scan.offsets_s[kept] / _SLICE_S).astype(int)
    times_s = scan.stamp_s + _SLICE_S * np.arange(slices.min(), slices.max() + 1)
    T_map_sensor = trajectory.at(times_s)[0] @ T_base_sensor
    return transform_points(T_map_sensor[slices - slices.min()], points_sensor)
