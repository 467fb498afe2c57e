"""`replay --mcap`. The mcap library writes the file, and rosbags' own MCAP reader reads it here."""

import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import bag_writers
import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from mcap.writer import Writer
from ros_process import require_ros
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from spf_localization import Config, PointMap
from spf_localization.cli.main import main
from spf_localization.errors import InputError
from spf_localization.evaluation.run_mcap import RunMcap
from spf_localization.evaluation.scan_log import ScanLog
from spf_localization.localization.types import Estimate, Hypothesis, State

ROOT = Path(__file__).resolve().parents[2]
PER_SCAN = ("/thinned_points", "/aligned_points", "/particles", "/hypotheses", "/diagnostics")
POSE_COLUMNS = ("x", "y", "z", "qx", "qy", "qz", "qw")


def read(folder):
    """Each topic's messages, decoded by nothing but the schemas in the file."""
    store, topics, times_ns = get_typestore(Stores.EMPTY), defaultdict(list), []
    with Reader(folder / "run.mcap") as reader:
        for connection in reader.connections:
            store.register(get_types_from_msg(connection.msgdef.data, connection.msgtype))
        for connection, log_ns, data in reader.messages():
            message = store.deserialize_cdr(data, connection.msgtype)
            (stamped, *_) = getattr(message, "transforms", getattr(message, "markers", [message]))
            assert nanoseconds(stamped) == log_ns
            topics[connection.topic].append(message)
            times_ns.append(log_ns)
        assert reader.message_count == len(times_ns)
    return topics


def nanoseconds(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def seconds(messages):
    return [nanoseconds(message) / 1e9 for message in messages]


def numbers(position, rotation):
    return [position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w]


def points(cloud):
    layout = [(field.name, field.offset, field.datatype) for field in cloud.fields]
    assert layout == [("x", 0, 7), ("y", 4, 7), ("z", 8, 7)]
    return np.frombuffer(cloud.data, "<f4").reshape(cloud.width, 3).astype(float)


def on_map(cloud, *tf_messages):
    """A cloud's points in the frame `map`, by way of the transforms."""
    if cloud.header.frame_id == "map":
        return points(cloud)
    links = [link for message in tf_messages for link in message.transforms]
    (link,) = [link for link in links if link.child_frame_id == cloud.header.frame_id]
    assert link.header.frame_id == "map"
    row = numbers(link.transform.translation, link.transform.rotation)
    return Rotation.from_quat(row[3:]).apply(points(cloud)) + row[:3]


def values(diagnostics):
    return {pair.key: pair.value for pair in diagnostics.status[0].values}


def assert_scans_land_on_the_map(topics, survey):
    (static,), (map_cloud,) = topics["/tf_static"], topics["/map_cloud"]
    map_points = on_map(map_cloud, static)
    assert np.percentile(cKDTree(survey).query(map_points)[0], 99) < 0.15
    tree = cKDTree(map_points)
    scans = {nanoseconds(scan): scan for scan in topics["/thinned_points"]}
    aligned = {nanoseconds(scan): scan for scan in topics["/aligned_points"]}
    assert topics["/tf"]
    for tf in topics["/tf"]:
        at_ns = nanoseconds(tf.transforms[0])
        placed = on_map(scans[at_ns], tf)
        assert len(placed) > 500
        assert np.median(tree.query(placed)[0]) < 0.15
        assert np.abs(on_map(aligned[at_ns], static) - placed).max() < 1e-3


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def run(walk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mcap")
    assert main(walk.replay(folder, "--mcap", start=False)) == 0
    return folder


@pytest.fixture
def after_scan(monkeypatch):
    """Makes something happen once a scan has its row in scans.csv."""

    def arrange(number, event):
        add, calls = ScanLog.add, iter(range(1, 10**6))

        def add_with_event(*arguments):
            add(*arguments)
            if next(calls) == number:
                event()

        monkeypatch.setattr(ScanLog, "add", add_with_event)

    return arrange


@pytest.fixture(scope="module")
def floor():
    return PointMap.from_points(np.mgrid[0:5:0.1, 0:5:0.1, 0:1].reshape(3, -1).T)


def estimate(stamp_s, state=State.TRACKING, **changes):
    pose = bag_writers.pose(1.0, 2.0, yaw=0.5)
    whole = Estimate(
        stamp_s=stamp_s,
        state=state,
        T_map_base=pose,
        covariance=np.arange(36.0).reshape(6, 6),
        particles=pose[None],
        hypotheses=(Hypothesis(pose, 0.75, 1),),
        fit=0.5,
        usable=True,
        points_base=np.ones((4, 3)),
        T_odom_base=None,
        iterations=1,
    )
    return replace(whole, **changes)


def write(folder, point_map, estimates, **settings):
    with closing(RunMcap(folder, point_map, Config(**settings))) as file:
        for each in estimates:
            file.add(each, 1.0)
    return read(folder)


def test_the_file_agrees_with_scans_csv(run, results):
    topics, rows = read(run), results(run)[1]
    tracked = [row for row in rows if row["state"] == "tracking"]
    assert [len(topics[name]) for name in PER_SCAN] == [len(rows)] * len(PER_SCAN)
    stamps_s = [float(row["stamp"]) for row in rows]
    assert seconds(topics["/diagnostics"]) == pytest.approx(stamps_s, rel=0, abs=1e-6)
    for row, diagnostics in zip(rows, topics["/diagnostics"], strict=True):
        for key in ("state", "reason", "stamp", "ms", "hypotheses"):
            assert values(diagnostics)[key] == row[key]
    assert len(tracked) > 20
    for row, pose, tf in zip(tracked, topics["/pose"], topics["/tf"], strict=True):
        (link,) = tf.transforms
        assert seconds([pose, link]) == pytest.approx([float(row["stamp"])] * 2, rel=0, abs=1e-6)
        assert (pose.header.frame_id, link.child_frame_id) == ("map", "base_link")
        expected = pytest.approx([float(row[name]) for name in POSE_COLUMNS], abs=1e-6)
        assert numbers(pose.pose.pose.position, pose.pose.pose.orientation) == expected
        assert numbers(link.transform.translation, link.transform.rotation) == expected
        covariance = [float(row[f"cov_{axes}"]) for axes in ("xx", "xy", "yy", "zz")]
        assert pose.pose.covariance[[0, 1, 7, 14]] == pytest.approx(covariance)
    particles = [numbers(p.position, p.orientation)[:3] for p in topics["/particles"][-1].poses]
    assert len(particles) == Config().particles
    assert np.mean(particles, axis=0) == pytest.approx(
        [float(rows[-1][a]) for a in "xyz"], abs=0.05
    )


def test_scans_land_on_the_map_through_tf(run, walk):
    topics = read(run)
    assert topics["/map_cloud"][0].header.frame_id == "map"
    assert_scans_land_on_the_map(topics, walk.run.map_points)


def test_a_utm_map_keeps_its_millimetres(walk, spfloc, tmp_path):
    offset_m = np.array([512_345.678, 5_412_345.678, 300.0])
    np.savetxt(tmp_path / "utm.xyz", walk.run.map_points + offset_m, "%.3f")
    T_map_base = walk.run.T_map_base(walk.run.stamps_s[0])
    pose = [*T_map_base[:3, 3] + offset_m, *Rotation.from_matrix(T_map_base[:3, :3]).as_quat()]
    flags = ["--map", tmp_path / "utm.xyz", "--initial-pose", *pose, "--max-scans", 5, "--mcap"]
    spfloc(*walk.replay(tmp_path, *flags, start=False))
    assert_scans_land_on_the_map(read(tmp_path), walk.run.map_points + offset_m)


def test_the_file_is_indexed_compressed_and_offers_what_rviz_asks_for(run):
    with (run / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_header().profile == "ros2"
        summary = reader.get_summary()
        assert len(list(reader.iter_messages())) == summary.statistics.message_count
    assert {(c.compression, bool(c.message_index_offsets)) for c in summary.chunk_indexes} == {
        ("zstd", True)
    }
    assert {schema.encoding for schema in summary.schemas.values()} == {"ros2msg"}
    offers = {}
    for channel in summary.channels.values():
        assert channel.message_encoding == "cdr"
        (offers[channel.topic],) = yaml.safe_load(channel.metadata["offered_qos_profiles"])
    # Humble reads these as rmw's numbers: 1 is reliable, and transient local.
    assert offers["/tf_static"]["durability"] == 1
    layout = yaml.safe_load((ROOT / "config/localization.rviz").read_text())
    wanted = [d["Topic"] for d in layout["Visualization Manager"]["Displays"] if "Topic" in d]
    assert len(wanted) >= 5
    for topic in wanted:
        offer = offers[f"/{topic['Value']}"]
        latched = topic["Durability Policy"] == "Transient Local"
        assert (offer["reliability"], offer["durability"]) == (1, 1 if latched else 2)


@pytest.mark.ros
def test_ros_itself_reads_every_message_alike(run):
    require_ros()
    from importlib import import_module

    from rclpy.serialization import deserialize_message

    def assert_alike(real, ours):
        if hasattr(real, "get_fields_and_field_types"):
            for name in real.get_fields_and_field_types():
                assert_alike(getattr(real, name), getattr(ours, name))
        elif isinstance(real, list):
            for pair in zip(real, ours, strict=True):
                assert_alike(*pair)
        else:
            assert np.array_equal(ord(real) if isinstance(real, bytes) else real, ours)

    topics = read(run)
    with (run / "run.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            package, _, name = schema.name.split("/")
            kind = getattr(import_module(f"{package}.msg"), name)
            assert_alike(deserialize_message(message.data, kind), topics[channel.topic].pop(0))
    assert len(topics) == 9
    assert not any(topics.values())


def test_pose_and_tf_are_written_only_while_tracking(floor, tmp_path):
    nowhere = {"T_map_base": None, "covariance": None, "hypotheses": ()}
    estimates = [
        estimate(1.0, State.SEARCHING, **nowhere, particles=np.empty((0, 4, 4))),
        estimate(2.0, State.SEARCHING, particles=np.tile(np.eye(4), (1200, 1, 1))),
        estimate(3.0),
        estimate(4.0, sensors={"wheels": "set aside: frozen"}),
        estimate(5.0, State.LOST, points_base=np.empty((0, 3))),
    ]
    topics = write(tmp_path, floor, estimates, global_frame_id="site", base_frame_id="torso")
    links = [message.transforms[0] for message in topics["/tf"]]
    assert seconds(topics["/pose"]) == seconds(links) == [3.0, 4.0]
    assert (links[0].header.frame_id, links[0].child_frame_id) == ("site", "torso")
    assert topics["/pose"][0].pose.covariance.tolist() == list(range(36))
    assert [message.status[0].level for message in topics["/diagnostics"]] == [1, 1, 0, 1, 2]
    assert [cloud.width for cloud in topics["/thinned_points"]] == [4, 4, 4, 4, 0]
    assert [cloud.width for cloud in topics["/aligned_points"]] == [0, 4, 4, 4, 0]
    assert [len(message.poses) for message in topics["/particles"]] == [0, 400, 1, 1, 1]
    none, one = (message.markers for message in topics["/hypotheses"][:2])
    assert [marker.action for marker in none] == [none[0].DELETEALL]
    assert [(m.text, m.pose.position.y) for m in one[1:]] == [("", 2.0), ("0.75", 2.0)]


@pytest.mark.parametrize(
    ("stamps_s", "times_s", "notices"),
    [
        ([0.0, 0.1, 60.0], [0.0, 0.1, 60.0], 0),
        ([5.0, 5.0, 5.1], [5.0, 5.000001, 5.1], 0),
        ([-0.2, -0.1, 0.0, 0.1], [0.0, 0.1, 0.2, 0.3], 1),
        ([50.0, 50.1, 10.0, 10.1], [50.0, 50.1, 50.100001, 50.200001], 1),
        ([50.0, 1.7e9, 1.7e9 + 0.5], [50.0, 50.000001, 50.500001], 1),
        ([50.0, 1.7e9, 50.2], [50.0, 50.000001, 50.2], 1),
        ([4e9, 4e9 + 0.5], [0.0, 0.5], 1),
    ],
    ids=["zero", "repeated", "negative", "back", "clock set", "stray", "past int32"],
)
def test_times_rise_and_are_the_stamps_where_they_can_be(
    floor, tmp_path, caplog, stamps_s, times_s, notices
):
    topics = write(tmp_path, floor, map(estimate, stamps_s))
    assert seconds(topics["/pose"]) == pytest.approx(times_s, rel=0, abs=1e-9)
    assert seconds(topics["/map_cloud"]) == times_s[:1]
    assert [float(values(message)["stamp"]) for message in topics["/diagnostics"]] == stamps_s
    assert caplog.text.count("run.mcap goes on at") == notices


def test_scans_without_stamps_keep_their_nominal_ones(walk, spfloc, refusal, results, tmp_path):
    (scans := tmp_path / "scans").mkdir()
    for index in range(4):
        xyz = np.nan_to_num(walk.run.scan(index).points_sensor)
        np.pad(xyz, [(0, 0), (0, 1)]).tofile(scans / f"{index:06}.bin")
    unstamped = replace(walk, bag=scans)
    for inside in (scans, scans / "run"):
        assert "for the recording" in refusal(*unstamped.replay(inside, "--mcap"))
    printed = spfloc(*unstamped.replay(tmp_path / "run", "--mcap"))
    assert str(tmp_path / "run/run.mcap") in printed.out
    stamps_s = [float(row["stamp"]) for row in results(tmp_path / "run")[1]]
    assert seconds(read(tmp_path / "run")["/thinned_points"]) == stamps_s == [0.0, 0.1, 0.2, 0.3]


def test_messages_reach_the_disk_as_the_run_goes(floor, tmp_path):
    noise = np.random.default_rng(0).normal(size=(30, 50_000, 3))
    with closing(RunMcap(tmp_path, floor, Config())) as file:
        for index, cloud in enumerate(noise):
            file.add(estimate(index, points_base=cloud), 1.0)
        written = (tmp_path / "run.mcap").stat().st_size
    assert written > 0.8 * (tmp_path / "run.mcap").stat().st_size
    assert len(read(tmp_path)["/pose"]) == 30


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def damaged_cloud():
    raise InputError("a damaged cloud")


@pytest.mark.parametrize(("event", "status", "scans"), [(ctrl_c, 130, 4), (damaged_cloud, 2, 3)])
def test_a_run_that_is_cut_short_has_a_finished_file(
    walk, after_scan, tmp_path, event, status, scans
):
    after_scan(4, event)
    assert main(walk.replay(tmp_path, "--mcap")) == status
    assert len(read(tmp_path)["/diagnostics"]) == scans


def test_a_second_ctrl_c_while_a_scan_is_written_leaves_it_whole(
    walk, after_scan, monkeypatch, tmp_path
):
    add_message = Writer.add_message

    def interrupted(*arguments):
        monkeypatch.setattr(Writer, "add_message", add_message)
        ctrl_c()
        add_message(*arguments)

    after_scan(4, lambda: (ctrl_c(), monkeypatch.setattr(Writer, "add_message", interrupted)))
    assert main(walk.replay(tmp_path, "--mcap")) == 130
    assert not (tmp_path / "summary.json").exists()
    topics = read(tmp_path)
    assert [len(topics[name]) for name in PER_SCAN] == [4] * len(PER_SCAN)


FILL_THE_DISK = """
import sys, pickle
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from spf_localization import Config, InputError
from spf_localization.evaluation.run_mcap import RunMcap
point_map, estimate = pickle.load(sys.stdin.buffer)
try:
    with closing(RunMcap(Path("disk"), point_map, Config())) as file:
        for scans in range(1, 1000):
            file.add(replace(estimate, stamp_s=scans), 1.0)
except InputError as error:
    print(scans, error)
"""


def test_a_full_disk_ends_the_file_early_but_whole(floor, tmp_path):
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=24m tmpfs disk && "$@" && cp -r disk kept'
    on_small_disk = ["unshare", "-m", "sh", "-c", script, "sh"]
    if not shutil.which("unshare") or subprocess.call([*on_small_disk, "true"], cwd=tmp_path):
        pytest.skip("a small disk cannot be mounted here")
    (tmp_path / "kept").rmdir()
    noisy = estimate(0, points_base=np.random.default_rng(0).normal(size=(50_000, 3)))
    printed = subprocess.check_output(
        [*on_small_disk, sys.executable, "-c", FILL_THE_DISK],
        input=pickle.dumps((floor, noisy)),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    scans, message = printed.decode().split(" ", 1)
    assert message.startswith("the disk is full, so disk/run.mcap ends early")
    assert os.listdir(tmp_path / "kept") == ["run.mcap"]
    assert len(read(tmp_path / "kept")["/diagnostics"]) == int(scans) > 10


def test_a_file_that_cannot_be_finished_goes_and_the_other_results_stay(
    run, walk, refusal, results, monkeypatch, tmp_path
):
    limits, close = resource.getrlimit(resource.RLIMIT_FSIZE), RunMcap.close

    def close_with_no_room(file):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        try:
            close(file)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(RunMcap, "close", close_with_no_room)
    line = refusal(*walk.replay(tmp_path, "--mcap", "--max-scans", 3))
    assert f"{tmp_path / 'run.mcap'} cannot be written (File too large)" in line
    summary, rows = results(tmp_path)
    assert (summary["status"], len(rows)) == ("failed", 3)
    assert not (tmp_path / "run.mcap").exists()


def test_overwrite_treats_the_file_as_a_result(run, walk, spfloc, refusal, after_scan, tmp_path):
    shutil.copy(run / "run.mcap", tmp_path)
    earlier = contents(tmp_path)
    assert "already holds run.mcap" in refusal(*walk.replay(tmp_path))
    itself = replace(walk, bag=tmp_path / "run.mcap")
    assert "is the recording" in refusal(*itself.replay(tmp_path, "--overwrite"))
    after_scan(3, damaged_cloud)
    assert "damaged cloud" in refusal(*walk.replay(tmp_path, "--overwrite", "--mcap"))
    assert contents(tmp_path) == earlier

    spfloc(*walk.replay(tmp_path, "--overwrite", "--mcap", "--max-scans", 2))
    assert len(read(tmp_path)["/diagnostics"]) == 2
    spfloc(*walk.replay(tmp_path, "--overwrite", "--max-scans", 2))
    assert "run.mcap" not in contents(tmp_path)


def test_a_recording_named_run_mcap_is_never_replaced(walk, spfloc, refusal, tmp_path):
    recording = bag_writers.write_mcap(tmp_path / "run.mcap", [bag_writers.cloud(0.0)])
    before = recording.read_bytes()
    spfloc(*walk.replay(tmp_path, "--max-scans", 1))
    spfloc(*walk.replay(tmp_path, "--max-scans", 1, "--overwrite"))
    assert "not a replay's result" in refusal(*walk.replay(tmp_path, "--overwrite", "--mcap"))
    assert recording.read_bytes() == before


WITHOUT_ROS = """
import sys
from spf_localization.cli.main import main
sys.modules.update(dict.fromkeys(["rclpy", "std_msgs", "sensor_msgs", "geometry_msgs"]))
assert main([*sys.argv[1:], "--output", "plain"]) == 0
assert not [name for name in sys.modules if name.endswith(("mcap.writer", "run_mcap"))]
assert main([*sys.argv[1:], "--output", "with", "--mcap"]) == 0
"""


def test_it_needs_no_ros_and_changes_no_other_result(walk, tmp_path):
    command = [sys.executable, "-c", WITHOUT_ROS, *walk.replay(tmp_path, "--max-scans", 5)]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    plain, both = contents(tmp_path / "plain"), contents(tmp_path / "with")
    assert both.keys() - plain.keys() == {"run.mcap"}
    for name in ("trajectory.tum", "config.yaml"):
        assert plain[name] == both[name]


def test_a_disk_that_stays_full_is_reported_by_the_file_that_filled_it(
    run, walk, refusal, after_scan, tmp_path
):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    after_scan(2, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1])))
    try:
        line = refusal(*walk.replay(tmp_path, "--mcap", "--max-scans", 3))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "run.mcap cannot be written" in line
    assert not (tmp_path / "report.html").exists()
