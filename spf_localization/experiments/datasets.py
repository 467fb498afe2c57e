"""Scans, a map and a reference that the LiDAR experiments can play many times."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.evaluation.metrics import no_overlap
from spf_localization.io.maps.loading import load_map
from spf_localization.io.recordings.playback import CloudEvent, OdometryEvent, Playback
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.localization.types import Scan
from spf_localization.mapping.point_map import PointMap
from spf_localization.simulation.demo_walk import demo_map_path, demo_run
from spf_localization.simulation.scenarios import campus_handheld

_log = logging.getLogger(__name__)
# The sparse scans are this far apart, and a stretch of them is this many.
SPARSE_GAP_S, SPARSE_SCANS = 0.8, 6


class MountedScan(NamedTuple):
    """A decoded scan and its sensor's mount."""

    scan: Scan
    T_base_sensor: np.ndarray


@dataclass(frozen=True, eq=False)
class Dataset:
    """A map, a reference, the scan stamps that it covers, and `play(first_s, last_s)`."""

    description: str
    config: Config
    point_map: PointMap
    reference: Trajectory
    stamps_s: np.ndarray
    play: Callable[[float, float], Iterator[MountedScan | OdometryEvent]]


def simulated(config: Config, quick: bool) -> Dataset:
    """The handheld walk through the campus or, if `quick`, the first steps of the demo."""
    run = demo_run(1.2) if quick else campus_handheld()
    stamps_s = run.stamps_s
    chosen = np.flatnonzero(stamps_s - stamps_s[0] > config.start_s - 1e-6)
    chosen = chosen[: config.max_scans or None]
    if not len(chosen):
        raise InputError(f"the simulated walk lasts {run.seconds:g} s: lower --start")

    @cache
    def sweep(index: int) -> MountedScan:
        # Thinned as a decoder would, or the whole walk would take a gigabyte.
        scan = run.scan(index)
        assert scan.offsets_s is not None
        returns = np.flatnonzero(np.isfinite(scan.points_sensor[:, 0]))
        kept = np.sort(np.random.default_rng(index).permutation(returns)[: decode_budget(config)])
        thinned = Scan(scan.stamp_s, scan.points_sensor[kept], scan.offsets_s[kept])
        return MountedScan(thinned, run.T_base_sensor)

    def play(first_s: float, last_s: float) -> Iterator[MountedScan]:
        return map(sweep, np.flatnonzero((stamps_s >= first_s) & (stamps_s <= last_s)).tolist())

    if quick:
        point_map = load_map(demo_map_path(), config)
    else:
        point_map = PointMap.from_points(run.map_points, config.map_voxel_m)
    place = "yard" if quick else "campus"
    description = f"{len(chosen)} simulated scans of a handheld walk in the {place}"
    truth = Trajectory(stamps_s, run.T_map_base(stamps_s))
    return Dataset(description, config, point_map, truth, stamps_s[chosen], play)


def recorded(
    paths: Sequence[Path], config: Config, base_frame: str | None, reference: Trajectory
) -> Dataset:
    """A recording, which is read again for every run so that its length does not matter."""
    _log.info("Listing the scans")
    config = replace(config, use_gnss=False)
    with Playback(paths, config, base_frame) as playback:
        stamps_s = np.array([e.stamp_s for e in playback if isinstance(e, CloudEvent)])
    if not len(stamps_s):
        raise InputError("the recording holds no scan: lower --start, or check --points-topic")
    if reference.stamps_s is None:
        reference = _with_stamps(reference, stamps_s, config)
    covered_s = np.unique(stamps_s[reference.at(stamps_s)[1]])
    if not len(covered_s):
        assert reference.stamps_s is not None
        raise no_overlap(stamps_s.min(), stamps_s.max(), reference.stamps_s)

    def play(first_s: float, last_s: float) -> Iterator[MountedScan | OdometryEvent]:
        start_s = config.start_s + max(first_s - stamps_s[0], 0)
        with Playback(
            paths, replace(config, start_s=start_s, max_scans=0, use_imu=False), base_frame
        ) as events:
            for event in events:
                if isinstance(event, OdometryEvent):
                    yield event
                elif isinstance(event, CloudEvent) and first_s <= event.stamp_s <= last_s:
                    yield MountedScan(event.decode(decode_budget(config)), event.T_base_sensor)
                    if event.stamp_s == last_s:
                        return

    description = f"{len(covered_s)} scans of {', '.join(path.name for path in paths)}"
    point_map = load_map(config.map_path, config)
    return Dataset(description, config, point_map, reference, covered_s, play)


def sparse(data: Dataset) -> Dataset:
    """Scans `SPARSE_GAP_S` apart or more, with no odometry, so that predictions are wide."""
    kept = [data.stamps_s[0]]
    for stamp_s in data.stamps_s:
        if stamp_s - kept[-1] > SPARSE_GAP_S - 1e-3:
            kept.append(stamp_s)

    @cache
    def scan_at(stamp_s: float) -> list[MountedScan]:
        return [event for event in data.play(stamp_s, stamp_s) if isinstance(event, MountedScan)]

    def play(first_s: float, last_s: float) -> Iterator[MountedScan]:
        return (scan for s in kept if first_s <= s <= last_s for scan in scan_at(s))

    return replace(data, stamps_s=np.array(kept), play=play)


def _with_stamps(reference: Trajectory, stamps_s: np.ndarray, config: Config) -> Trajectory:
    """A reference with one row per scan, given the scans' stamps."""
    poses = reference.poses[: config.max_scans or None]
    if config.start_s or len(poses) != len(stamps_s) or np.any(np.diff(stamps_s) <= 0):
        raise InputError(
            f"the reference has no stamps, so its {len(poses)} rows must be the {len(stamps_s)} "
            "scans in time order, from the first: leave out --start, or give it in TUM format"
        )
    return Trajectory(stamps_s, poses)
