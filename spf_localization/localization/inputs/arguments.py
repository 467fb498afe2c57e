"""Checks the types and shapes of what a program passes to the library."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import is_pose
from spf_localization.limits import MAX_SCAN_POINTS
from spf_localization.localization.inputs.fix_buffer import Fix, usable_covariance
from spf_localization.localization.inputs.thinning import MountedScan
from spf_localization.localization.types import Scan


def stamp(value: Any) -> float:
    """A time in seconds, which may be NaN."""
    if isinstance(value, float):
        return value
    return float(array(value, (), "a stamp", "seconds as a number"))


def array(value: Any, shape: tuple[int, ...] | None, what: str, wanted: str) -> np.ndarray:
    """Real numbers in an array, of this shape if one is given."""
    try:
        # Ragged lists give objects in old releases of numpy, and an error in new ones.
        values = np.asarray(value)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "fiu" or shape not in (None, values.shape):
        raise InputError(f"{what} is malformed: pass {wanted}")
    return values


def mount(value: Any, sensor: str) -> np.ndarray:
    """A sensor's pose in the base frame."""
    if not is_pose(value):
        raise InputError(f"the {sensor}'s mount is not a finite rigid transform: check the TF")
    return np.asarray(value, float)


def fix(
    stamp_s: Any, position: tuple[Any, Any, Any], covariance_enu: Any, T_base_antenna: Any
) -> Fix:
    """A fix from its latitude, longitude and altitude. That and the last two may be None."""
    values = (*position[:2], np.nan if position[2] is None else position[2])
    wanted = "latitude and longitude in degrees, and the altitude in metres or None"
    latitude_deg, longitude_deg, altitude_m = (float(array(v, (), "a fix", wanted)) for v in values)
    covariance = np.zeros((3, 3)) if covariance_enu is None else covariance_enu
    covariance = array(covariance, (3, 3), "a fix's covariance", "3 x 3 for east, north and up")
    antenna_m = np.zeros(3) if T_base_antenna is None else mount(T_base_antenna, "antenna")[:3, 3]
    covariance = usable_covariance(covariance.astype(float))
    return Fix(
        stamp(stamp_s), latitude_deg, longitude_deg, altitude_m, covariance, antenna_m.copy()
    )


def initial_pose(value: Any) -> np.ndarray:
    """A pose of the base in the map frame."""
    if not is_pose(value):
        raise InputError("the initial pose is not a finite rigid transform: pass a 4 x 4 pose")
    return np.asarray(value, float)


def scans(clouds: Any, default_mount: np.ndarray) -> list[MountedScan]:
    """Pairs of a scan and its mount, at least one."""
    pairs = list(clouds) if isinstance(clouds, Iterable) else [clouds]
    if not pairs:
        raise InputError("there is no scan: pass at least one, with its mount")
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("the clouds are malformed: pass a list of (scan, T_base_sensor)")
    return [(_scan(scan), default_mount if T is None else mount(T, "sensor")) for scan, T in pairs]


def _scan(scan: Any) -> Scan:
    if not isinstance(scan, Scan):
        raise InputError(f"a scan is a {type(scan).__name__}: pass Scan(stamp_s, points_sensor)")
    points = array(scan.points_sensor, None, "a scan", "its points as an (N, 3) array of numbers")
    shape, offsets_s = points.shape, scan.offsets_s
    if len(shape) != 2 or shape[1] != 3 or shape[0] > MAX_SCAN_POINTS:
        raise InputError(f"a scan has shape {shape}: pass (N, 3) with N up to {MAX_SCAN_POINTS:,}")
    if offsets_s is not None:
        offsets_s = array(offsets_s, None, "a scan's offsets_s", "seconds as numbers")
        if offsets_s.shape != shape[:1]:
            raise InputError(
                "a scan's offsets_s do not match its points: pass one for each, or None"
            )
    return Scan(stamp(scan.stamp_s), points, offsets_s, str(scan.sensor))
