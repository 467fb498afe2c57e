"""Reads the scans to build a map from: along given poses, or along the LiDAR odometry's."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import invert, transform_points
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.config import Config
from spf_localization.localization.lidar_odometry import LidarOdometry
from spf_localization.localization.types import Scan
from spf_localization.survey.building.chain import Chain, ChainMaker
from spf_localization.survey.scans import Fan, PlacedScans, ScanStore
from spf_localization.survey.upkeep.cleaning import map_points

_log = logging.getLogger(__name__)
# Points of one slice of a sweep share a pose: 0.05 degrees off at most, turning at 180 a second.
_SLICE_S = 0.0005
_NO_SCAN = "the recording holds no scan to build from: lower --start"
_NO_POINTS = "the scans hold too few points between min_range_m and max_range_m: widen them"
# At walking pace that puts several points into each voxel within 20 m.
_POINTS_PER_S = 100_000
_WHOLE_SCANS = 10
_MIN_BLIND_S = 1.0
_MATCHED_POINTS = 2000

_Paths = str | Path | Sequence[str | Path]
_Progress = Callable[[int, int | None], None]


def build_map(
    recordings: _Paths,
    trajectory: Trajectory,
    config: Config | None = None,
    base_frame: str | None = None,
    progress: _Progress | None = None,
) -> np.ndarray:
    """(N, 3) voxel centroids of the deskewed scans. `progress` gets scans done and expected."""
    config = config or Config()
    with ScanStore() as store:
        scans = posed_scans(store, recordings, trajectory, config, base_frame, progress)
        return map_points(scans, config.map_voxel_m, keep_moving=True).standing


def posed_scans(
    store: ScanStore,
    recordings: _Paths,
    trajectory: Trajectory,
    config: Config,
    base_frame: str | None = None,
    progress: _Progress | None = None,
) -> PlacedScans:
    """Store the scans that the trajectory covers, deskewed along it."""
    config = replace(config, use_odometry=False, use_imu=False, use_gnss=False)
    if trajectory.stamps_s is None and config.start_s:
        raise InputError("the poses have no stamps and pair with scans by row: leave out --start")
    stamps_s, poses = [], []
    with Playback(recordings, config, base_frame) as playback:
        is_of_lidar = trajectory.is_of_lidar and not base_frame
        frame = playback.sensor_frame if is_of_lidar else playback.base_frame
        _log.info("The poses are taken as those of frame %s", frame)
        _check_rows(trajectory, playback.expected_scans, config)
        clouds = (event for event in playback if isinstance(event, CloudEvent))
        for row, event in enumerate(clouds):
            if trajectory.stamps_s is None:
                T_map_base, is_covered = trajectory.poses[row], True
            else:
                (T_map_base,), (is_covered,) = trajectory.at(event.stamp_s)
            if is_covered:
                scans = event.decode_all(_point_budget(store, event))
                if is_of_lidar:
                    scans = [(scan, invert(event.T_base_sensor) @ mount) for scan, mount in scans]
                store.add(event.stamp_s, [_fan(*s, trajectory, T_map_base, config) for s in scans])
                poses.append(T_map_base)
            stamps_s.append(event.stamp_s)
            if progress:
                progress(row + 1, playback.expected_scans)
    _check_coverage(trajectory, stamps_s, len(stamps_s) - len(poses))
    if not any(len(fan.points_m) for scan in range(len(store)) for fan in store[scan]):
        raise InputError(_NO_POINTS)
    return PlacedScans(store, range(len(store)), np.array(poses))


def chain_by_odometry(
    store: ScanStore,
    recordings: Sequence[Sequence[Path]],
    config: Config,
    base_frame: str | None = None,
    progress: _Progress | None = None,
) -> Chain:
    """Follow each of the separate recordings by LiDAR odometry, and store its scans."""
    maker = ChainMaker(store, config.max_position_std_m)
    for number, paths in enumerate(recordings):
        odometry, done, before = LidarOdometry(config), 0, len(store)
        with Playback(paths, config, base_frame) as playback:
            sources = (playback.odom_source, playback.imu_source, playback.gnss_source)
            text = "The poses are those of %s. Odometry: %s. IMU: %s. GNSS: %s"
            _log.info(text, playback.base_frame, *(source or "none" for source in sources))
            for event in playback:
                if not isinstance(event, CloudEvent):
                    event.add_to(odometry)
                    continue
                scans = event.decode_all(_point_budget(store, event))
                if not done:
                    odometry.config = _for_mapping(config, scans)
                for scan in odometry.update_together(scans):
                    maker.add(number, scan)
                done, end_s = done + 1, event.stamp_s
                if progress:
                    progress(done, playback.expected_scans)
        for scan in odometry.finish():
            maker.add(number, scan)
        if len(store) == before:
            raise InputError(f"{paths[0]}: {_NO_POINTS if done else _NO_SCAN}")
        last = next(s for s in reversed(range(len(store))) if maker.links[s].is_placed)
        if (blind_s := end_s - store.stamps_s[last]) > _MIN_BLIND_S:
            _log.warning(
                "The odometry broke at %.1f s of %s, whose last %.1f s show too little to follow "
                "and are left out: uncover the sensor, or check min_range_m and max_range_m",
                *(maker.links[last].elapsed_s, paths[0], blind_s),
            )
    return Chain(store, maker.links)


def _for_mapping(config: Config, scans: list[tuple[Scan, np.ndarray]]) -> Config:
    """More points than tracking takes, while there are enough to spread them evenly."""
    count = min(sum(len(scan.points_sensor) for scan, _ in scans) // 3, _MATCHED_POINTS)
    return replace(config, scan_points=max(config.scan_points, count))


def _point_budget(store: ScanStore, event: CloudEvent) -> int | None:
    """All of a recording's sparse keyframes, and a different part of each scan at full rate."""
    if len(store) < _WHOLE_SCANS:
        return None
    period_s = abs(event.stamp_s - store.stamps_s[-_WHOLE_SCANS]) / _WHOLE_SCANS
    return int(_POINTS_PER_S * min(max(period_s, 0.05), 10.0)) + len(store) % 101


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
    if unplaced and trajectory.is_of_lidar:
        _log.info("The poses are keyframes: %d of %d scans are used", scans - unplaced, scans)
    elif unplaced:
        _log.warning("%d of %d scans have no pose at their time and are left out", unplaced, scans)


def _fan(
    scan: Scan,
    T_base_sensor: np.ndarray,
    trajectory: Trajectory,
    T_map_base: np.ndarray,
    config: Config,
) -> Fan:
    """The scan in the frame of `T_map_base`, each point moved by the pose at its own time."""
    ranges_m = np.linalg.norm(scan.points_sensor, axis=1)
    kept = (config.min_range_m <= ranges_m) & (ranges_m <= config.max_range_m)
    fan = Fan(np.zeros(3), scan.points_sensor[kept].astype(float))
    if trajectory.stamps_s is None or not kept.any():
        return fan.moved(T_base_sensor)
    if scan.offsets_s is None or not config.deskew:
        return fan.moved(invert(T_map_base) @ trajectory.at(scan.stamp_s)[0][0] @ T_base_sensor)
    slices = np.round(scan.offsets_s[kept] / _SLICE_S).astype(int)
    times_s = scan.stamp_s + _SLICE_S * np.arange(slices.min(), slices.max() + 1)
    poses = invert(T_map_base) @ trajectory.at(times_s)[0] @ T_base_sensor
    points_m = transform_points(poses[slices - slices.min()], fan.points_m)
    return Fan(poses[len(poses) // 2, :3, 3], points_m)
