"""GNSS as a prior, on simulated scans and fixes."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from localizer_runs import Played, drive, play, yard_map

from spf_localization import Config, InputError, Localizer, PointMap, Scan
from spf_localization.geometry import pose_from_xyz_rpy, transform_points
from spf_localization.localization.belief import gnss
from spf_localization.localization.search import job
from spf_localization.localization.search.candidates import stands_near
from spf_localization.mapping.georeference import Georeference
from spf_localization.simulation import city
from spf_localization.simulation.gnss import Receiver
from spf_localization.simulation.lidar import Lidar

SITE = {
    "map_crs": "EPSG:32632",
    "map_in_crs_x": 451_200.0,
    "map_in_crs_y": 5_412_300.0,
    "map_in_crs_z": 310.0,
    "map_in_crs_yaw": 0.6,
}
PITCH_M = 60.0
AT_TWIN_M = (0.0, PITCH_M, 0.0)


def short_drive(seconds, **changes):
    return drive(seconds, lidar=Lidar(16, 256, vertical_fov_deg=30), **changes)


def fixes_of(run, **receiver):
    return Receiver(**receiver).fixes(run, Config(**SITE).georeference())


@cache
def yards(count=2):
    """Copies of the yard in a row along y. The robot is in the first."""
    points = short_drive(1).map_points
    return PointMap.from_points([points + k * np.array(AT_TWIN_M) for k in range(count)])


@cache
def moved_yards(*T_new_old):
    points = np.vstack([short_drive(1).map_points + k * np.array(AT_TWIN_M) for k in range(2)])
    return PointMap.from_points(transform_points(np.reshape(T_new_old, (4, 4)), points))


def statuses(played):
    return np.array([estimate.sensors["gnss"].partition(":")[0] for estimate in played.estimates])


def notices(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("count", [2, 12])
def test_the_first_fix_settles_twins(count, caplog):
    # It comes while the searches pause, and of twelve twins not all are hypotheses.
    run = short_drive(1.2)
    played = play(run, yards(count), None, fixes=fixes_of(run)[4:5], **SITE)
    assert not played.tracking[:8].any() and played.tracking[8:].all()
    assert played.error_m[8:].max() < 0.05 and not notices(caplog)
    assert list(statuses(played)) == ["absent"] * 8 + ["in use"] * 4


def test_use_gnss_false_leaves_twins_open():
    run = short_drive(0.3)
    played = play(run, yards(), None, fixes=fixes_of(run), use_gnss=False, **SITE)
    assert not played.tracking.any() and set(statuses(played)) == {"absent"}


def test_a_fix_that_is_too_rough_settles_nothing():
    run = short_drive(0.3)
    assert not play(run, yards(), None, fixes=fixes_of(run, std_m=50), **SITE).tracking.any()


def test_the_antenna_counts():
    # On a boom that reaches into the twin, so the fix is there too.
    run = short_drive(0.3)
    T_map_base = run.T_map_base(run.stamps_s[0])
    boom = pose_from_xyz_rpy([*(AT_TWIN_M @ T_map_base[:3, :3]), 0, 0, 0])
    played = play(run, yards(), None, fixes=fixes_of(run, T_base_antenna=boom), **SITE)
    assert played.tracking.all() and not played.wrong.any()


@pytest.mark.parametrize(("start", "from_s"), [(None, 0.5), ("known", 0.0)])
def test_seconds_of_multipath_do_not_overturn_a_tracked_place(start, from_s, caplog):
    run = short_drive(10)
    fixes = fixes_of(run, rate_hz=10, std_m=1, multipath=(from_s, 6.5, AT_TWIN_M))
    played = play(run, yards(), start, fixes=fixes, **SITE)
    assert played.tracking.all() and played.error_m.max() < 0.05
    assert set(statuses(played)[10:65]) == {"set aside"} and statuses(played)[-1] == "in use"
    assert len(notices(caplog)) == 1


def test_a_twin_that_the_first_fixes_chose_wrongly_is_given_up(monkeypatch):
    # The same course of events, ten times as fast.
    monkeypatch.setattr(gnss, "_CORRELATION_S", gnss._CORRELATION_S / 10)
    run = short_drive(8)
    fixes = fixes_of(run, multipath=(0, 0.5, AT_TWIN_M))
    played = play(run, yards(), None, fixes=fixes, **SITE)
    assert played.wrong[0] and not played.wrong[25:].any() and played.tracking[-10:].all()


def test_rough_fixes_do_not_wear_down_what_a_sharp_one_settled(monkeypatch):
    monkeypatch.setattr(gnss, "_CORRELATION_S", gnss._CORRELATION_S / 30)
    run = short_drive(3)
    fixes = fixes_of(run)[:1] + fixes_of(run, std_m=50)[1:]
    played = play(run, yards(), None, fixes=fixes, **SITE)
    assert played.tracking.all() and not played.wrong.any()


def test_a_receiver_that_goes_astray_is_judged_by_its_own_claim():
    run = short_drive(3)
    played = play(run, fixes=fixes_of(run, std_m=1, multipath=(1, 9, (13, 0, 0))), **SITE)
    assert played.tracking.all() and list(statuses(played)[[9, -1]]) == ["in use", "set aside"]


def test_a_lone_outlier_at_a_kidnap_chooses_no_twin():
    run = short_drive(2, kidnap_s=(1.0, 25.0))
    fixes = fixes_of(run, rate_hz=10, multipath=(0.95, 1.05, AT_TWIN_M))
    played = play(run, yards(), None, fixes=fixes, **SITE)
    assert not played.wrong[11:].any() and played.tracking[-5:].all()


def test_twins_are_settled_by_a_fix_that_is_three_deviations_off():
    run = short_drive(0.3)
    fixes = fixes_of(run, std_m=0.02, multipath=(0, 9, (3.5, 0, 0)))
    played = play(run, yards(), None, fixes=fixes, **SITE)
    assert played.tracking.all() and not played.wrong.any()


def test_fixes_that_lie_at_no_twin_get_a_notice(caplog):
    run = short_drive(0.3)
    fixes = fixes_of(run, std_m=0.02, multipath=(0, 9, (0, -500, 0)))
    assert not play(run, yards(), None, fixes=fixes, **SITE).tracking.any()
    assert "-500.0 m along its y" in caplog.text


def test_fixes_on_another_clock_get_a_notice(caplog):
    run, localizer = short_drive(0.6), Localizer(yard_map(), Config(**SITE))
    statuses = []
    for index, fix in enumerate(fixes_of(run, rate_hz=10)):
        localizer.add_gnss(fix.stamp_s - 3 * (index < 5), *fix[1:])
        statuses.append(localizer.update(run.scan(index), run.T_base_sensor).sensors["gnss"])
    assert "stamped seconds before" in statuses[4] and statuses[5] == "in use"
    assert len(notices(caplog)) == 1


def test_fixes_never_move_a_pose():
    run = short_drive(2)
    # Centimetres are claimed, and the error is too small for the receiver to be set aside.
    fixes = fixes_of(run, std_m=0.02, multipath=(0, 9, (2.0, 0, 0)))
    played, without = play(run, fixes=fixes, **SITE), play(run)
    assert set(statuses(played)) == {"in use"}
    for one, other in zip(played.estimates, without.estimates, strict=True):
        assert np.array_equal(one.T_map_base, other.T_map_base)
        assert np.array_equal(one.covariance, other.covariance)


@pytest.mark.parametrize("start", [None, "known"])
@pytest.mark.parametrize("east_m", [-18.0, 250_000.0])
def test_a_wrong_georeference_gets_a_notice_with_the_offset(start, east_m, caplog):
    run = short_drive(1)
    wrong = SITE | {"map_in_crs_x": SITE["map_in_crs_x"] + east_m}
    played = play(run, None, start, fixes=fixes_of(run, std_m=0.05), **wrong)
    assert played.tracking.all() and not played.wrong.any()
    assert played.estimates[-1].sensors["gnss"] == "set aside: its fixes disagree with the map"
    (notice,) = notices(caplog)
    figures_m = [float(text.replace(",", "")) for text in re.findall(r"([-+\d,.]+) m ", notice)]
    expected_m = [abs(east_m), -east_m * np.cos(0.6), east_m * np.sin(0.6)]
    assert figures_m == pytest.approx(expected_m, abs=0.3) and "map_in_crs" in notice


def test_a_wrong_height_gets_a_notice_and_still_settles_twins(caplog):
    run = short_drive(1.5)
    on_geoid = SITE | {"map_in_crs_z": SITE["map_in_crs_z"] - 47}
    played = play(run, yards(), None, fixes=fixes_of(run, std_m=0.01), **on_geoid)
    assert played.tracking.all() and not played.wrong.any()
    (notice,) = notices(caplog)
    assert "altitudes are +47.0 m" in notice


@pytest.mark.parametrize("heights", ["known", "no altitude", "wrong", "on a geoid"])
@pytest.mark.parametrize("rpy", [(0.25, -0.3, 1.0), (-np.pi / 2, 0, 0)], ids=["tilted", "y up"])
def test_fixes_settle_twins_on_a_map_that_is_not_level(rpy, heights, caplog, monkeypatch):
    run, T_tilted_map = short_drive(0.8), pose_from_xyz_rpy([30, -200, 90, *rpy])
    truth = T_tilted_map @ run.T_map_base(run.stamps_s)
    T_crs_map = pose_from_xyz_rpy([451_200, 5_412_300, 310, 0, 0, 0.6])
    georeference = Georeference.from_pose(
        "EPSG:32632", T_crs_map, is_ellipsoidal=heights != "on a geoid"
    ).moved(T_tilted_map)
    error_m = {"known": 0, "no altitude": np.nan, "wrong": 47, "on a geoid": 47}[heights]
    fixes = [f._replace(altitude_m=f.altitude_m + error_m) for f in fixes_of(run, std_m=0.01)]
    regions = []
    monkeypatch.setattr(
        job, "stands_near", lambda *given: regions.append(stands_near(*given)) or regions[-1]
    )
    point_map = replace(moved_yards(*T_tilted_map.flat), georeference=georeference)
    played = Played(play(run, point_map, None, fixes=fixes).estimates, truth)
    assert played.tracking[-1] and not played.wrong.any() and set(statuses(played)) == {"in use"}
    assert ["altitudes are +47.0 m" in n for n in notices(caplog)] == [True] * (heights == "wrong")
    # Seen from straight above, the search is a disc round the robot.
    stands_m = (regions[0][:, :3] + point_map.origin_m - truth[0, :3, 3]) @ T_tilted_map[:3, :2]
    assert 7.5 < np.linalg.norm(stands_m, axis=1).max() < 8.5


def test_without_a_georeference_fixes_are_ignored_with_one_notice(caplog):
    run = short_drive(0.6)
    played = play(run, yards(), None, fixes=fixes_of(run))
    assert played.estimates[-1].sensors["gnss"] == "set aside: the map has no georeference"
    assert not played.tracking.any()
    (notice,) = notices(caplog)
    assert "no georeference" in notice and "map_crs" in notice


def test_a_fix_from_before_a_kidnap_says_nothing_after_it():
    run = short_drive(2, kidnap_s=(1.0, 25.0))
    played = play(run, yards(), None, fixes=fixes_of(run, std_m=7)[:5], **SITE)
    assert played.tracking[:10].all() and not played.tracking[11:].any()
    assert played.estimates[-1].hypotheses[0].probability < 0.7


def test_a_receiver_that_falls_silent_is_absent_and_the_place_is_kept(caplog):
    run = short_drive(5.5)
    played = play(run, yards(), None, fixes=fixes_of(run)[:1], **SITE)
    assert played.tracking.all() and not played.wrong.any() and not notices(caplog)
    assert (statuses(played)[40], statuses(played)[-1]) == ("in use", "absent")


@pytest.fixture(scope="module")
def streets():
    point_map = PointMap.from_points(city.survey(2))
    assert point_map.index
    return replace(city.drive(2, seed=1, seconds=0.3), lidar=Lidar(32, 512)), point_map


@pytest.fixture
def searched_stands(monkeypatch):
    """For each stamp, the numbers of stands that were searched."""
    counts, find = [], job.find_candidates

    def noted(point_map, view, stands, *rest):
        counts[-1].append(len(stands))
        return find(point_map, view, stands, *rest)

    def next_scan(index, scan):
        counts.append([])
        return scan

    monkeypatch.setattr(job, "find_candidates", noted)
    return counts, next_scan


def test_a_large_map_is_searched_round_the_fix_first_and_then_verified(streets, searched_stands):
    (run, point_map), (counts, next_scan) = streets, searched_stands
    played = play(run, point_map, None, spoil=next_scan, fixes=fixes_of(run), **SITE)
    assert played.tracking.all() and played.error_m.max() < 0.1
    assert sum(counts[0]) < len(point_map.stands) / 10 and counts[1:] == [
        [len(point_map.stands)],
        [],
    ]


def test_a_fix_in_another_street_does_not_keep_the_robot_from_being_found(streets):
    run, point_map = streets
    shift_m = np.array([100, 30, 0]) - run.T_map_base(run.stamps_s[0])[:3, 3]
    played = play(run, point_map, None, fixes=fixes_of(run, multipath=(0, 9, shift_m)), **SITE)
    assert played.tracking.all() and not played.wrong.any()
    assert set(statuses(played)) == {"set aside"}


def test_the_verifying_search_overrules_a_fix_at_a_poor_look_alike():
    run = short_drive(0.4, T_map_site=pose_from_xyz_rpy([0, -400, 0, 0, 0, 0]))
    offsets_m = run.map_points - run.T_map_base(run.stamps_s[0])[:3, 3]
    is_gone = (np.linalg.norm(offsets_m[:, :2] - (8, 5), axis=1) < 12) & (offsets_m[:, 2] > 0.5)
    look_alike = run.map_points[~is_gone] + (0, 200, 0)
    # The streets only make the map a large one.
    point_map = PointMap.from_points([*city.survey(2), run.map_points, look_alike])
    fixes = fixes_of(run, multipath=(0, 9, (0, 200, 0)))
    played = play(run, point_map, None, fixes=fixes, **SITE)
    assert played.tracking.all() and played.wrong.tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    "change",
    [
        {"altitude_m": None, "covariance_enu": None, "T_base_antenna": None},
        {"altitude_m": np.nan, "covariance_enu": np.zeros((3, 3))},
        {"altitude_m": np.inf, "covariance_enu": -np.eye(3)},
        {"covariance_enu": np.full((3, 3), np.nan)},
        {"covariance_enu": np.array([[4, 1e9, 0], [1e9, 4, 0], [0, 0, np.inf]])},
    ],
)
def test_what_a_receiver_does_not_know_is_not_needed(change):
    run = short_drive(0.2)
    fixes = [fix._replace(**change) for fix in fixes_of(run)]
    played = play(run, yards(), None, fixes=fixes, **SITE)
    assert played.tracking.all() and not played.wrong.any()


@pytest.mark.parametrize(
    "change",
    [
        {"latitude_deg": np.nan},
        {"latitude_deg": 91},
        {"longitude_deg": np.inf},
        {"latitude_deg": 0, "longitude_deg": 0},
        {"stamp_s": np.nan},
        {"stamp_s": 5.0},
    ],
)
def test_a_wild_fix_is_left_out(change, caplog):
    run = short_drive(0.2)
    played = play(run, fixes=[fix._replace(**change) for fix in fixes_of(run)], **SITE)
    assert played.tracking.all() and set(statuses(played)) == {"absent"} and not notices(caplog)


def test_a_fix_that_the_crs_cannot_hold_is_set_aside(caplog):
    run = short_drive(0.2)
    fixes = [fix._replace(latitude_deg=0.1, longitude_deg=99) for fix in fixes_of(run)]
    assert play(run, fixes=fixes, **SITE).tracking.all()
    assert "outside the map's CRS" in caplog.text


@pytest.mark.parametrize(
    ("fix", "cause"),
    [
        ((0.0, "48N", 9.0), "latitude and longitude in degrees"),
        ((0.0, 48.0, 9.0, 0.0, np.eye(2)), "3 x 3"),
        ((0.0, 48.0, 9.0, 0.0, None, np.zeros((4, 4))), "antenna's mount"),
    ],
)
def test_a_malformed_fix_is_refused(fix, cause):
    with pytest.raises(InputError, match=cause):
        Localizer(yard_map()).add_gnss(*fix)


def test_fixes_may_come_before_anything_is_in_view():
    run = short_drive(0.6)

    def covered(index, scan):
        return scan if index > 2 else Scan(scan.stamp_s, np.empty((0, 3)))

    played = play(run, yards(), None, spoil=covered, fixes=fixes_of(run), **SITE)
    assert played.tracking[4:].all() and not played.wrong.any()
