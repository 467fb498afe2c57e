from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import drive, play, walk, warehouse_map
from spf_localization.localization.belief.health import FitMonitor, Verdict
from spf_localization.localization.belief.inspection import Inspection

from spf_localization import Scan
from spf_localization.io.cloud import decode_cloud
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages
from spf_localization.simulation.lidar import Lidar


def wedge(width_deg, scans=np.inf):
    """Keeps only what lies straight ahead, in the first so many scans."""

    def crop(index, scan):
        x, y, _ = scan.points_sensor.T
        kept = (np.abs(np.degrees(np.arctan2(y, x))) < width_deg / 2) | (index >= scans)
        return Scan(scan.stamp_s, scan.points_sensor[kept], scan.offsets_s[kept])

    return crop


@pytest.mark.parametrize(("make", "start_s"), [(walk, 12), (drive, 18), (drive, 27)])
def test_a_given_pose_waits_for_a_view_that_singles_it_out(make, start_s):
    played = play(make(1, route_start_s=start_s), spoil=wedge(30, scans=3))
    assert not played.tracking[0] and not played.wrong.any()
    assert played.tracking[-3:].all() and played.error_m[-1] < 0.1


def test_a_bare_wall_is_not_taken_for_the_opposite_one():
    run = replace(scenarios.warehouse(), lidar=Lidar(32, 512), seconds=3, route_start_s=60)
    played = play(run, warehouse_map(), start=None, spoil=wedge(70))
    assert not played.wrong.any() and played.tracking[-1]


def test_a_refuted_track_does_not_hop_to_the_next_aisle():
    run = replace(scenarios.warehouse(), lidar=Lidar(32, 512), seconds=2, route_start_s=94)
    played = play(run, warehouse_map(), spoil=wedge(30))
    assert played.tracking[0] and not played.wrong.any()


def test_a_look_alike_that_won_narrowly_is_found_out_farther_on():
    """Stock has moved at this aisle's mouth, so the twin across the hall fits better."""
    messages, crop = BagMessages(), wedge(70)
    played = play(
        replace(scenarios.warehouse(), seconds=9, route_start_s=94.7),
        warehouse_map(),
        start=None,
        spoil=lambda index, scan: crop(index, decode_cloud(messages.cloud(scan), 8400)),
    )
    assert played.tracking[-3:].all() and played.error_m[-3:].max() < 0.1


def test_a_track_carries_on_where_much_has_changed_since_the_survey():
    def changed(index, scan):
        points = scan.points_sensor
        hidden = np.arctan2(points[:, 1], points[:, 0]) // 0.2 % 5 < 3
        hidden &= (np.linalg.norm(points, axis=1) > 5.5) & (index >= 10)
        return replace(scan, points_sensor=points * np.where(hidden, 0.75, 1)[:, None])

    played = play(drive(5, speed_m_s=2.4, route_start_s=10), spoil=changed)
    assert played.tracking[-3:].all() and not played.wrong.any()


def test_a_fit_that_sinks_slowly_raises_the_alarm_and_one_that_wavers_does_not():
    def seen(fit):
        return Inspection(np.zeros(1), fit, fit, 500, fit, 500, 0.0)

    def verdicts(fits):
        monitor = FitMonitor(seen(fits[0]))
        for fit in fits:
            yield (verdict := monitor.judge(seen(fit)))
            if verdict is Verdict.GOOD:
                monitor.learn(seen(fit))

    assert Verdict.ALARMING in verdicts(np.linspace(0.9, 0.5, 400))
    assert set(verdicts(0.8 + 0.05 * np.sin(np.arange(400) / 20))) == {Verdict.GOOD}
