import resource
import signal

import numpy as np
import pyproj
import pytest
from bag_writers import cloud, fix, static, write_ros1
from made_up_chain import rmse_m

from spf_localization.cli.main import main
from spf_localization.cli.map import build_job
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.simulation import surveys
from spf_localization.simulation.lidar import Lidar

FILES = ["site.pcd", "site_report.html", "site_trajectory.tum"]


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """Writes bags of parts of a simulated drive. Scans are numbered, and 0.5 m apart."""
    run = surveys.block(1, Lidar(16, 300, range_m=30.0), speed_m_s=5.0)
    folder = tmp_path_factory.mktemp("drive")

    def bag(name, scans, later_s=0.0, has_fixes=False, blind=()):
        entries = [static("base_link", "lidar", run.T_base_sensor, later_s + scans[0] / 10)]
        for index in scans:
            scan, at_s = run.scan(index), later_s + index / 10
            points = scan.points_sensor * (index not in blind)
            entries.append(cloud(at_s, points=points, times_s=scan.offsets_s))
            if has_fixes:
                x, y, z = run.T_map_base(scan.stamp_s)[:3, 3]
                way = np.degrees(np.arctan2(x, y)), np.hypot(x, y)
                longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(9, 48, *way)
                entries.append(fix(at_s, frame="base_link", position=(latitude, longitude, z)))
        return write_ros1(folder / name, entries)

    bag.truth = lambda scans: run.T_map_base(run.stamps_s[list(scans)])
    return bag


def built(folder):
    return read_trajectory(folder / "site_trajectory.tum")


def test_a_gap_leaves_the_sound_part_and_names_the_time(drive, spfloc, tmp_path):
    bag = drive("gap.bag", [*range(50), *range(200, 220)])
    printed = spfloc("map", "build", bag, "--output", tmp_path / "site.pcd")
    assert "broke at 4.9 to 20.0 s" in printed.err and "50 of 70 scans" in printed.err
    assert rmse_m(built(tmp_path).poses, drive.truth(range(50))) < 0.05
    assert sorted(path.name for path in tmp_path.iterdir()) == FILES
    assert "broke at 4.9 to 20.0 s" in (tmp_path / "site_report.html").read_text()


def test_a_blind_spell_is_crossed_as_a_gap_is_and_a_blind_end_is_named(drive, spfloc, tmp_path):
    bag = drive("blind.bag", range(90), blind=[*range(30, 49), *range(70, 90)])
    printed = spfloc("map", "build", bag, "--output", tmp_path / "site.pcd")
    assert "broke at 6.9 s" in printed.err and "last 2.0 s show too little" in printed.err
    assert rmse_m(built(tmp_path).poses, drive.truth([*range(30), *range(49, 70)])) < 0.05


def test_a_users_files_beside_the_map_are_not_replaced_unasked(walk, refusal, tmp_path):
    for name in ("site_georeference.yaml", "site_report.html"):
        (tmp_path / name).write_text("mine")
        assert f"{name} exists" in refusal(
            "map", "build", walk.bag, "--output", tmp_path / "site.pcd"
        )
        (tmp_path / name).unlink()


def test_two_days_are_joined_or_refused(drive, spfloc, refusal, tmp_path):
    monday, tuesday = drive("monday.bag", range(60)), drive("tuesday.bag", range(30, 80), 86_400)
    words = ("--output", tmp_path / "site.pcd")
    elsewhere = drive("elsewhere.bag", range(400, 420), 86_400)
    assert "no sure overlap of" in refusal("map", "build", monday, elsewhere, *words)
    assert not list(tmp_path.iterdir())
    assert "2 recordings" in spfloc("map", "build", tuesday, monday, *words).out
    assert rmse_m(built(tmp_path).poses, drive.truth([*range(60), *range(30, 80)])) < 0.05
    np.testing.assert_allclose(built(tmp_path).poses[0], np.eye(4), atol=1e-6)


def test_fixes_give_a_georeference_that_a_replay_finds(drive, spfloc, results, tmp_path):
    bag, site = drive("fixes.bag", range(110), has_fixes=True), tmp_path / "site.pcd"
    spfloc("map", "build", bag, "--output", site)
    x, y, z = drive.truth([109])[0, :3, 3]
    latitude, longitude, height_m = (
        open_map(site).georeference().to_wgs84(built(tmp_path).poses[-1, :3, 3])
    )
    azimuth_deg, _, way_m = pyproj.Geod(ellps="WGS84").inv(9, 48, longitude, latitude)
    found_m = way_m * np.sin(np.radians(azimuth_deg)), way_m * np.cos(np.radians(azimuth_deg))
    assert (*found_m, height_m) == pytest.approx((x, y, z), abs=0.5)
    spfloc("replay", bag, "--map", site, "--output", tmp_path / "run", "--max-scans", 5)
    assert results(tmp_path / "run")[0]["sensors"]["gnss"] == {"in use": 5}

    spfloc("map", "build", bag, "--output", site, "--overwrite", "--no-gnss", "--max-scans", 5)
    assert open_map(site).georeference() is None


@pytest.mark.parametrize("poses", [False, True])
def test_a_tilted_walk_is_levelled_by_the_ground(poses, walk, spfloc, tmp_path):
    words = ["map", "build", walk.bag, "--no-imu", "--overwrite", "--output", tmp_path / "site.pcd"]
    ups = walk.run.T_map_base(walk.run.stamps_s)[:, 2, :3]

    def tilt_deg():
        return np.degrees(np.linalg.norm(built(tmp_path).poses[:, 2, :3] - ups, axis=1)).mean()

    if poses:
        spfloc(*words)
        assert tilt_deg() > 3
        words += ["--poses", (tmp_path / "site_trajectory.tum").rename(tmp_path / "first.tum")]
    assert "levelled by the ground" in spfloc(*words, "--level").out
    assert tilt_deg() < 0.5


def test_an_interrupt_or_a_full_disk_leaves_the_files_whole(
    walk, spfloc, refusal, tmp_path, monkeypatch
):
    words = ["map", "build", walk.bag, "--output", tmp_path / "site.pcd", "--overwrite"]
    spfloc(*words, "--max-scans", 2)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        line = refusal(*words)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"scratch file in {tmp_path}" in line
    # The map and the trajectory have been written by then.
    monkeypatch.setattr(build_job, "write_map_page", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main([*map(str, words), "--max-scans", "4"]) == 130
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("name", "limit_m"), [("real/orchard", 0.12), ("surveys/nclt", 0.28)])
def test_real_surveys_are_closed_and_whole(name, limit_m, shared_data, spfloc, tmp_path):
    spfloc(
        "map",
        "build",
        shared_data / name / "run",
        "--output",
        tmp_path / "site.pcd",
        "--keep-moving",
    )
    reference, trajectory = read_trajectory(shared_data / name / "reference.tum"), built(tmp_path)
    assert rmse_m(trajectory.poses, reference.poses) < limit_m


def test_a_lift_does_not_put_two_floors_into_one(shared_data, spfloc, tmp_path):
    lift = shared_data / "field/lift"
    printed = spfloc("map", "build", lift / "run", "--output", tmp_path / "site.pcd")
    assert "a lift may have changed floors" in printed.err
    heights_m = read_trajectory(lift / "reference.tum").at(built(tmp_path).stamps_s)[0][:, 2, 3]
    assert np.ptp(heights_m) < 0.1
