"""The demo's run and the map that ships for it. Run this module to write that map again."""

import os
import site as site_packages
import sys
from pathlib import Path

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run

_MAP = Path("maps", "yard.pcd")
_PACKAGE_PARENT = Path(__file__).resolve().parents[2]


def demo_run(seconds: float | None = None) -> Run:
    """A walk round the yard with a 32-beam sensor and no odometry."""
    site = sites.yard()
    route = routes.handheld(site, sites.YARD_PATH_M, speed_m_s=1.6)
    T_base_sensor = pose_from_xyz_rpy([0, 0, 0.1, 0, 0, 0])
    return Run(site, route, seconds or 40, Lidar(32, 512), T_base_sensor=T_base_sensor)


def demo_map_path() -> Path:
    """The yard's map: in the checkout, or under the prefix that pip or colcon installed to."""
    prefixes: list[str | Path] = [_PACKAGE_PARENT, *_PACKAGE_PARENT.parents]
    prefixes += [sys.prefix, site_packages.getuserbase()]
    prefixes += os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    for folder in [_PACKAGE_PARENT, *(Path(p, "share", "spf_localization") for p in prefixes)]:
        if (folder / _MAP).is_file():
            return folder / _MAP
    raise InputError(f"the demo's {_MAP} is not installed: reinstall spf_localization")


if __name__ == "__main__":
    from spf_localization.io.maps.map_file import write_map
    from spf_localization.mapping.voxels import VoxelAccumulator

    voxels = VoxelAccumulator(0.2)
    voxels.add(demo_run().map_points)
    write_map(_PACKAGE_PARENT / _MAP, voxels.centroids())
