"""Updates of the depot's map, and the measures that they are judged by."""

from dataclasses import replace

import numpy as np
from depot_surveys import DEPOT
from scipy.spatial import cKDTree

from spf_localization.localization.config import Config
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey.scans import ScanStore
from spf_localization.survey.upkeep.changes import find_changes
from spf_localization.survey.upkeep.revisit import Revisit


def surveyed(*more, spacing_m=0.2):
    """The map of the depot's south-west, with more solids."""
    points = replace(DEPOT, solids=[*DEPOT.solids, *more]).survey(spacing_m)
    return points[(points[:, 0] < 12) & (points[:, 0] > -36) & (np.abs(points[:, 1] + 3) < 20)]


def updated(map_m, run):
    """The new map, the changes, and the scans' poses with their errors."""
    point_map = PointMap.from_points(map_m)
    with ScanStore() as store:
        revisit = Revisit(point_map, Config(), store)
        revisit.set_pose(run.T_map_base(run.stamps_s[0]))
        wheels = list(run.odometry)
        for scan in map(run.scan, range(len(run.stamps_s))):
            while wheels and wheels[0][0] < scan.stamp_s + 0.15:
                revisit.add_odometry(*wheels.pop(0))
            revisit.update(scan, run.T_base_sensor)
        counted = revisit.counted_scans()
        changes = find_changes(map_m, point_map, counted)
    errors_m = counted.T_map_base[:, :3, 3] - run.T_map_base(counted.stamps_s)[:, :3, 3]
    return np.vstack([map_m[~changes.are_gone], changes.appeared_m]), changes, errors_m


def distances_to(others_m, points_m):
    return cKDTree(others_m).query(points_m)[0]


def are_crossed(points_m, fans, within_m=0.1):
    """Which points some ray passes this closely, to end 0.5 m beyond them."""
    crossed = np.zeros(len(points_m), bool)
    for origin_m, ends_m in fans:
        ranges_m, lengths_m = (np.linalg.norm(p - origin_m, axis=1) for p in (points_m, ends_m))
        tree = cKDTree((ends_m - origin_m) / lengths_m[:, None])
        angles_rad, rays = tree.query((points_m - origin_m) / ranges_m[:, None])
        crossed |= (angles_rad * ranges_m < within_m) & (lengths_m[rays] > ranges_m + 0.5)
    return crossed
