from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from localizer_runs import Played

from spf_localization import Config, Localizer, Scan, load_map
from spf_localization.io.recordings.playback import OdometryEvent, Playback
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.localization.lidar_odometry import LidarOdometry

QUAD, KITTI = "newer-college-quad", "kitti-drive"


def replay(data, site, map_path, reference="reference.tum", known=True, alone=False, **settings):
    recording = sorted((data / site).glob("*.bag")) or data / site / "drive"
    truth, config = read_trajectory(data / site / reference), Config(**settings)
    point_map, estimates = load_map(data / map_path), []
    localizer = Localizer(point_map, config)
    with Playback(recording, config) as playback:
        for event in playback:
            if isinstance(event, OdometryEvent):
                localizer.add_odometry(event.stamp_s, event.T_odom_base)
                continue
            if alone:
                localizer = Localizer(point_map, replace(config, use_odometry=False))
            elif known and not estimates:
                localizer.set_pose(truth.at(event.stamp_s)[0][0])
            estimates.append(localizer.update(event.decode(8400), event.T_base_sensor))
    return Played(estimates, truth.at([e.stamp_s for e in estimates])[0])


@pytest.mark.parametrize(
    ("site", "map_name", "reference", "rmse_m"),
    [
        (QUAD, "map.pcd", "reference.tum", 0.11),
        (QUAD, "new_college.bt", "reference_in_octomap.tum", 0.30),
        (KITTI, "map.pcd", "reference.tum", 0.12),
    ],
)
def test_tracking(shared_data, site, map_name, reference, rmse_m):
    played = replay(shared_data, site, f"{site}/{map_name}", reference)
    assert played.tracking.all() and played.rmse_m < rmse_m


def test_the_seed_hardly_changes_the_error_on_a_blurred_map(shared_data):
    rmse_m = [replay(shared_data, QUAD, f"{QUAD}/map.pcd", seed=seed).rmse_m for seed in range(6)]
    assert np.std(rmse_m) < 0.002


def test_a_map_made_of_skewed_sweeps_does_not_end_the_deskewing(shared_data):
    deskewed, raw = (
        replay(shared_data, QUAD, f"{QUAD}/map.pcd", max_scans=6, deskew=deskew).rmse_m
        for deskew in (True, False)
    )
    assert deskewed < 0.8 * raw


def test_odometry_alone_keeps_its_heading_through_sparse_scans_of_a_drive(shared_data):
    odometry, placed = LidarOdometry(), []
    with Playback(shared_data / KITTI / "drive") as playback:
        for event in playback:
            if not isinstance(event, OdometryEvent):
                placed += odometry.update_together([(event.decode(8400), event.T_base_sensor)])
    truth = read_trajectory(shared_data / KITTI / "reference.tum").at([p.stamp_s for p in placed])[
        0
    ]
    positions_m = (truth[0] @ np.array([p.T_odom_base for p in placed]) - truth)[:, :3, 3]
    # That is 2 % of the 825 m.
    assert np.linalg.norm(positions_m, axis=1).max() < 16.5


@pytest.mark.parametrize(
    ("first", "resumes", "heading_deg", "is_hidden"),
    [
        pytest.param(16, 30, -49.35, False, id="a gap with a turn"),
        pytest.param(91, 104, 165.92, False, id="a gap that ends at a like tree"),
        pytest.param(127, 121, 140.26, True, id="carried to a like tree"),
    ],
)
def test_a_narrow_view_of_an_orchard_does_not_slip_by_a_tree(
    shared_data, first, resumes, heading_deg, is_hidden
):
    site = shared_data / "real" / "orchard"
    with Playback(site / "run") as playback:
        scans = [event.decode(8400) for event in islice(playback, 140)]
    stamps_s = np.array([scan.stamp_s for scan in scans])
    rows = np.r_[first : first + 6, resumes : resumes + 3]
    truth = read_trajectory(site / "reference.tum").at(stamps_s[rows])[0]
    localizer, estimates = Localizer(load_map(site / "map.pcd")), []
    localizer.set_pose(truth[0])
    for row, stamp_s in zip(rows, stamps_s[first:] if is_hidden else stamps_s[rows], strict=False):
        points = scans[row].points_sensor
        turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * np.radians(heading_deg))
        is_ahead = np.abs(np.angle(turned, deg=True)) < 35
        estimates.append(localizer.update(Scan(stamp_s, points[is_ahead])))
    played = Played(estimates, truth)
    assert played.tracking[0] and not played.wrong.any()


def test_a_given_pose_in_the_opposite_corner_of_the_quad_is_not_believed(shared_data):
    names = (f"{QUAD}/new_college.bt", "reference_in_octomap.tum")
    start = {"initial_pose_x": 23.5, "initial_pose_y": 2.6, "initial_pose_yaw": 1.5}
    settings = {"set_initial_pose": True, "start_s": 50, **start}
    played = replay(shared_data, QUAD, *names, known=False, **settings)
    assert not played.wrong.any() and played.error_m[-5:].max() < 0.4
    assert played.tracking[-5:].all()


def test_a_poor_fit_after_a_gap_is_not_tracked_while_it_is_verified(shared_data):
    folder, estimates = shared_data / QUAD, []
    truth = read_trajectory(folder / "reference.tum")
    localizer = Localizer(load_map(folder / "map.pcd"))
    with Playback(sorted(folder.glob("*.bag"))) as playback:
        for event in playback:
            if len(estimates) == 12:
                localizer.search_slice_s = 0
            if not isinstance(event, OdometryEvent):
                if not estimates:
                    localizer.set_pose(truth.at(event.stamp_s)[0][0])
                estimates.append(localizer.update(event.decode(8400), event.T_base_sensor))
            elif len(estimates) < 12:
                localizer.add_odometry(event.stamp_s, event.T_odom_base)
    played = Played(estimates, truth.at([e.stamp_s for e in estimates])[0])
    assert played.tracking[:12].all() and played.error_m[played.tracking].max() < 0.4


def test_a_car_with_no_odometry_and_no_pose(shared_data):
    settings = {"known": False, "use_odometry": False, "max_scans": 60}
    played = replay(shared_data, KITTI, f"{KITTI}/map.pcd", **settings)
    assert played.tracking[9:].all() and played.error_m[played.tracking].max() < 0.3


def test_single_scans_are_found_in_the_old_octomap(shared_data):
    names = (f"{QUAD}/new_college.bt", "reference_in_octomap.tum")
    played = replay(shared_data, QUAD, *names, alone=True)
    assert ((played.error_m < 1) & (played.error_deg < 5)).all() and not played.wrong.any()


@pytest.mark.parametrize(
    ("site", "map_path"),
    [
        (QUAD, f"{KITTI}/map.pcd"),
        (KITTI, f"{QUAD}/new_college.bt"),
        (KITTI, "formats/fr_campus.bt"),
    ],
)
def test_the_wrong_map_is_never_tracked(shared_data, site, map_path):
    assert not replay(shared_data, site, map_path, known=False, max_scans=15).tracking.any()
