"""The view forgets what a later scan sees through, and remembers what is hidden or out of sight."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spf_localization import Config, Scan
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.scoring.view import View

MOUNT = pose_from_xyz_rpy([3, -2, 1.5, 0, 0, 0])


def cap(range_m, half_width_rad):
    """Returns at one range, in a square of directions round the x axis."""
    y, z = np.tan(np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1) * half_width_rad)
    rays = np.column_stack([np.ones_like(y), y, z])
    return range_m * rays / np.linalg.norm(rays, axis=1, keepdims=True)


def remembered(first, second):
    """The share of one scan's pieces that outlast a second scan from the same spot."""
    view, counts = View(), []
    for points in (first, second):
        motion = FrontEnd(Config(scan_points=4000))._advance([(Scan(0.0, points), MOUNT)]).again()
        motion = replace(motion, step=replace(motion.step, twist_covariance=np.zeros((6, 6))))
        view = view.advanced(motion, continuous=True)[0]
        counts.append(len(view.scan_columns))
    return (view.points.shape[1] - counts[1]) / counts[0]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("second", "share"),
    [
        pytest.param(cap(20, 0.5), 0, id="seen through"),
        pytest.param(cap(3, 0.5), 1, id="hidden"),
        pytest.param(-cap(20, 0.5), 1, id="out of sight"),
        pytest.param(np.vstack([cap(20, 0.5), cap(3, 0.5)]), 1, id="partly hidden"),
        pytest.param(np.empty((0, 3)), 1, id="no returns"),
    ],
)
def test_a_piece_is_forgotten_only_if_every_ray_near_it_passes(second, share, seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    assert remembered(cap(8, 0.3) @ turn, second @ turn) == share


@pytest.mark.parametrize(("carried_m", "expected"), [(0.0, 0.0), (1.0, 0.2)])
def test_a_dropped_view_is_new_evidence_only_as_far_as_the_robot_has_moved(carried_m, expected):
    motion = FrontEnd(Config())._advance([(Scan(0.0, cap(8, 0.3)), MOUNT)]).again()
    view = View().advanced(motion, continuous=True)[0]
    assert view.advanced(motion, False, carried_m)[1] == pytest.approx(expected)
