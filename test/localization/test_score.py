"""The classes of points and the score, on a wall and a hedge whose answers are plain."""

from functools import cache

import numpy as np
import pytest

from spf_localization import PointMap
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.scoring import point_classes as classes
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.search.given_pose import GivenPose
from spf_localization.mapping.rays import cast


@cache
def wall_and_hedge():
    """A wall at x = 3 m, and foliage that fills x = -8 to -3 m."""
    wall = np.mgrid[3:4, -3:3:0.05, -3:3:0.05].reshape(3, -1).T
    hedge = np.random.default_rng(0).uniform((-8, -3, -3), (-3, 3, 3), (100_000, 3))
    return PointMap.from_points(np.vstack([wall, hedge]), up="+z")


@pytest.mark.parametrize(
    ("x_m", "as_evidence", "expected"),
    [
        (3.0, True, classes.ON),
        (2.4, True, classes.CLUTTER),
        (3.35, True, classes.THROUGH),
        (3.8, True, classes.THROUGH),
        (3.8, False, classes.THROUGH),
        (-3.3, True, classes.ON),
        (-7.9, True, classes.THROUGH),
    ],
)
def test_only_what_is_in_front_is_clutter_and_rays_end_near_a_hedges_face(
    x_m, as_evidence, expected
):
    point_map = wall_and_hedge()
    points = np.zeros((4, 100), np.float32)
    points[0], points[1:3] = x_m, np.random.default_rng(1).uniform(-0.5, 0.5, (2, 100))
    pose = pose_from_xyz_rpy([*-point_map.origin_m, 0, 0, 0])
    counts = classes.count_classes(point_map, pose, points, 0 * points[:3], as_evidence)
    assert counts[expected] > 75


def test_a_wall_at_the_sensors_back_does_not_block_its_rays():
    point_map = wall_and_hedge()
    origins = np.float32([[2.95], [0], [0]]) - point_map.origin_m.astype(np.float32)[:, None]
    ends = origins - np.float32([[0.5], [0], [0]])
    assert not cast(point_map, origins, ends, 0.2).are_blocked.any()


@pytest.mark.parametrize(("off_m", "expected"), [(0.0, 0.0), (0.03, 0.6), (-0.1, 2.0)])
def test_the_residual_is_the_distance_from_a_thin_wall_in_units_of_five_centimetres(
    off_m, expected
):
    point_map = wall_and_hedge()
    points = np.zeros((4, 2000), np.float32)
    points[0], points[1:3] = 3 + off_m, np.random.default_rng(1).uniform(-2, 2, (2, 2000))
    pose = pose_from_xyz_rpy([*-point_map.origin_m, 0, 0, 0])
    counts = classes.count_classes(point_map, pose, points, 0 * points[:3])
    assert counts[classes.RESIDUAL] == pytest.approx(expected, abs=0.02)


def test_of_places_with_the_same_classes_the_tighter_wins_unless_the_map_is_too_bent_to_tell():
    def lead(*residuals):
        counts = np.zeros((2, classes.COLUMNS))
        counts[:, classes.ON], counts[:, classes.RESIDUAL] = 300, residuals
        return -np.diff(MODEL.scores(counts))[0]

    assert lead(0.4, 0.7) > np.log(99) and lead(1.0, 1.3) == 0


@pytest.mark.parametrize("pieces", [500, 1000, 1500])
def test_a_hundred_rays_through_a_wall_cost_more_than_a_dozen_new_pieces(pieces):
    counts = np.zeros((2, classes.COLUMNS), int)
    counts[0, [classes.ON, classes.THROUGH]] = pieces - 100, 100
    counts[1, [classes.ON, classes.SHORT]] = pieces - 12, 12
    through, new = MODEL.scores(counts)
    assert new > through


def test_a_given_poses_prior_turns_with_the_maps_up_axis():
    values = np.random.default_rng(0).normal(0, [2, 2, 5, 0.02, 0.02, 0.5], (20, 6))
    poses, scores = pose_from_xyz_rpy(values), np.zeros(20)
    y_up = pose_from_xyz_rpy([0, 0, 0, -np.pi / 2, 0, 0])
    # As from RViz: no variance for the height, the roll or the pitch.
    level = GivenPose.of(np.eye(4), np.diag([4.0, 4, 0, 0, 0, 0.1]), np.array([0.0, 0, 1]))
    turned = GivenPose.of(y_up, np.diag([4.0, 0, 4, 0, 0.1, 0]), np.array([0.0, 1, 0]))
    assert turned.radius_m == pytest.approx(level.radius_m)
    assert turned.log_priors(y_up @ poses, scores) == pytest.approx(level.log_priors(poses, scores))
