"""The clocks of several sensors, and the steps that their clouds are merged into."""

import numpy as np
import pytest

from spf_localization.io.clocks import Clocks
from spf_localization.io.cloud_merger import CloudMerger
from spf_localization.io.lidar_units import LidarUnits

ROS_S = 1.7e9


def test_a_boot_clock_is_followed_through_jitter_drift_a_stray_stamp_and_a_reboot(caplog):
    clocks = Clocks()
    rng = np.random.default_rng(0)
    for at_s in np.arange(0, 900, 0.1):
        stamp_s = at_s * (1 - 5e-5) + (4000 if at_s < 600 else -580)
        clocks.observe("odom", ROS_S + at_s, ROS_S + at_s + 0.001)
        clocks.observe("imu", stamp_s, ROS_S + at_s + rng.exponential(0.005))
        stray = round(at_s, 1) == 300
        clocks.observe("lidar", 1e6 if stray else stamp_s, ROS_S + at_s + rng.uniform(0.02, 0.2))
        if 2 < at_s < 600 or at_s > 602:
            assert abs(stamp_s + clocks.offset_s("lidar", "odom") - ROS_S - at_s) < 0.005
    assert clocks.offset_s("lidar") == clocks.offset_s("imu")
    assert clocks.offset_s("imu", "lidar") == clocks.offset_s("odom") == 0
    assert caplog.text.count("lidar and odom are stamped on clocks 1,699,996,000.0 s apart") == 1


def test_an_old_bag_that_loops_moves_no_stamp(caplog):
    clocks = Clocks()
    for at_s in np.arange(0, 90, 0.1):
        clocks.observe("odom", at_s % 30, ROS_S + at_s)
        clocks.observe("lidar", at_s % 30, ROS_S + at_s + 0.7)
        assert clocks.offset_s("lidar", "odom") == 0
    assert not caplog.text


def merged(**sensors):
    """The steps, and how long each waited. A sensor is its stamps and its latency."""
    arrivals = [(t + late_s, name, t) for name, (ts, late_s) in sensors.items() for t in ts]
    merger = CloudMerger()
    steps = []
    waits_s = []
    for now_s, name, stamp_s in sorted(arrivals):
        for step in merger.add(name, stamp_s, (name, stamp_s, now_s)):
            steps.append([cloud[:2] for cloud in step])
            waits_s.append(now_s - max(cloud[2] for cloud in step))
    return steps, np.array(waits_s)


TENS = np.arange(40) / 10


@pytest.mark.parametrize(
    ("stamps_s", "late_s"),
    [
        pytest.param(TENS, 0.101, id="equal-stamps"),
        pytest.param(TENS + 0.03, 0.1, id="unequal-stamps"),
        pytest.param(TENS + 0.09, 0.1, id="almost-a-period-apart"),
        pytest.param(TENS, 0.25, id="always-late"),
        pytest.param(np.arange(80) / 20, 0.055, id="faster"),
        pytest.param(np.arange(4) + 0.02, 0.1, id="slower"),
        pytest.param(np.arange(39) * 0.103, 0.1, id="drifting"),
        pytest.param(TENS[:15], 0.101, id="stops"),
        pytest.param(np.r_[TENS[:9], TENS[25:]], 0.101, id="pauses"),
    ],
)
def test_every_cloud_is_used_once_in_steps_that_move_forward(stamps_s, late_s):
    steps, waits_s = merged(front=(TENS, 0.1), rear=(stamps_s, late_s))
    used = sorted(cloud for step in steps for cloud in step if cloud[1] < 3.65)
    sent = [*(("front", t) for t in TENS), *(("rear", t) for t in stamps_s)]
    assert used == [cloud for cloud in sent if cloud[1] < 3.65]
    assert (np.diff([step[0][1] for step in steps]) > 0).all()
    assert len(steps) <= max(40, len(stamps_s)) + 3
    assert np.sum(waits_s > 0) <= 6


@pytest.mark.parametrize(
    "offsets_s", [[0], [0, 0], [0, 0.03], [0, 0.05], [0, 0.001, 0.06], [0] * 4]
)
def test_lidars_in_one_frame_are_counted_by_their_overlapping_sweeps(offsets_s):
    rng, units = np.random.default_rng(0), LidarUnits("a")
    jitter_s = 0.02 if len(offsets_s) == 1 else 0.001
    stamps_s = (TENS[:, None] + offsets_s).ravel() + rng.uniform(0, jitter_s, 40 * len(offsets_s))
    names = [units.name_of(stamp_s, rng.bytes(99), 0.1) for stamp_s in stamps_s]
    turns = np.reshape(names, (40, -1))[10:]
    assert len(set(turns[0])) == len(offsets_s) and (turns == turns[0]).all()


def test_a_cloud_that_is_sent_twice_is_no_second_lidar():
    units = LidarUnits("a")
    assert {units.name_of(t, str(t).encode(), 0.1) for t in TENS.repeat(2)} == {"a"}


def test_equal_stamps_share_a_step():
    steps, _ = merged(front=(TENS, 0.1), rear=(TENS, 0.101))
    assert steps[2:] == [[("front", t), ("rear", t)] for t in TENS[2:]]


def test_a_lone_sensor_is_passed_on_at_once_whatever_its_stamps():
    merger = CloudMerger()
    for stamp_s in (1.0, 1.1, 1.1, 0.9, 1.0, 1e9, 1.2, 0.0, 0.1):
        assert merger.add("lidar", stamp_s, stamp_s) == [[stamp_s]]


def test_both_sensors_go_on_after_time_jumps_back(caplog):
    merger = CloudMerger()
    steps = [s for t in [*TENS, *TENS] for name in "ab" for s in merger.add(name, t, (name, t))]
    assert steps[-30:] == [[("a", t), ("b", t)] for t in TENS[-30:]]
    assert not caplog.text


def test_a_sensor_that_is_seconds_behind_is_left_out_and_named(caplog):
    steps, _ = merged(front=(TENS, 0.1), rear=(TENS - 3, 3.101))
    assert steps == [[("front", t)] for t in TENS]
    assert caplog.text.count("rear has clouds stamped over") == 1
