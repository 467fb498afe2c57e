"""The rule for trust, on made-up evidence; and the supervisor, by the searches that it runs."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from localizer_runs import drive, play, walk, warehouse_map, yard_map

from spf_localization import Config, Scan
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.belief import chain, supervisor
from spf_localization.localization.belief.chain import ScanFit, chance_of_break
from spf_localization.localization.belief.searches import Searches
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.point_classes import COLUMNS, ON, RESIDUAL
from spf_localization.localization.search import job
from spf_localization.localization.search.candidates import find_candidates
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.split import Split
from spf_localization.localization.update.track import Track


@cache
def any_motion():
    run = drive(1)
    return FrontEnd(Config())._advance([(run.scan(0), run.T_base_sensor)]).again()


def chance(
    on_local=0.0,
    excess=-0.1,
    std_m=0.02,
    witnessed=True,
    by_chance=0.0,
    jump_m=0.0,
    predicted_m=0.0,
):
    motion = any_motion()
    step = replace(
        motion.step,
        covariance=np.diag([std_m**2, 0, 0, 0, 0, 0]),
        witnesses=frozenset(["lidar"] * witnessed),
    )
    track = Track(None, None, followed_odometry=not jump_m, carried_m=jump_m)
    split = Split([track], [0.0], by_chance=by_chance)
    motion = replace(motion, step=step, surprise=on_local, predicted_std_m=predicted_m)
    return chance_of_break(motion, ScanFit(1.0, excess), split)


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        pytest.param({}, 0, id="all is usual"),
        pytest.param({"excess": 0.4}, 0, id="the site has changed"),
        pytest.param({"excess": None}, 0, id="off the map"),
        pytest.param({"on_local": 1}, 0, id="the local map is spoilt"),
        pytest.param({"std_m": 5, "witnessed": False}, 0, id="singled out after a gap"),
        pytest.param({"std_m": 1, "by_chance": 0.9}, 0, id="witnessed among look-alikes"),
        pytest.param({"on_local": 0.19, "by_chance": 1}, 0.01, id="a new wall among look-alikes"),
        pytest.param({"excess": 2}, 0.01, id="the map objects strongly"),
        pytest.param({"on_local": 0.35, "excess": 0.2}, 0.25, id="both half object"),
        pytest.param({"on_local": 1, "excess": 0.4}, 1, id="kidnapped"),
        pytest.param({"on_local": 1, "excess": None}, 1, id="kidnapped off the map"),
        pytest.param({"std_m": 2, "excess": 0.4}, 1, id="a poor fit after a wide step"),
        pytest.param({"jump_m": 2, "excess": 0.4}, 1, id="a poor fit after a jump"),
        pytest.param({"predicted_m": 4, "excess": 0.4}, 1, id="a poor fit, matched across a gap"),
        pytest.param({"predicted_m": 4}, 0, id="a usual fit, matched across a gap"),
        pytest.param({"witnessed": False, "std_m": 2, "by_chance": 0.9}, 0.9, id="one of many"),
        pytest.param({"std_m": 3, "excess": None}, 1, id="blind for long"),
    ],
)
def test_a_step_stands_if_the_odometry_or_the_map_vouches_for_it(evidence, expected):
    assert chance(**evidence) == pytest.approx(expected)


def test_a_place_is_singled_out_only_if_its_rivals_fit_clearly_worse():
    def by_chance(*misses):
        best, *rivals = ([0, 0, 300 - missed, 0, 0, missed, 0, 0] for missed in misses)
        return MODEL.by_chance(np.array(best), np.array(rivals))

    assert by_chance(20) == 0 and by_chance(20, 25, 200) < 1e-3 and by_chance(20, 22, 25) > 0.9


def test_the_map_objects_to_a_scan_that_lies_on_it_more_loosely_than_the_last(monkeypatch):
    def after(fit, residual):
        counts = np.zeros(COLUMNS)
        counts[[RESIDUAL, ON]] = residual, 1000
        monkeypatch.setattr(chain, "count_classes", lambda *_, **__: counts)
        return fit.updated(
            None, Track(ParticleCloud(*[None] * 3), None, support=np.ones(3)), any_motion()
        )

    usual = after(ScanFit(), 0.5)
    assert after(usual, 0.52).is_usual and after(usual, 0.8).excess > 0.4


def test_a_steady_run_searches_near_the_given_pose_and_then_once_to_verify_it(searched):
    assert play(drive(4, speed_m_s=2.4)).tracking.all() and searched == [0.0, 0.0]


def test_a_search_fits_the_known_place_too_though_its_lattice_misses_it(monkeypatch):
    found = []

    def with_no_stands(point_map, view, stands, *rest):
        found.append((yield from find_candidates(point_map, view, stands[:0], *rest)))
        return found[-1]

    monkeypatch.setattr(job, "find_candidates", with_no_stands)
    played = play(drive(0.1))
    _, verifying = found
    (position_m,) = verifying.poses[:, :3, 3] + yard_map().origin_m
    assert position_m == pytest.approx(played.truth[0, :3, 3], abs=0.1)


def test_a_gap_after_which_the_particles_single_out_the_place_needs_no_search(searched):
    def covered(index, scan):
        return Scan(scan.stamp_s, np.empty((0, 3))) if 10 <= index < 19 else scan

    played = play(walk(3), spoil=covered)
    assert played.spread_m[18] > 0.5 and played.error_m[19:].max() < 0.05
    assert played.tracking[19:].all() and searched == [0.0, 0.0]


@pytest.mark.parametrize(("doubt", "is_kept"), [(0.001, True), (0.01, False)])
def test_a_step_in_doubt_takes_the_earlier_scans_out_of_the_view(doubt, is_kept, monkeypatch):
    localizer = play(run := drive(1)).localizer
    monkeypatch.setattr(supervisor, "chance_of_break", lambda *_: doubt)
    localizer.update(drive(2).scan(len(run.stamps_s)), run.T_base_sensor)
    view = localizer._supervisor._view
    assert (view.points.shape[1] > len(view.scan_columns)) == is_kept


def test_a_kidnap_is_searched_for_on_its_first_scan(searched):
    assert play(walk(2, kidnap_s=(1.5, 18))).tracking[-1] and searched[2] in (1.4, 1.5)


def test_a_search_that_stays_due_runs_once_a_scan(searched, monkeypatch):
    monkeypatch.setattr(Searches, "is_due", lambda *_: len(searched) < 5)
    play(walk(0.3), start=None)
    assert searched == [0.0, 0.1, 0.2]


def test_searches_in_vain_wait_ever_longer(searched):
    play(walk(3.2), warehouse_map(), start=None)
    pauses_s = np.diff(searched)
    assert len(searched) <= 8 and pauses_s[0] == 0.1 and pauses_s[-1] > 0.5


def test_the_wrong_map_gives_no_support():
    assert play(walk(2), warehouse_map(), start=None).support.max() < 0.1
    assert play(walk(1), start=None).support[-1] > 0.9


@pytest.mark.parametrize(("xyz_m", "is_off"), [((500, 0, 0), True), ((-13, -6, 500), False)])
def test_a_given_pose_off_the_map_gets_a_notice_with_the_bounds(xyz_m, is_off, caplog):
    with caplog.at_level(logging.WARNING):
        played = play(walk(0.5), start=pose_from_xyz_rpy([*xyz_m, 0, 0, 0]))
    notices = [text for text in caplog.messages if "off the map" in text]
    assert len(notices) == is_off and played.error_m[-1] < 0.1
    assert all("(500.0, 0.0, 0.0)" in text and " x -2" in text for text in notices)
