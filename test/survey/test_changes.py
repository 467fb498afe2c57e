"""Updating the depot's map from simulated walks, judged by the site's own geometry."""

from dataclasses import replace

import numpy as np
import pytest
from depot_surveys import DEPOT, WALK, distances_m, driven, kinds_of, placed, walked
from depot_updates import are_crossed, distances_to, surveyed, updated

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.config import Config
from spf_localization.mapping.point_map import PointMap
from spf_localization.simulation import routes, sites, traffic
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import box, trunk
from spf_localization.survey.scans import ScanStore
from spf_localization.survey.upkeep.revisit import Revisit

GONE = box((-19, -6, 0), (-13, -3.6, 2.6))
GONE_POST = trunk((-16, -12, 0), 0.08, 1.3)
NEW = box((-12, -18, 0), (-6, -15.6, 2.6))
# Behind the shed.
GONE_UNSEEN = box((10.3, -19, 0), (11.8, -15, 2))


@pytest.fixture(scope="module")
def restocked():
    old = surveyed(GONE, GONE_POST, GONE_UNSEEN, spacing_m=0.13)
    run = replace(walked(6, [traffic.carrier(WALK)]), site=replace(DEPOT, added=[NEW]))
    new, changes, _ = updated(old, run)
    with ScanStore() as store:
        fans = [fans[0] for fans in placed(replace(run, movers=[]), store)]
    return old, new, changes, fans


def test_what_rays_cross_goes_and_what_stands_or_is_not_seen_stays(restocked):
    old, _, changes, fans = restocked
    on_gone, on_post, on_unseen = (
        (distances_m(old, solid) < 0.05) & (old[:, 2] > 0.2)
        for solid in (GONE, GONE_POST, GONE_UNSEEN)
    )
    crossed = are_crossed(old[on_gone], fans)
    assert crossed.sum() > 1000 and changes.are_gone[on_gone][crossed].mean() > 0.9
    assert changes.are_gone[on_post].mean() > 0.7
    assert on_unseen.sum() > 500 and not changes.are_gone[on_unseen].any()
    assert changes.are_gone[~on_gone & ~on_post].mean() < 0.002


def test_new_things_and_new_ground_are_added_but_not_the_carrier(restocked):
    _, new, changes, fans = restocked
    seen = np.vstack([fan.points_m[::5] for fan in fans])
    are_on = distances_to(new, seen) < 0.2
    for part in (distances_m(seen, NEW) < 0.1, seen[:, 0] < -36):
        assert part.sum() > 200 and are_on[part].mean() > 0.95
    appeared = changes.appeared_m[distances_m(changes.appeared_m, NEW) > 0.2]
    assert (kinds_of(appeared) == "ghost").sum() < 5
    assert (kinds_of(changes.moving_m) == "ghost").sum() > 100


def test_a_second_of_sparse_rays_removes_a_surface_that_they_cross():
    old = surveyed(GONE)
    run = driven(1.2, [], Lidar(16, 256, 30), 2.0, 1.2)
    _, changes, _ = updated(old, run)
    with ScanStore() as store:
        fans = [fans[0] for fans in placed(run, store)]
    on_gone = (distances_m(old, GONE) < 0.05) & (old[:, 2] > 0.2)
    crossed = are_crossed(old[on_gone], fans)
    assert crossed.sum() > 100 and changes.are_gone[on_gone][crossed].mean() > 0.8
    assert changes.are_gone[~on_gone].mean() < 0.002


def test_ten_updates_neither_thicken_a_wall_nor_drift():
    def west_wall(points):
        """How far the points near the shed's west wall are from it."""
        near = (np.abs(points - (-2, -16, 2)) < (0.7, 3.3, 1.3)).all(axis=1)
        return points[near, 0] + 2

    points = surveyed(spacing_m=0.25)
    points = points[(np.abs(points[:, :2] - (-5, -12)) < (15, 9)).all(axis=1)]
    before = west_wall(points)
    lidar = Lidar(32, 256, range_m=16, noise_m=0.04)
    for seed in range(10):
        points, _, errors_m = updated(points, walked(0.8, [], lidar, seed=seed, route_start_s=7))
    after = west_wall(points)
    assert len(errors_m) >= 6 and np.abs(errors_m.mean(axis=0)).max() < 0.02
    assert len(after) < 1.1 * len(before) and abs(after.mean()) < 0.005 and after.std() < 0.02


def test_a_lidar_that_sends_one_cloud_again_and_again_is_left_out():
    run = walked(2.5, [])
    second = replace(run, seed=1, T_base_sensor=pose_from_xyz_rpy([0, 0, 0.3, 0, 0, 0]))
    with ScanStore() as store:
        revisit = Revisit(PointMap.from_points(surveyed()), Config(), store)
        revisit.set_pose(run.T_map_base(run.stamps_s[0]))
        for n, stamp_s in enumerate(run.stamps_s):
            frozen = replace(second.scan(min(n, 14)), stamp_s=stamp_s)
            revisit.update_together([(run.scan(n), None), (frozen, second.T_base_sensor)])
        assert [len(fans) for fans in revisit.counted_scans()] == [2] * 15 + [1] * 10


def test_new_ground_is_added_only_as_far_as_the_pose_is_good():
    """The map ends 8 m into a bare corridor, along which the wheels then carry the pose."""
    site = sites.corridor(60)
    old = site.survey(0.2)
    route = routes.wheeled(site, np.array([(2.0, 0), (58, 0)]), speed_m_s=5.0)
    mount = pose_from_xyz_rpy([0, 0, 1, 0, 0, 0])
    run = Run(site, route, 9, Lidar(16, 128, 60, range_m=6), 0, mount, odometry_error=0.02)
    _, changes, errors_m = updated(old[old[:, 0] < 8], run)
    assert 10 < len(errors_m) < 80 and np.abs(errors_m).max() < 0.4
    assert 12 < changes.appeared_m[:, 0].max() < 48
