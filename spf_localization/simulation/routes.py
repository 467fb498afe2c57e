"""Trajectories of the base, as functions from times to poses."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation.site import Site

Route = Callable[[np.ndarray], np.ndarray]


def _path(waypoints_m: np.ndarray) -> CubicSpline:
    legs_m = np.linalg.norm(np.diff(waypoints_m, axis=0), axis=1)
    return CubicSpline(np.append(0, np.cumsum(legs_m)), waypoints_m, bc_type="natural")


def handheld(site: Site, waypoints_m: np.ndarray, seed: int = 0, speed_m_s: float = 1.35) -> Route:
    """A walker who bobs, sways and looks round, turning at up to about 90 degrees a second."""
    path = _path(waypoints_m)
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 10)

    def route(times_s: np.ndarray) -> np.ndarray:
        def wave(index: int, amplitude: float, hertz: float) -> np.ndarray:
            return amplitude * np.sin(2 * np.pi * hertz * times_s + phases[index])

        along_m = speed_m_s * times_s + wave(0, 0.015, 1.8)
        xy, tangent = path(along_m), path(along_m, 1)
        x, y = (xy + tangent[:, ::-1] * (-1, 1) * wave(1, 0.03, 0.9)[:, None]).T
        z = site.ground_z_m(xy) + 1.5 + wave(2, 0.025, 1.8)
        roll = wave(3, 0.04, 0.9) + wave(4, 0.08, 0.17)
        pitch = wave(5, 0.015, 1.8) + wave(6, 0.12, 0.23)
        looking = wave(7, 0.7, 0.19) + wave(8, 0.2, 0.43) + wave(9, 0.03, 0.9)
        yaw = np.arctan2(tangent[:, 1], tangent[:, 0]) + looking
        return pose_from_xyz_rpy(np.column_stack([x, y, z, roll, pitch, yaw]))

    return route


def shaken(route: Route, peak_deg_s: float = 350.0, seed: int = 0) -> Route:
    """A route whose sensor is also swung and jolted, as in a runner's hand."""
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 6)
    hertz = np.array([1.3, 1.4, 2.8, 1.9, 2.3, 1.4])
    peak_rates = np.radians(peak_deg_s) * np.array([0.4, 0.4, 0.85])
    amplitudes = np.array([0.05, 0.05, 0.04, *(peak_rates / (2 * np.pi * hertz[3:]))])

    def shaken_route(times_s: np.ndarray) -> np.ndarray:
        waves = amplitudes * np.sin(2 * np.pi * hertz * times_s[:, None] + phases)
        return route(times_s) @ pose_from_xyz_rpy(waves)

    return shaken_route


def wheeled(site: Site, waypoints_m: np.ndarray, speed_m_s: float = 1.2) -> Route:
    """A robot whose base lies on the ground and leans with it."""
    path = _path(waypoints_m)

    def route(times_s: np.ndarray) -> np.ndarray:
        xy, tangent = path(speed_m_s * times_s), path(speed_m_s * times_s, 1)
        ahead = 0.4 * tangent / np.linalg.norm(tangent, axis=1, keepdims=True)
        left = ahead[:, ::-1] * (-1, 1)
        roll = np.arctan2(site.ground_z_m(xy + left) - site.ground_z_m(xy - left), 0.8)
        pitch = np.arctan2(site.ground_z_m(xy - ahead) - site.ground_z_m(xy + ahead), 0.8)
        yaw = np.arctan2(tangent[:, 1], tangent[:, 0])
        return pose_from_xyz_rpy(np.column_stack([xy, site.ground_z_m(xy), roll, pitch, yaw]))

    return route
