"""Judges each LiDAR by its own clouds."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from spf_localization.localization.inputs.thinning import (
    BODY_RADIUS_M,
    MIN_POINTS,
    Cloud,
    subsample,
)
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.health import ABSENT, IN_USE, Fault, Health
from spf_localization.localization.motion.local_map import FLAT_ROUGHNESS, LocalMap, find_planes
from spf_localization.localization.registration.pairs import NORMAL, RADIUS, ROUGHNESS

# The clouds have stopped if they pause for this long, and for this many of the recent periods.
_GAP_S, _GAP_PERIODS = 1.0, 5.0
_MAX_LIDARS = 16
_SURFACE_POINTS = 3000
# A plane that a ray has hit is flat, and the sensor is not in it.
_MIN_FACING_COS = 0.1
# A cloud shows no surfaces if under this share of the points that have neighbours lie on such
# planes, and the LiDAR has had this many times more.
_MIN_SURFACE_SHARE, _SURFACE_CONTRAST = 0.05, 3.0

_CHECK_DRIVER = "check the LiDAR and its driver"
_SILENT = Fault("it sends no clouds", _CHECK_DRIVER)
_EMPTY = Fault("its clouds have too few points", "uncover it, or check min_range_m and max_range_m")
_FROZEN = Fault("it sends the same cloud again and again", _CHECK_DRIVER)
_NO_SURFACES = Fault("its clouds show no surfaces, as in fog", _CHECK_DRIVER)


@dataclass
class _Lidar:
    health: Health
    heard_s: float
    # Of its clouds in its last step.
    fingerprints: frozenset[int] = frozenset()
    # Whether it has repeated a cloud at rest, as a simulator without noise does.
    is_noiseless: bool = False
    has_shown_surfaces: bool = False
    is_suspect: bool = False


class LidarCheck:
    """Holds a health for each LiDAR, by the name that its clouds give."""

    def __init__(self) -> None:
        self._lidars: dict[str, _Lidar] = {}
        self._stream = Health("The LiDAR is")
        self._periods_s: deque[float] = deque(maxlen=10)
        self._scratch = LocalMap(slots=1 << 14)

    def screen(
        self, clouds: list[Cloud], readings: Readings, was_moving: bool, is_moving: bool | None
    ) -> list[Cloud]:
        """The clouds that are new. The last step, and the other sensors now, may show motion."""
        self._note_gap(readings)
        passed = []
        for name, own in _by_name(clouds).items():
            lidar = self._lidar(name, readings.stamp_s)
            fingerprints = frozenset(cloud.fingerprint for cloud in own)
            repeats, lidar.fingerprints = fingerprints <= lidar.fingerprints, fingerprints
            if sum(cloud.points.shape[1] for cloud in own) < MIN_POINTS:
                lidar.health.miss(_EMPTY)
            elif lidar.health.is_frozen(repeats, was_moving and not lidar.is_noiseless, is_moving):
                lidar.health.miss(_FROZEN)
                continue
            elif lidar.is_suspect and not self._shows_surfaces(lidar, own):
                continue
            else:
                lidar.health.gate(None)
                lidar.is_noiseless |= repeats
            passed += own
        for lidar in self._lidars.values():
            if abs(readings.stamp_s - lidar.heard_s) > _GAP_S:
                lidar.health.miss(_SILENT)
        return passed

    def with_surfaces(self, clouds: list[Cloud]) -> list[Cloud]:
        """Of clouds that the local map does not explain, those that may show some other place."""
        by_name = _by_name(clouds).items()
        sound = [own for name, own in by_name if self._shows_surfaces(self._lidars[name], own)]
        return [cloud for own in sound for cloud in own]

    def report(self, stamp_s: float) -> dict[str, str]:
        """End the step. Returns the status of `lidar` and, if there are several, of each."""
        statuses = {}
        for name, lidar in self._lidars.items():
            lidar.health.subject = "The LiDAR is" if len(self._lidars) == 1 else f"LiDAR {name} is"
            lidar.health.report(stamp_s)
            statuses[f"lidar {name}"] = lidar.health.status
        overall = IN_USE if IN_USE in statuses.values() else max(statuses.values(), default=ABSENT)
        return {"lidar": overall} | (statuses if len(statuses) > 1 else {})

    def _lidar(self, name: str, stamp_s: float) -> _Lidar:
        if name not in self._lidars:
            if len(self._lidars) == _MAX_LIDARS:
                del self._lidars[min(self._lidars, key=lambda old: self._lidars[old].heard_s)]
            self._lidars[name] = _Lidar(Health(""), stamp_s)
        self._lidars[name].heard_s = stamp_s
        return self._lidars[name]

    def _note_gap(self, readings: Readings) -> None:
        gap_s = readings.elapsed_s
        if gap_s > max(_GAP_S, _GAP_PERIODS * max(self._periods_s, default=math.inf)):
            text = f"There was a gap of {gap_s:.1f} s with no cloud: {_CHECK_DRIVER}"
            self._stream.notice(readings.stamp_s, text)
        if gap_s:
            self._periods_s.append(gap_s)

    def _shows_surfaces(self, lidar: _Lidar, clouds: list[Cloud]) -> bool:
        """Gate a LiDAR on whether its points lie on surfaces. A single ring's never do."""
        points = subsample(np.hstack([cloud.points for cloud in clouds]), _SURFACE_POINTS).copy()
        points[:3] -= clouds[0].origin_m[:, None]
        points = points.compress(np.linalg.norm(points[:3], axis=0) > BODY_RADIUS_M, axis=1)
        self._scratch.clear()
        self._scratch.insert(np.eye(4), points, 0.0)
        planes = find_planes(*self._scratch.stored, np.eye(4), points, 0.01)
        across_m = np.abs(np.einsum("ik,ik->k", planes[NORMAL : NORMAL + 3], points[:3]))
        facing = across_m > _MIN_FACING_COS * np.linalg.norm(points[:3], axis=0)
        flat = planes[ROUGHNESS] < FLAT_ROUGHNESS
        on_surfaces = int(np.sum(facing & flat))
        least = _MIN_SURFACE_SHARE * int(np.sum(planes[RADIUS] > 0))
        lidar.has_shown_surfaces |= on_surfaces > _SURFACE_CONTRAST * least
        lidar.is_suspect = lidar.has_shown_surfaces and on_surfaces < least
        if lidar.is_suspect:
            lidar.health.miss(_NO_SURFACES)
        return not lidar.is_suspect


def _by_name(clouds: list[Cloud]) -> dict[str, list[Cloud]]:
    groups: dict[str, list[Cloud]] = {}
    for cloud in clouds:
        groups.setdefault(cloud.sensor, []).append(cloud)
    return groups
