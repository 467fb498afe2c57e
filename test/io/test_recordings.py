"""Every container, whole, split, cut short and damaged."""

import shutil
import sqlite3
import struct
import tempfile
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from bag_writers import (
    CONTAINERS,
    T0,
    cloud,
    damage,
    livox,
    odometry,
    points_at,
    pose,
    static,
    write_mcap,
    write_ros1,
    write_ros2,
)
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.recordings.recording import Recording


def drive(scans, first=0):
    times_s = np.arange(first, first + scans) / 10
    mount = static("base_link", "lidar", pose(z=1), log_s=first / 10 - 0.01)
    return [mount, *map(cloud, times_s), *map(odometry, times_s + 0.05)]


def scan_times(paths):
    """When the scans were taken, having checked that each holds its own points."""
    with Recording(paths) as recording:
        scans = [decode_cloud(m.parse()) for m in recording.messages(["/points"])]
    for scan in scans:
        np.testing.assert_array_equal(scan.points_sensor, points_at(scan.stamp_s - T0))
    return [round((scan.stamp_s - T0) * 10) for scan in scans]


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_lone_file_gives_back_what_was_written(container, tmp_path, caplog):
    folder = tmp_path / "données #1 50%?"
    path = CONTAINERS[container](tmp_path, entries := drive(12))
    folder.mkdir()
    path = shutil.move(path, folder)
    with Recording(path) as recording:
        counts = {name: topic.count for name, topic in recording.topics.items()}
        logged = [(m.log_ns, m.topic) for m in recording.messages(recording.topics)]
    assert counts == {"/points": 12, "/odom": 12, "/tf_static": 1}
    assert logged == sorted((entry.log_ns, entry.topic) for entry in entries)
    assert scan_times(path) == scan_times(folder) == list(range(12))
    assert str(path) not in caplog.text
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("container", ["ros1-lz4", "sqlite", "mcap-zstd-file"])
def test_split_bags_are_read_by_time_and_not_by_name(container, tmp_path):
    (folder := tmp_path / "split").mkdir()
    for part in range(16):
        (scratch := tmp_path / str(part)).mkdir()
        path = CONTAINERS[container](scratch, drive(2, first=2 * part))
        path.rename(folder / f"{'zyx'[part % 3]}_{part}{''.join(path.suffixes)}")
    files = sorted(folder.iterdir())
    assert scan_times(folder) == scan_times([*files, files[3]]) == list(range(32))


def test_bags_recorded_side_by_side_are_merged(tmp_path):
    write_ros1(tmp_path / "even.bag", [cloud(i / 10) for i in range(0, 20, 2)])
    write_mcap(tmp_path / "odd.mcap", [cloud(i / 10) for i in range(1, 20, 2)])
    assert scan_times(tmp_path) == list(range(20))


def test_copies_that_tools_leave_behind_are_not_played_twice(tmp_path):
    shutil.copy(write_ros1(tmp_path / "a.bag", drive(3)), tmp_path / "a.orig.bag")
    write_ros1(tmp_path / "b.bag.active", drive(2, first=3))
    assert scan_times(tmp_path) == list(range(5))


def test_a_ros2_folder_is_found_from_above_and_a_missing_file_is_reported(tmp_path, caplog):
    metadata = write_ros2(tmp_path / "run", drive(3)) / "metadata.yaml"
    (tmp_path / "map.pcd").write_text("not a scan")
    assert scan_times(tmp_path) == scan_times(metadata) == [0, 1, 2]
    assert "lacks" not in caplog.text
    text = "rosbag2_bagfile_information: {relative_file_paths: [run.db3, run_1.db3]}"
    metadata.write_text(text)
    assert scan_times(metadata.parent) == [0, 1, 2]
    assert "lacks run_1.db3" in caplog.text
    metadata.write_text("{{{")
    assert scan_times(metadata.parent) == [0, 1, 2]
    write_ros2(tmp_path / "other", drive(1))
    with pytest.raises(InputError, match=r"several recordings \(other, run\)"):
        Recording(tmp_path)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_cut_keeps_what_precedes_it_and_is_reported_once(container, tmp_path, caplog):
    path = CONTAINERS[container](tmp_path, drive(200))
    data = path.read_bytes()
    # A zstd stream loses its last block of 128 kB.
    slack = 45 if container.endswith("file") else 12
    for share in (0.7, 0.37):
        path.write_bytes(data[: int(share * len(data))])
        caplog.clear()
        found = scan_times(path)
        assert found == list(range(len(found)))
        assert share * 200 - slack <= len(found) < 200
        assert caplog.text.count(f"{path} was cut short") == 1
        assert "damaged" not in caplog.text


@pytest.mark.parametrize("compression", [None, "LZ4", "BZ2"])
def test_a_ros1_bag_as_a_killed_recorder_leaves_it(compression, tmp_path, caplog):
    """No index, and the last chunk's sizes not filled in."""
    path = write_ros1(tmp_path / "a.bag.active", drive(20), compression)
    with AnyReader([shutil.copy(path, tmp_path / "whole.bag")]) as reader:
        last = max(reader.readers[0].chunks.values(), key=lambda chunk: chunk.datapos)
    data = bytearray(path.read_bytes()[: last.datapos + last.datasize])
    struct.pack_into("<Q", data, data.index(b"index_pos=") + 10, 0)
    struct.pack_into("<I", data, data.rindex(b"size=", 0, last.datapos) + 5, 0)
    struct.pack_into("<I", data, last.datapos - 4, 0)
    path.write_bytes(data)
    assert scan_times(path) == list(range(20))
    assert "cut short" in caplog.text


def test_messages_left_in_sqlites_write_ahead_log_are_used(tmp_path, caplog):
    path = CONTAINERS["sqlite"](tmp_path, drive(10))
    (crashed := tmp_path / "crashed").mkdir()
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 8").fetchall()
        database.execute("DELETE FROM messages WHERE id > 8")
        database.execute("PRAGMA journal_mode=WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        for name in (path.name, f"{path.name}-wal"):
            shutil.copy(path.with_name(name), crashed)
    assert scan_times(crashed) == list(range(10))
    assert "not closed" in caplog.text


def test_a_cut_that_takes_the_inner_nodes_of_sqlites_tree(tmp_path):
    path = CONTAINERS["sqlite"](tmp_path, [cloud(i / 10) for i in range(1500)])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 5])
    found = scan_times(path)
    assert found == list(range(len(found)))
    assert len(found) > 280


@pytest.mark.parametrize("container", ["ros1-bz2", "mcap-zstd", "mcap-lz4", "sqlite"])
def test_damage_in_the_middle_costs_only_its_block(container, tmp_path, caplog):
    path = CONTAINERS[container](tmp_path, drive(60))
    data = bytearray(path.read_bytes())
    middle = len(data) // 8192 * 4096
    data[middle : middle + 8192] = bytes(8192)
    path.write_bytes(data)
    found = scan_times(path)
    assert found == sorted(set(found))
    assert 50 < len(found) < 60
    assert found[-1] == 59
    assert "using all that is readable" in caplog.text


def test_an_empty_last_file_does_not_lose_the_others(tmp_path, caplog):
    write_ros1(tmp_path / "a_0.bag", drive(3))
    (tmp_path / "a_1.bag.active").touch()
    assert scan_times(tmp_path) == [0, 1, 2]
    assert "a_1.bag.active is empty" in caplog.text


@pytest.mark.parametrize("container", CONTAINERS)
def test_corruption_gives_scans_or_one_line_and_allocates_little(container, tmp_path):
    path = CONTAINERS[container](tmp_path, drive(6))
    data, rng, played = path.read_bytes(), np.random.default_rng(1), 0
    assert len(scan_times(path)) == 6
    tracemalloc.start()
    try:
        for _ in range(20):
            path.write_bytes(damage(data, rng))
            try:
                with Playback(path) as playback:
                    played += bool([e.decode() for e in playback if isinstance(e, CloudEvent)])
            except InputError as error:
                assert "\n" not in str(error)
                assert path.name in str(error)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert played


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("gone.bag", None, "does not exist"),
        ("a.bag", b"", "is empty"),
        ("a.bag", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.bag", b"<html>Quota exceeded</html>", "does not start as a bag"),
        ("a.bag", b"#ROSBAG V2.0\n\xff\xff\xff\xff", "no readable message"),
        ("a.mcap", b"\x89MCAP0\r\n\x06" + b"\xff" * 80, "no readable message"),
        ("a.db3", b"SQLite format 3\0" + b"\x01" * 200, "no readable message"),
        ("a.db3.zstd", b"\x28\xb5\x2f\xfd\xff\xff", "none of it unpacks"),
        ("a.pcap", b"\xd4\xc3\xb2\xa1", "no known recording format"),
    ],
)
def test_what_is_no_recording_is_named(name, content, words, tmp_path):
    with pytest.raises(InputError, match="holds no recording"):
        Recording(tmp_path)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        Recording(tmp_path / name)


def test_unpacked_copies_are_deleted(tmp_path, monkeypatch):
    path = CONTAINERS["sqlite-zstd-file"](tmp_path, drive(2))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with Recording(path):
        assert list(scratch.iterdir())
    with pytest.raises(InputError):
        Recording([path, tmp_path / "gone.bag"])
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("container", ["ros1", "mcap"])
@pytest.mark.parametrize("frame", ["livox_frame"[:length] for length in range(4, 12)])
def test_livox_custom_messages_become_clouds(container, frame, tmp_path):
    points, offsets_ns = points_at(1.0, 50), np.arange(50) * 2_000_000
    entries = [livox(0.0, frame, points[:0], offsets_ns[:0]), livox(1.0, frame, points, offsets_ns)]
    with Playback(CONTAINERS[container](tmp_path, entries)) as playback:
        empty, scan = (event.decode() for event in playback)
    assert (playback.sensor_frame, scan.stamp_s, len(empty.points_sensor)) == (frame, T0 + 1, 0)
    np.testing.assert_array_equal(scan.points_sensor, points)
    np.testing.assert_allclose(scan.offsets_s, offsets_ns * 1e-9, atol=1e-7)


def test_ros1_messages_come_out_as_ros2_would_send_them(tmp_path):
    payloads = []
    for container in ("ros1", "mcap-lz4"):
        with Recording(CONTAINERS[container](tmp_path, drive(2))) as recording:
            payloads.append([message.cdr() for message in recording.messages(recording.topics)])
    with (tmp_path / "a.mcap").open("rb") as file:
        written = [message.data for _, _, message in make_reader(file).iter_messages()]
    assert payloads[0] == payloads[1] == written


@pytest.mark.parametrize("name", ["newer-college-quad/quad_1.bag", "kitti-drive/drive"])
def test_real_bags_agree_with_rosbags(name, shared_data):
    store = get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([shared_data / name], default_typestore=store) as reader:
        expected = sorted((ns, c.topic, hash(bytes(data))) for c, ns, data in reader.messages())
    with Recording(shared_data / name) as recording:
        messages = recording.messages(recording.topics)
        found = [(m.log_ns, m.topic, hash(bytes(m.data))) for m in messages]
    assert sorted(found) == expected
    assert [row[0] for row in found] == [row[0] for row in expected]


def test_real_ros1_messages_in_mcap(shared_data):
    with Playback(shared_data / "formats/ouster_ros1_profile.mcap") as playback:
        scans = [event.decode() for event in playback if isinstance(event, CloudEvent)]
    assert (playback.points_topic, playback.base_frame) == ("/os1_cloud_node/points", "os1_lidar")
    assert len(scans) == 2
    for scan in scans:
        assert len(scan.points_sensor) > 20_000
        assert 0.09 < np.ptp(scan.offsets_s) < 0.11


def test_real_raw_packets_get_a_way_forward(shared_data):
    with pytest.raises(InputError, match=r"lidar_packets \(32 x PacketMsg\).*driver"):
        Playback(shared_data / "formats/ouster_packets_only.bag")


@pytest.mark.parametrize(
    ("name", "least_scans"),
    [("newer-college-quad/quad_0.bag", 5), ("kitti-drive/drive/drive.mcap", 150)],
)
def test_half_of_a_real_bag(name, least_scans, shared_data, tmp_path, caplog):
    data = (shared_data / name).read_bytes()
    (tmp_path / "half").write_bytes(data[: len(data) // 2])
    with Playback(tmp_path / "half") as playback:
        scans = [event.decode(100) for event in playback if isinstance(event, CloudEvent)]
    assert len(scans) == playback.expected_scans >= least_scans
    assert all(len(scan.points_sensor) == 100 for scan in scans)
    assert "cut short" in caplog.text
