import numpy as np
import pytest
from bag_writers import cloud, points_at, write_ros1
from pypcd4 import Encoding, PointCloud

from spf_localization.errors import InputError
from spf_localization.io.maps.map_file import write_map
from spf_localization.io.recordings.playback import Playback
from spf_localization.io.recordings.recording import Recording
from spf_localization.io.settings.presets import preset
from spf_localization.localization.config import Config


def scans_of(path, *options):
    with Playback(path, *options) as playback:
        return [event.decode() for event in playback]


def write_kitti(folder, numbers):
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        rows = np.column_stack([points_at(number), np.full(300, 0.5)]).astype("f4")
        rows.tofile(folder / f"{number:06d}.bin")


@pytest.mark.parametrize("encoding", [Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED])
def test_newer_college_pcds_with_the_preset(encoding, tmp_path):
    times_ns = np.arange(300) * 300_000
    for index, stamp in enumerate(["1583836591_82590976", "1583836591_182590976", "1583836592_5"]):
        path, columns = tmp_path / f"cloud_{stamp}.pcd", [*points_at(index).T, times_ns]
        types = (np.float32, np.float32, np.float32, np.uint32)
        PointCloud.from_points(columns, ("x", "y", "z", "t"), types).save(path, encoding)
        path.write_bytes(path.read_bytes() + bytes(3000))
    config = Config().updated(preset("newer-college-2020"))
    scans = scans_of(tmp_path, config, "base")
    stamps_s = [scan.stamp_s - 1583836591 for scan in scans]
    assert stamps_s == pytest.approx([0.082591, 0.182591, 1.0], abs=1e-6)
    for index, scan in enumerate(scans):
        np.testing.assert_allclose(scan.points_sensor, points_at(index), atol=1e-6)
        np.testing.assert_allclose(scan.offsets_s, times_ns * 1e-9, atol=1e-7)
    with Recording(tmp_path) as recording:
        assert all(message.cdr() for message in recording.messages(recording.topics))


@pytest.mark.parametrize(
    "name", ["1600000000.25.pcd", "scan_1600000000250000000.PLY", "1600000000250.pcd"]
)
def test_a_time_in_the_name(name, tmp_path):
    write_map(tmp_path / name, points_at(0))
    (scan,) = scans_of(tmp_path)
    assert scan.stamp_s == 1600000000.25
    np.testing.assert_array_equal(scan.points_sensor, points_at(0))


def test_a_kitti_sequence_and_a_part_of_it(tmp_path):
    write_kitti(tmp_path / "velodyne", range(3))
    (tmp_path / "times.txt").write_text("0.000000e+00\r\n1.037359e-01\r\n2.073381e-01\r\n")
    for path in (tmp_path, tmp_path / "velodyne"):
        scans = scans_of(path)
        assert [scan.stamp_s for scan in scans] == pytest.approx([0, 0.1037359, 0.2073381])
        np.testing.assert_array_equal(scans[2].points_sensor, points_at(2))
    (tmp_path / "velodyne/000001.bin").unlink()
    assert [scan.stamp_s for scan in scans_of(tmp_path)] == pytest.approx([0, 0.2073381])
    (tmp_path / "times.txt").write_text("0\n")
    with pytest.raises(InputError, match="1 times for 2 scans"):
        scans_of(tmp_path)
    (tmp_path / "times.txt").write_text("0\nnan\n")
    with pytest.raises(InputError, match="`nan` is no time"):
        scans_of(tmp_path)


def test_kitti_raw_data(tmp_path):
    write_kitti(tmp_path / "velodyne_points/data", range(2))
    dates = "2011-10-03 12:55:34.500000000\n2011-10-03 12:55:34.625000000\n"
    (tmp_path / "velodyne_points/timestamps.txt").write_text(dates)
    assert [scan.stamp_s for scan in scans_of(tmp_path)] == [1317646534.5, 1317646534.625]


def test_without_times_the_order_is_by_number_and_gaps_count_as_time(tmp_path, caplog):
    for number in (10, 2, 1):
        write_map(tmp_path / f"scan{number}.pcd", points_at(number))
    scans = scans_of(tmp_path)
    assert [scan.stamp_s for scan in scans] == pytest.approx([0, 0.1, 0.9])
    np.testing.assert_array_equal(scans[2].points_sensor, points_at(10))
    assert "10 scans a second" in caplog.text
    assert "lacks 7 of its numbered scans" in caplog.text
    write_map(tmp_path / "unnumbered.pcd", points_at(0))
    assert [scan.stamp_s for scan in scans_of(tmp_path)] == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(("clock_s", "per_s"), [(1_639_647_695.5, 1), (1.6e9, 1e9), (80.0, 1e6)])
def test_point_times_stamp_scans_that_have_no_stamps(clock_s, per_s, tmp_path):
    starts_s = clock_s + 0.05 * np.array([*range(30), *range(40, 50)])
    offsets_s = np.linspace(0, 0.05, 300)
    for number, start_s in enumerate(starts_s):
        columns = [*points_at(number).T, (start_s + offsets_s) * per_s]
        types = (np.float32, np.float32, np.float32, np.float64)
        scan = PointCloud.from_points(columns, ("x", "y", "z", "timestamp"), types)
        scan.save(tmp_path / f"{number}.pcd")
    (tmp_path / "3.pcd").write_text("cut")
    scans = scans_of(tmp_path)
    np.testing.assert_allclose([scan.stamp_s for scan in scans], starts_s, rtol=0, atol=1e-6)
    np.testing.assert_allclose([s.offsets_s for s in scans[4:]], [offsets_s] * 36, atol=1e-6)


def test_a_scan_that_was_cut_is_empty_and_named(tmp_path, caplog):
    write_kitti(tmp_path, range(3))
    (tmp_path / "000001.bin").write_bytes(bytes(100))
    assert [len(scan.points_sensor) for scan in scans_of(tmp_path)] == [300, 0, 300]
    assert "000001.bin is truncated" in caplog.text


def test_other_layouts_and_sizes_are_refused(tmp_path):
    path = tmp_path / "0.bin"
    np.column_stack([points_at(0), np.ones((300, 2))]).astype("f4").tofile(path)
    with pytest.raises(InputError, match="not rows of four float32"):
        scans_of(tmp_path)
    with path.open("wb") as file:
        file.truncate(16 * 10_000_001)
    with pytest.raises(InputError, match="limit is 10,000,000"):
        scans_of(tmp_path)
    with pytest.raises(InputError, match="among bags"):
        scans_of([path, write_ros1(tmp_path / "a.bag", [cloud(0)])])


def test_a_map_among_stamped_scans_is_refused(tmp_path):
    for name in ("1600000000.1.pcd", "map.pcd"):
        write_map(tmp_path / name, points_at(0))
    with pytest.raises(InputError, match=r"map\.pcd has no time in its name"):
        scans_of(tmp_path)
