"""Topics, frames and the order of events, on recordings with the faults that robots produce."""

import tracemalloc

import numpy as np
import pytest
from bag_writers import T0, cloud, fix, imu, odometry, pose, static, tf, write_ros1

from spf_localization.errors import InputError
from spf_localization.io.recordings.events import FixEvent
from spf_localization.io.recordings.playback import CloudEvent, ImuEvent, OdometryEvent, Playback
from spf_localization.localization.config import Config

UPSIDE_DOWN = pose(0.3, 0.0, 1.2, roll=np.pi, pitch=0.3)
MOUNT = static("base_link", "lidar", UPSIDE_DOWN)
SCANS_S, ODOMETRY_S = np.arange(30) / 10, np.arange(-5, 170) / 50
CLOUDS, ODOMETRY = [*map(cloud, SCANS_S)], [*map(odometry, ODOMETRY_S)]
SENSOR_POSE = {"set_sensor_pose": True, "sensor_pose_z": 0.5}


class Played:
    def __init__(self, path, base_frame=None, **settings):
        with Playback(path, Config(**settings), base_frame) as self.playback:
            self.events = list(self.playback)
        self.clouds = [event for event in self.events if isinstance(event, CloudEvent)]
        self.odometry = [event for event in self.events if isinstance(event, OdometryEvent)]
        self.imu = [event for event in self.events if isinstance(event, ImuEvent)]
        self.order = [(type(e).__name__, round(e.stamp_s - T0, 3)) for e in self.events]

    def leads_s(self, kind=OdometryEvent):
        """How far past each cloud's stamp the odometry, or the IMU, had got when the cloud came."""
        newest_s, leads_s = -np.inf, []
        for event in self.events:
            if isinstance(event, kind):
                newest_s = event.stamp_s
            elif isinstance(event, CloudEvent):
                leads_s.append(newest_s - event.stamp_s)
        return np.array(leads_s)


@pytest.fixture
def play(tmp_path):
    def run(entries, base_frame=None, **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.bag"
        return Played(write_ros1(path, entries), base_frame, **settings)

    return run


@pytest.mark.parametrize("cloud_delay_s", [2.0, -2.0, 0.0])
@pytest.mark.parametrize("log_offset_s", [0.0, 3e7, -1.5e9])
def test_events_do_not_depend_on_when_messages_were_logged(play, cloud_delay_s, log_offset_s):
    clouds = [cloud(t, t + cloud_delay_s + log_offset_s) for t in SCANS_S]
    mount = static("base_link", "lidar", UPSIDE_DOWN, log_offset_s)
    late = play([mount, *clouds, *(odometry(t, log_s=t + log_offset_s) for t in ODOMETRY_S)])
    assert late.order == play([MOUNT, *CLOUDS, *ODOMETRY]).order
    assert len(late.clouds) == late.playback.expected_scans == 30
    assert ((late.leads_s() > 0.2) & (late.leads_s() < 0.3)).all()


@pytest.mark.parametrize("cloud_delay_s", [0.1, 0.7, -0.7])
@pytest.mark.parametrize("source", ["/odom", "/tf"])
def test_each_lap_of_a_looping_bag_keeps_its_own_odometry(play, source, cloud_delay_s):
    entries = [MOUNT]
    for lap in range(3):
        entries += [cloud(t, 4 * lap + t + cloud_delay_s) for t in SCANS_S]
        for t in SCANS_S[:-1]:
            at = pose(y=lap), 4 * lap + t
            on_topic = odometry(t, *at)
            entries.append(
                on_topic if source == "/odom" else tf("odom", "base_link", at[0], t, at[1])
            )
    played, lap, laps = play(entries), None, []
    for event in played.events:
        if isinstance(event, OdometryEvent):
            lap = round(event.T_odom_base[1, 3])
        else:
            laps.append(lap)
    assert laps == [0] * 30 + [1] * 30 + [2] * 30
    assert (played.leads_s().reshape(3, 30)[:, :27] > 0.15).all()


def test_duplicate_and_late_stamps_are_left_for_the_localizer_to_skip(play):
    played = play([MOUNT, *CLOUDS, cloud(1.0, 1.15), cloud(1.5, 2.05), *ODOMETRY])
    stamps_s = [stamp_s for kind, stamp_s in played.order if kind == "CloudEvent"]
    assert (stamps_s[10:12], stamps_s[20:23]) == ([1.0, 1.0], [1.9, 1.5, 2.0])
    assert (played.leads_s() > 0.2).all()


@pytest.mark.parametrize("stamp_s", [-T0, -2.0, 1e8])
def test_one_wild_odometry_stamp_does_not_hold_up_the_rest(play, stamp_s):
    wild = play([MOUNT, *CLOUDS, *ODOMETRY, odometry(stamp_s, log_s=1.01)])
    assert wild.order == play([MOUNT, *CLOUDS, *ODOMETRY]).order


def test_slow_odometry_is_not_taken_for_wild(play):
    times_s = np.arange(0, 50, 5.0)
    played = play([MOUNT, *map(cloud, times_s[:-1] + 1), *map(odometry, times_s)])
    assert played.leads_s() == pytest.approx([4.0] * 9)


def test_nan_and_absurd_odometry_is_dropped_and_a_reset_is_passed_on(play, caplog):
    poses = {0.51: pose(np.nan), 0.53: pose(1e256), 0.55: pose(np.inf), 0.57: pose()}
    played = play([MOUNT, *CLOUDS, *ODOMETRY, *(odometry(t, T) for t, T in poses.items())])
    assert [t for t in poses if ("OdometryEvent", t) in played.order] == [0.57]
    assert caplog.text.count("NaN or absurd odometry on /odom") == 1


BOOT_S = 80 - T0
SWEEP_S = np.linspace(0, 0.1, 300)
IMU_S = np.arange(-5, 350) / 100
IMU = [*map(imu, IMU_S)]


@pytest.mark.parametrize("imu_clock_s", [BOOT_S, 0])
@pytest.mark.parametrize("start_s", [0.0, 13.0])
def test_all_stamps_are_put_on_the_clouds_clock(play, caplog, imu_clock_s, start_s):
    times_s = np.arange(0, 15, 0.25)
    late_s = 0.1 + 0.05 * (np.arange(60) % 3)
    entries = [
        cloud(t + BOOT_S, t + d, times_s=SWEEP_S) for t, d in zip(times_s, late_s, strict=True)
    ]
    entries += [odometry(t) for t in times_s] + [imu(t + imu_clock_s, t) for t in times_s]
    turret = [tf("base_link", "lidar", pose(yaw=t / 9), t) for t in times_s]
    played = play([*entries, *turret], start_s=start_s)
    assert played.clouds[0].stamp_s == 80 + start_s
    assert max(abs(e.stamp_s - 80 - e.T_odom_base[0, 3]) for e in played.odometry) < 1e-3
    assert max(abs(e.stamp_s - 80 + imu_clock_s - e.angular_velocity[2]) for e in played.imu) < 1e-3
    np.testing.assert_allclose(played.clouds[-2].T_base_sensor, pose(yaw=14.5 / 9), atol=1e-3)
    assert caplog.text.count("on clocks 1,599,999,920.0 s apart") == (1 if imu_clock_s else 2)


def test_merged_bags_that_were_logged_years_apart_share_their_stamps(play, caplog):
    late = [odometry(t, log_s=t - 3e7) for t in np.arange(-60, 4, 0.5)]
    played = play([MOUNT, *CLOUDS, *late])
    assert played.odometry[-1].stamp_s - T0 == pytest.approx(played.odometry[-1].T_odom_base[0, 3])
    assert "clocks" not in caplog.text


@pytest.mark.parametrize("sweep_s", [0.1, 0.3])
@pytest.mark.parametrize("imu_delay_s", [0.0, 1.5])
def test_a_cloud_comes_after_the_imu_samples_past_its_sweep(play, sweep_s, imu_delay_s):
    clouds = [cloud(t, times_s=SWEEP_S * sweep_s / 0.1) for t in SCANS_S]
    played = play([*clouds, *(imu(t, t + imu_delay_s) for t in IMU_S)])
    assert played.playback.imu_source == "/imu"
    assert (played.leads_s(ImuEvent) > sweep_s + 0.0599).all()
    assert (played.leads_s(ImuEvent) < 0.4).all()


IMU_ON_LIDAR = static("lidar", "imu", pose(0.1, yaw=np.pi))


@pytest.mark.parametrize(
    ("entries", "frame", "options", "mount"),
    [
        ([MOUNT, IMU_ON_LIDAR], "/imu", {}, UPSIDE_DOWN @ pose(0.1, yaw=np.pi)),
        ([MOUNT, IMU_ON_LIDAR], "imu", {"set_imu_pose": True, "imu_pose_y": 2.0}, pose(y=2)),
        ([IMU_ON_LIDAR], "imu", SENSOR_POSE, pose(0.1, z=0.5, yaw=np.pi)),
        ([MOUNT], "lidar", {}, UPSIDE_DOWN),
        ([MOUNT], "unknown", {}, UPSIDE_DOWN),
    ],
)
def test_the_imus_mount(play, caplog, entries, frame, options, mount):
    played = play([*entries, *CLOUDS[:2], imu(0, frame=frame)], **options)
    np.testing.assert_allclose(played.imu[0].T_base_imu, mount, atol=1e-12)
    assert ("no transform to the IMU" in caplog.text) == (frame == "unknown")


def test_which_imu_is_used(play, caplog):
    entries = [cloud(0, topic="/os/points"), imu(0, topic="/camera/imu"), imu(0, topic="/imu")]
    assert play(entries).imu == []
    assert "several IMU topics, /camera/imu" in caplog.text
    assert play(entries, imu_topic="imu").playback.imu_source == "/imu"
    entries.append(imu(0, topic="/os/imu"))
    assert play(entries).playback.imu_source == "/os/imu"
    assert play(entries, use_imu=False).imu == []
    assert play(entries, imu_topic="/os1_cloud_node/imu").imu == []
    with pytest.raises(InputError, match=r"no IMU topic /mu, only /camera/imu"):
        play(entries, imu_topic="/mu")


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        ([imu(t, absent=True) for t in IMU_S], "marked as absent"),
        ([imu(-T0, t) for t in IMU_S], ""),
        ([imu(t * 7919 % 1000, t) for t in IMU_S], ""),
        (IMU[:20], ""),
    ],
)
def test_a_useless_imu_changes_no_other_event(play, caplog, samples, words):
    played = play([MOUNT, *CLOUDS, *ODOMETRY, *samples])
    others = [event for event in played.order if event[0] != "ImuEvent"]
    assert others == play([MOUNT, *CLOUDS, *ODOMETRY]).order
    assert words in caplog.text


@pytest.mark.parametrize(("topic", "clock_s"), [("/points", 0), ("/rear", 0), ("/rear", BOOT_S)])
@pytest.mark.parametrize("options", [{}, SENSOR_POSE])
def test_two_lidars_share_a_step_with_their_own_mounts_and_times(play, topic, clock_s, options):
    front = [cloud(t, times_s=SWEEP_S) for t in SCANS_S]
    rear = [
        cloud(t + 0.03 + clock_s, t + 0.03, "rear", topic, times_s=1e3 * (SWEEP_S - 0.1))
        for t in SCANS_S + 0.001
    ]
    mounts = [MOUNT, static("lidar", "rear", pose(-1))]
    played = play([*mounts, *front, *rear[1:]], points_topic=f"/points,{topic}", **options)
    assert (len(played.playback.lidars), played.playback.expected_scans) in ((2, 29), (2, 30))
    T_base_front = pose(z=0.5) if options else UPSIDE_DOWN
    assert len(played.clouds) <= 31
    for event in played.clouds[3:-1]:
        (ahead, T_ahead), (behind, T_behind) = sorted(
            event.decode_all(), key=lambda c: -c[0].offsets_s[0]
        )
        np.testing.assert_allclose(
            [T_ahead, T_behind], [T_base_front, T_base_front @ pose(-1)], atol=1e-9
        )
        np.testing.assert_allclose(
            [ahead.offsets_s, behind.offsets_s + 0.1], [SWEEP_S] * 2, atol=1e-6
        )
        assert (behind.stamp_s - ahead.stamp_s) % 0.1 == pytest.approx(0.031, abs=0.002)


def test_memory_is_flat_even_when_odometry_stops(tmp_path, caplog):
    points, peaks = np.ones((2000, 3)), []
    for scans in (100, 100, 500):
        entries = [MOUNT, *ODOMETRY[:9], *(cloud(i / 10, points=points) for i in range(scans))]
        path = write_ros1(tmp_path / f"{len(peaks)}.bag", entries, chunk_bytes=100_000)
        tracemalloc.start()
        with Playback(path) as playback:
            played = sum(isinstance(event, CloudEvent) for event in playback)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert played == scans
    assert peaks[2] < 1.2 * peaks[1]
    assert caplog.text.count("2.bag has scans for which /odom is missing or late") == 1


@pytest.mark.parametrize("log_rate", [1.0, 0.01, 3.0])
def test_start_and_max_scans_count_by_the_clouds_stamps(play, log_rate):
    times_s = np.arange(120) / 2
    entries = [MOUNT, *(make(t, log_s=t * log_rate) for t in times_s for make in (cloud, odometry))]
    played = play(entries, start_s=40.0, max_scans=3)
    assert [event.stamp_s - T0 for event in played.clouds] == [40.0, 40.5, 41.0]
    assert ("OdometryEvent", 39.5) in played.order
    np.testing.assert_allclose(played.clouds[0].T_base_sensor, UPSIDE_DOWN, atol=1e-12)
    assert play(entries, start_s=99.0).clouds == []


TF_ODOMETRY = [tf("odom", "footprint", pose(t), t) for t in ODOMETRY_S]
FOOTPRINT = static("footprint", "base_link", pose(z=0.2))
ON_FOOTPRINT = [odometry(t, child="footprint") for t in ODOMETRY_S]
OTHER_ROBOT = [tf("odom", "trailer", pose(9), t) for t in ODOMETRY_S]
STACK = [MOUNT, FOOTPRINT]
SLASHED_AND_LATE = static("/base_link", "/lidar", UPSIDE_DOWN, 50)
MOUNT_ON_TF = [tf("base_link", "lidar", UPSIDE_DOWN, at_s) for at_s in (2, 60)]
HIGH_MOUNT = static("base_link", "lidar", pose(z=2))
# What is expected: the base frame and the mount; the odometry's source and the base's height in it.
AT_LIDAR, AT_BASE = ("lidar", np.eye(4)), ("base_link", UPSIDE_DOWN)
AT_FOOTPRINT, GIVEN = ("footprint", pose(z=0.2) @ UPSIDE_DOWN), pose(z=0.5)
NONE, TOPIC, TF = (None, None), ("/odom", 0), ("/tf", 0)


@pytest.mark.parametrize(
    ("entries", "options", "frames", "motion"),
    [
        ([], {}, AT_LIDAR, NONE),
        ([static("lidar", "imu", pose(1))], {}, AT_LIDAR, NONE),
        ([MOUNT, *OTHER_ROBOT], {}, AT_BASE, NONE),
        ([SLASHED_AND_LATE], {}, AT_BASE, NONE),
        ([MOUNT_ON_TF[0]], {}, AT_BASE, NONE),
        ([MOUNT_ON_TF[1], *ODOMETRY], {}, AT_BASE, TOPIC),
        ([*STACK, *ON_FOOTPRINT], {}, AT_FOOTPRINT, TOPIC),
        ([*STACK, *TF_ODOMETRY, *OTHER_ROBOT], {}, AT_FOOTPRINT, TF),
        ([*STACK, *TF_ODOMETRY, *ODOMETRY], {}, AT_BASE, TOPIC),
        ([*STACK, *TF_ODOMETRY, *ODOMETRY], {"odom_topic": "/tf"}, AT_FOOTPRINT, TF),
        ([*STACK, *ON_FOOTPRINT], {"base_frame": "/base_link"}, AT_BASE, ("/odom", 0.2)),
        ([*STACK, *TF_ODOMETRY], {"base_frame": "lidar"}, AT_LIDAR, ("/tf", 1.4)),
        ([*STACK, *ON_FOOTPRINT], {"use_odometry": False}, AT_FOOTPRINT, NONE),
        (ODOMETRY, {"use_odometry": False}, AT_LIDAR, NONE),
        ([], SENSOR_POSE, ("base_link", GIVEN), NONE),
        (ON_FOOTPRINT, SENSOR_POSE, ("footprint", GIVEN), TOPIC),
        (TF_ODOMETRY, {"base_frame": "footprint", **SENSOR_POSE}, ("footprint", GIVEN), TF),
        (
            [HIGH_MOUNT, *ODOMETRY],
            {"base_frame": "rig", **SENSOR_POSE},
            ("rig", GIVEN),
            ("/odom", 1.5),
        ),
    ],
)
def test_the_base_frame_rule(play, entries, options, frames, motion):
    (base, mount), (source, odometry_z) = frames, motion
    played = play([*entries, *(cloud(t, frame="/lidar") for t in SCANS_S)], **options)
    assert (played.playback.base_frame, played.playback.odom_source) == (base, source)
    np.testing.assert_allclose([e.T_base_sensor for e in played.clouds], [mount] * 30, atol=1e-12)
    if source is None:
        assert not played.odometry
    else:
        assert (played.leads_s() > 0.2).all()
        assert [e.T_odom_base[2, 3] for e in played.odometry] == pytest.approx(
            [odometry_z] * 164, abs=1e-9
        )


def test_a_moving_mount_is_taken_at_each_stamp_even_if_tf_comes_late(play):
    turret = [tf("base_link", "lidar", pose(yaw=t), t, t + 0.5) for t in np.arange(-1, 9) * 0.4]
    mounts = [event.T_base_sensor for event in play([*CLOUDS, *turret]).clouds]
    np.testing.assert_allclose(mounts, [pose(yaw=t) for t in SCANS_S], atol=1e-5)


def test_a_namespaced_robot_uses_its_own_tf(play):
    mounts = [tf("base_link", "lidar", pose(i), topic=f"/r{i}/tf_static") for i in (1, 2)]
    played = play(
        [*mounts, cloud(0, topic="/r1/points"), cloud(0, topic="/r2/points")],
        points_topic="r2/points",
    )
    assert (played.playback.points_topic, played.clouds[0].T_base_sensor[0, 3]) == ("/r2/points", 2)


SECOND_ODOMETRY = odometry(0, topic="/odometry/filtered")


@pytest.mark.parametrize(
    ("entries", "options", "words"),
    [
        (ODOMETRY, {}, r"no transform from 'base_link' to the cloud's frame 'lidar'.*sensor_pose"),
        ([MOUNT], {"base_frame": "torso"}, r"'torso'.*its TF: base_link, lidar"),
        ([MOUNT, *ON_FOOTPRINT], {"base_frame": "base_link"}, r"'footprint'.*--no-odometry"),
        ([cloud(1.05, frame="rear")], {}, r"from 'lidar' to the cloud's frame 'rear'"),
        ([cloud(0, topic="/rear")], {}, r"/points \(30 x PointCloud2\), /rear.*--points-topic"),
        ([], {"points_topic": "/velodyne"}, r"no cloud topic /velodyne, only /points"),
        (ODOMETRY, {"points_topic": "/odom"}, r"no cloud topic /odom, only /points"),
        ([*ODOMETRY, SECOND_ODOMETRY], {}, r"/odometry/filtered.*--odom-topic, or --no-odometry"),
        (ODOMETRY, {"odom_topic": "/wheels"}, r"no odometry topic /wheels, only /odom"),
        ([], {"odom_topic": "/wheels"}, r"no odometry topic /wheels.*leave out"),
        ([MOUNT, *OTHER_ROBOT], {"odom_topic": "/tf"}, r"no odometry from 'odom'"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(play, entries, options, words):
    with pytest.raises(InputError, match=words):
        play([*entries, *CLOUDS], **options)


def test_the_flags_settle_several_odometry_topics(play):
    entries = [MOUNT, *CLOUDS, *ODOMETRY, SECOND_ODOMETRY]
    assert len(play(entries, odom_topic="/odometry/filtered").odometry) == 1
    assert play(entries, use_odometry=False).playback.odom_source is None


def test_a_malformed_cloud_is_empty_but_a_malformed_topic_is_refused(play, caplog):
    empty = cloud(0, frame="", points=np.empty((0, 3)))
    played = play([MOUNT, empty, cloud(1, extra=5), cloud(2), cloud(3, extra=5)])
    assert [len(event.decode().points_sensor) for event in played.clouds] == [0, 0, 300, 0]
    assert played.playback.sensor_frame == "lidar"
    assert caplog.text.count("malformed clouds") == 1
    with pytest.raises(InputError, match=r"/points: a cloud of 1 x 305 points needs"):
        play([cloud(t, extra=5) for t in SCANS_S])


def test_the_real_quad_bags(shared_data):
    played = Played(shared_data / "newer-college-quad")
    assert (played.playback.base_frame, len(played.clouds)) == ("base", 24)
    assert (played.leads_s()[:-1] > 0.2).all()
    mount = pose(-0.084, -0.025, 0.05, yaw=np.radians(135))
    np.testing.assert_allclose(played.clouds[0].T_base_sensor, mount, atol=2e-3)


def fixes_of(played):
    return [event for event in played.events if isinstance(event, FixEvent)]


def test_a_fix_goes_before_its_cloud_with_its_antenna(play, caplog):
    antenna = static("base_link", "gnss", pose(-0.5, 0, 1.5))
    # Logged just after their clouds. The receiver has no fix at first, and falls silent at the end.
    fixes = [fix(t, t + 0.15, status=0 if t else -1) for t in SCANS_S[:20:5]]
    played = play([MOUNT, antenna, *CLOUDS, *fixes])
    assert played.playback.gnss_source == "/fix" and "/fix" not in caplog.text
    assert [event.reading.latitude_deg for event in fixes_of(played)] == [48.5, 49, 49.5]
    for event in fixes_of(played):
        at_s = round(event.stamp_s - T0, 3)
        assert played.order.index(("FixEvent", at_s)) < played.order.index(("CloudEvent", at_s))
        assert event.T_base_antenna == pytest.approx(pose(-0.5, 0, 1.5))
        assert event.reading.covariance_enu.diagonal().tolist() == [4, 4, 16]


def test_the_gnss_topic_is_the_lone_one_or_the_named_one(play, caplog):
    entries = [MOUNT, *CLOUDS, fix(1), fix(1, topic="/map_fix")]
    assert play(entries).playback.gnss_source == "/fix"
    assert not fixes_of(play(entries, use_gnss=False))
    entries.append(fix(2, topic="/rear/fix"))
    assert not fixes_of(play(entries)) and "choose with --gnss-topic" in caplog.text
    assert [e.stamp_s - T0 for e in fixes_of(play(entries, gnss_topic="rear/fix"))] == [2]
    with pytest.raises(InputError, match=r"no GNSS topic /gps, only /fix .* --gnss-topic"):
        play(entries, gnss_topic="/gps")


def test_a_slow_receivers_fixes_are_not_held_back(play):
    played = play([MOUNT, *CLOUDS, *map(fix, (0, 1.2, 2.4))])
    for at_s in (1.2, 2.4):
        assert played.order.index(("FixEvent", at_s)) < played.order.index(("CloudEvent", at_s))
