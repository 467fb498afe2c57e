"""A survey among things that move: the sensor's carrier, a van and passers-by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.localization.types import Scan
from spf_localization.simulation import sites
from spf_localization.simulation.lidar import SWEEP_S
from spf_localization.simulation.routes import Route
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import Site, Solid, box, trunk

# Where something is, so many seconds into the run.
Mover = Callable[[float], Solid]

# The walk round the depot passes 0.6 m from the shed's wall, and crosses the van's round.
DEPOT_PATH_M = np.array(
    [(-22, -10), (-12, -11), (-2, -11.4), (4, -11.4), (10, -11.4), (19, -8), (22, 2), (14, 10),
     (2, 8), (-8, 1), (-18, 3), (-24, -3), (-22, -10), (-12, -11)]
)  # fmt: skip
THIN_KINDS = ("poles", "railing", "fence")


@dataclass(frozen=True, eq=False)
class BusyRun(Run):
    """A run whose movers stand somewhere else in each scan."""

    movers: Sequence[Mover] = ()

    def scan(self, index: int) -> Scan:
        """One sweep, with the movers where they are in its middle."""
        added = self.site.added + [mover((index + 0.5) * SWEEP_S) for mover in self.movers]
        return Run.scan(replace(self, site=replace(self.site, added=added)), index)


def carrier(route: Route, distance_m: float = 0.7, bearing_deg: float = 180.0) -> Mover:
    """A person who keeps about this far from the base, at a bearing from the way that it goes."""

    def mover(time_s: float) -> Solid:
        before, here, after = route(time_s + np.array([-0.55, 0.0, 0.55]))[:, :2, 3]
        angle = np.arctan2(*(after - before)[::-1]) + np.radians(bearing_deg)
        away_m = 0.2 + distance_m * (1 + 0.15 * np.sin(time_s))
        x, y = here + away_m * np.array([np.cos(angle), np.sin(angle)])
        return trunk((x, y, 0.0), 0.22, 1.85)

    return mover


def van(speed_m_s: float = 4.0, parked_s: tuple[float, float] = (0.0, 0.0)) -> Mover:
    """A van on an oval round the depot's middle, which stands still between two times."""

    def mover(time_s: float) -> Solid:
        driven_s = time_s - np.clip(time_s - parked_s[0], 0, parked_s[1] - parked_s[0])
        angle = speed_m_s * driven_s / 10
        x, y = 13 * np.cos(angle), 5.5 * np.sin(angle) - 1
        yaw = np.arctan2(5.5 * np.cos(angle), -13 * np.sin(angle))
        return box((x - 2.5, y - 1, 0.25), (x + 2.5, y + 1, 2.3), yaw)

    return mover


def passer_by(start_m: tuple[float, float], velocity_m_s: tuple[float, float]) -> Mover:
    """A person who walks in a straight line."""

    def mover(time_s: float) -> Solid:
        x, y = np.add(start_m, np.multiply(velocity_m_s, time_s))
        return trunk((x, y, 0.0), 0.22, 1.75)

    return mover


def thin_things() -> dict[str, list[Solid]]:
    """The depot's poles of 6 to 16 cm, its railing of 4 cm bars and its fence of 3 cm pickets."""
    spots_m = [(-16, -8), (-7, -9.5), (17, -5), (20, 8), (6, 12), (-13, 6), (-27, 4), (0, -1)]
    poles = [trunk((x, y, 0), 0.03 + 0.025 * (n % 3), 4) for n, (x, y) in enumerate(spots_m)]
    railing = [box((-20, -13.52, z), (-5, -13.48, z + 0.04)) for z in (0.55, 1.05)]
    railing += [trunk((x, -13.5, 0), 0.02, 1.05) for x in np.arange(-20, -4.9, 1.5)]
    fence = [box((25, y, 0), (25.03, y + 0.03, 1.8)) for y in np.arange(-6, 6, 0.15)]
    return dict(zip(THIN_KINDS, (poles, railing, fence), strict=True))


def depot() -> Site:
    """Flat ground with three buildings, trees and `thin_things`. Half the horizon is open."""
    site = sites.terrain((-45, -35), (45, 35))
    site.solids += [
        box((-2, -20, -1), (10, -12, 4)),
        box((-22, 14, -1), (0, 24, 8)),
        box((32, -12, -1), (40, 10, 6)),
        box((-33, -12, -1), (-30, -6, 2.6), 0.3),
    ]
    trees_m = np.array([(-28, 10), (10, 17), (22, 15), (22, -16), (-14, -20), (-26, -17)], float)
    sites.add_trees(site, trees_m, np.random.default_rng(2), size=0.8)
    for solids in thin_things().values():
        site.solids += solids
    return site
