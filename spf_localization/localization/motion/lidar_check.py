"""Judges each LiDAR by its own clouds."""

import math
from collections import deque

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


class _Lidar:
    """One LiDAR's health, and what its earlier clouds showed."""

    def __init__(self, scratch: LocalMap) -> None:
        self.health = Health("")
        self.heard_s = -math.inf
        self._scratch = scratch
        # Of its clouds in its last step.
        self._fingerprints: frozenset[int] = frozenset()
        # Whether it has repeated a cloud at rest, as a simulator without noise does.
        self._is_noiseless = False
        self._has_shown_surfaces = self._is_suspect = False

    def passes(
        self, clouds: list[Cloud], stamp_s: float, was_moving: bool, is_moving: bool | None
    ) -> bool:
        """Gate it on a step's clouds. Returns whether they are used."""
        self.heard_s = stamp_s
        fingerprints = frozenset(cloud.fingerprint for cloud in clouds)
        repeats, self._fingerprints = fingerprints <= self._fingerprints, fingerprints
        if sum(cloud.points.shape[1] for cloud in clouds) < MIN_POINTS:
            self.health.miss(_EMPTY)
            return True
        if self.health.is_frozen(repeats, was_moving and not self._is_noiseless, is_moving):
            self.health.miss(_FROZEN)
            return False
        if self._is_suspect and not self.shows_surfaces(clouds):
            return False
        self.health.gate(None)
        self._is_noiseless |= repeats
        return True

    def shows_surfaces(self, clouds: list[Cloud]) -> bool:
        """Gate it on whether its points lie on surfaces. A single ring's never do."""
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
        self._has_shown_surfaces |= on_surfaces > _SURFACE_CONTRAST * least
        self._is_suspect = self._has_shown_surfaces and on_surfaces < least
        if self._is_suspect:
            self.health.miss(_NO_SURFACES)
        return not self._is_suspect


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
            if self._lidar(name).passes(own, readings.stamp_s, was_moving, is_moving):
                passed += own
        for lidar in self._lidars.values():
            if abs(readings.stamp_s - lidar.heard_s) > _GAP_S:
                lidar.health.miss(_SILENT)
        return passed

    def with_surfaces(self, clouds: list[Cloud]) -> list[Cloud]:
        """Of clouds that the local map does not explain, those that may show some other place."""
        by_name = _by_name(clouds).items()
        sound = [own for name, own in by_name if self._lidars[name].shows_surfaces(own)]
        return [cloud for own in sound for cloud in own]

    def report(self, stamp_s: float) -> dict[str, str]:
        """End the step. Returns the status of `lidar` and, if there are several, of each."""
        statuses = {}
        for name, lidar in self._lidars.items():
            lidar.health.rename("The LiDAR is" if len(self._lidars) == 1 else f"LiDAR {name} is")
            lidar.health.report(stamp_s)
            statuses[f"lidar {name}"] = lidar.health.status
        overall = IN_USE if IN_USE in statuses.values() else max(statuses.values(), default=ABSENT)
        return {"lidar": overall} | (statuses if len(statuses) > 1 else {})

    def _lidar(self, name: str) -> _Lidar:
        if name not in self._lidars:
            if len(self._lidars) == _MAX_LIDARS:
                del self._lidars[min(self._lidars, key=lambda old: self._lidars[old].heard_s)]
            self._lidars[name] = _Lidar(self._scratch)
        return self._lidars[name]

    def _note_gap(self, readings: Readings) -> None:
        gap_s = readings.elapsed_s
        if gap_s > max(_GAP_S, _GAP_PERIODS * max(self._periods_s, default=math.inf)):
            text = f"There was a gap of {gap_s:.1f} s with no cloud: {_CHECK_DRIVER}"
            self._stream.notice(readings.stamp_s, text)
        if gap_s:
            self._periods_s.append(gap_s)


def _by_name(clouds: list[Cloud]) -> dict[str, list[Cloud]]:
    groups: dict[str, list[Cloud]] = {}
    for cloud in clouds:
        groups.setdefault(cloud.sensor, []).append(cloud)
    return groups
