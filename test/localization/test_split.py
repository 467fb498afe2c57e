"""The update from a wide prediction, against the true pose and the symmetry of a site."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from localizer_runs import drive, yard_map

from spf_localization import Config, PointMap
from spf_localization.geometry import local, pose_from_xyz_rpy
from spf_localization.localization import se3
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.thinning import ThinnedScan
from spf_localization.localization.registration.degeneracy import Degeneracy
from spf_localization.localization.update import descent
from spf_localization.localization.update import split as module
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.descent import descend
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.split import split
from spf_localization.localization.update.track import Track
from spf_localization.simulation import scenarios, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import box

MAST = pose_from_xyz_rpy([0, 0, 1.5, 0, 0, 0])


def standing(run, point_map):
    """The motion of a scan taken at rest, the map, and the true pose in the map's local frame."""
    run = replace(run, route=lambda times_s, route=run.route: route(0 * times_s))
    motion = FrontEnd(Config())._advance([(run.scan(0), run.T_base_sensor)]).again()
    motion = replace(motion, step=replace(motion.step, twist_covariance=np.zeros((6, 6))))
    truth = run.T_map_base(run.stamps_s[0])
    truth[:3, 3] -= point_map.origin_m
    return motion, point_map, truth


@cache
def yard():
    return standing(drive(1), yard_map())


@cache
def colonnade():
    """Pillars every 4 m along a wall, of which the sensor sees no end."""
    site = sites.terrain((-40, -8), (40, 8))
    site.solids += [box((-40, 5, -1), (40, 5.4, 4))]
    site.solids += [box((x - 0.6, -4, -1), (x + 0.6, -2, 4)) for x in range(-36, 40, 4)]
    at_origin = lambda times_s: np.tile(np.eye(4), (len(times_s), 1, 1))  # noqa: E731
    run = Run(site, at_origin, 1, Lidar(32, 512, range_m=15), T_base_sensor=MAST)
    return standing(run, PointMap.from_points(site.survey(0.15)))


def track_near(T_local_base, stds, seed=0):
    rng = np.random.default_rng(seed)
    return Track(ParticleCloud.drawn(T_local_base, np.diag(stds) ** 2, 50, rng), rng)


def found_in_the_yard(std_m, std_rad, **settings):
    """How many of 30 updates, from predictions drawn with this spread, end at the true pose."""
    (motion, point_map, truth), stds = yard(), np.repeat([std_m, std_rad], 3)
    surfaces, found = MapSurfaces(point_map, Config(**settings)), 0
    for seed in range(30):
        predicted = se3.moved(truth, np.random.default_rng([seed, 1]).normal(0, stds))
        result = split(track_near(predicted, stds, seed), surfaces, motion, 7.0)
        found += np.abs(local(truth, result.tracks[0].T_local_base)).max() < 0.1
    return found


def test_particles_find_the_pose_from_predictions_that_one_icp_does_not():
    assert found_in_the_yard(2.0, 0.2) >= 29
    assert found_in_the_yard(2.0, 0.2, own_pairs=False) <= 20


def test_reprojected_particles_find_the_pose_where_the_first_descent_missed_it():
    assert found_in_the_yard(5.0, 0.5) >= found_in_the_yard(5.0, 0.5, reprojection=False) + 3


def test_the_descent_assumes_no_more_noise_than_the_prediction_has_spread(monkeypatch):
    (motion, point_map, truth), noises_m, descended = yard(), [], descent.descended
    monkeypatch.setattr(
        descent, "descended", lambda *a: noises_m.extend(a[3].noises_m) or descended(*a)
    )
    cloud = track_near(truth, [0.6] + [1e-4] * 5).cloud
    descend(MapSurfaces(point_map, Config()), cloud, motion.step.points, 100)
    assert 0.4 < max(noises_m) <= 0.6 and min(noises_m) < 0.2


def test_a_basin_lies_at_the_mean_of_the_ends_that_met_its_best_one():
    motion, point_map, truth = yard()
    ends = np.outer([0.06, -0.04, -0.02, 0.5, 3.0], np.eye(6)[0])
    cloud = track_near(truth, np.ones(6)).cloud
    basins = module._weighed(MapSurfaces(point_map, Config()), motion, cloud, ends)
    assert basins.steps == pytest.approx(np.outer([0, 3.0], np.eye(6)[0]))


def test_a_narrow_prediction_shares_its_correspondences(monkeypatch):
    monkeypatch.setattr(module, "descend", None)
    assert found_in_the_yard(0.1, 0.005) == 30


@pytest.mark.parametrize(("rough_share", "expected"), [(0.0, False), (0.8, True)])
def test_in_foliage_a_prediction_of_four_decimetres_is_wide(rough_share, expected):
    cloud = track_near(np.eye(4), [0.4] + [1e-4] * 5).cloud
    assert descent.is_wide(cloud, yard()[0].step.points, rough_share) == expected


def test_look_alikes_within_the_prediction_each_get_a_track_and_their_share():
    motion, point_map, truth = colonnade()
    halfway = se3.moved(truth, np.eye(6)[0] * 2)
    track = track_near(halfway, [2.0, 0.1, 0.1, 0.01, 0.01, 0.01])
    result = split(track, MapSurfaces(point_map, Config()), motion, 7.0)
    along_m = [local(truth, track.T_local_base)[0] for track in result.tracks]
    assert sorted(along_m[:2]) == pytest.approx([0, 4], abs=0.05)
    assert np.exp(result.log_shares[:2]) == pytest.approx([0.5, 0.5], abs=0.1)
    assert 0.3 < result.scattered < 0.8


def test_a_prediction_too_wide_for_the_particles_says_that_they_may_have_missed():
    motion, point_map, truth = yard()

    def results(std_m, std_rad):
        tracks = (track_near(truth, np.repeat([std_m, std_rad], 3), seed) for seed in range(5))
        return [split(track, MapSurfaces(point_map, Config()), motion, 7.0) for track in tracks]

    assert all(result.missed < 1e-4 for result in results(0.7, 0.05))
    # A track that leaves the map stays as wide as its prediction, and so misses nothing.
    placed = [result for result in results(15, 1.5) if result.tracks[0].position_std_m < 1]
    assert len(placed) >= 3 and all(result.missed > 0.1 for result in placed)


@pytest.mark.parametrize(
    ("repulsion", "start_s", "least_m", "most_m"),
    # After 31 s both ends are out of range. At the start, the near one draws the particles too.
    [(True, 31, 2.7, 3.3), (False, 31, 0, 1.2), (False, 0, 0, 0.5)],
)
def test_while_they_repel_particles_keep_the_priors_spread_along_a_bare_corridor(
    repulsion, start_s, least_m, most_m, monkeypatch
):
    monkeypatch.setattr(descent, "_SINKING_M", 0.0)
    run = scenarios.corridor(seconds=1, length_m=100)
    run = replace(run, route=lambda times_s, route=run.route: route(times_s + start_s))
    motion, point_map, truth = standing(run, PointMap.from_points(run.map_points))
    cloud = track_near(truth, [3.0, 0.1, 0.1, 0.01, 0.01, 0.01]).cloud
    surfaces = MapSurfaces(point_map, Config(repulsion=repulsion))
    ends = descend(surfaces, cloud, motion.step.points, 100).unaided
    assert least_m < ends[:, 0].std() < most_m and np.abs(ends[:, 1:3]).max() < 0.2


def test_along_an_open_direction_a_given_pose_is_conditioned_on_what_the_scan_fixes():
    """On a ring of 6 m radius a position known to 0.6 m fixes the heading better than its prior."""
    direction = np.array([[1.0, 0, 0, 0, 0, 1 / 6]]).T
    stds = np.array([0.6, 0.6, 0.5, 0.05, 0.05, 0.26])
    track = track_near(np.eye(4), [1e-4] * 6)
    track = replace(track, degeneracy=Degeneracy(direction, 6 * np.eye(6)[:, 5:]))
    given = track.T_local_base @ pose_from_xyz_rpy([0.3, 0.2, 0, 0, 0, -0.1])
    along_m = np.linspace(-4, 4, 801)
    errors = along_m[:, None] * direction.T - se3.between(track.T_local_base, given)
    density = np.exp(-0.5 * ((errors / stds) ** 2).sum(axis=1))
    mean_m = np.average(along_m, weights=density)
    placed = track.with_prior(given, np.diag(stds**2))
    assert se3.between(track.T_local_base, placed.T_local_base)[0] == pytest.approx(
        mean_m, abs=1e-3
    )
    variance = np.average((along_m - mean_m) ** 2, weights=density)
    assert placed.cloud.covariance[0, 0] == pytest.approx(variance, rel=0.01)


def test_a_changed_site_is_no_slip():
    motion, point_map, truth = yard()
    surfaces = MapSurfaces(point_map, Config())
    (held,) = split(track_near(truth, [0.01] * 3 + [0.001] * 3), surfaces, motion, 7.0).tracks
    points = motion.step.points.copy()
    points[:2, points[0] > 3] *= 0.9
    changed = replace(motion, step=replace(motion.step, points=points))
    (found,) = split(held, surfaces, changed, 7.0).tracks
    assert found.overlap.miss_rate > 2 * held.overlap.miss_rate and found.followed_odometry
    assert np.abs(local(truth, found.T_local_base)).max() < 0.03


@pytest.mark.parametrize("in_a_cabin", [False, True])
def test_after_a_slip_particles_nearby_find_the_pose_unless_the_walls_may_be_a_cabins(
    in_a_cabin, monkeypatch
):
    monkeypatch.setattr(ThinnedScan, "is_enclosed", in_a_cabin)
    motion, point_map, truth = yard()
    surfaces = MapSurfaces(point_map, Config())
    (held,) = split(track_near(truth, [0.01] * 3 + [0.001] * 3), surfaces, motion, 7.0).tracks
    slipped = se3.moved(truth, np.array([0.9, -0.7, 0, 0, 0, 0.15]))
    held = replace(held, cloud=replace(held.cloud, T_local_base=slipped))
    found = split(held, surfaces, motion, 7.0).tracks[0]
    is_found = np.abs(local(truth, found.T_local_base)).max() < 0.05 and not found.followed_odometry
    assert is_found != in_a_cabin
