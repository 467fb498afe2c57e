from types import SimpleNamespace

import numpy as np
import pytest
from bag_writers import points_at
from rosbags.typesys import Stores, get_typestore

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.point_times import PointTimes

STAMP_S = 1_600_000_000.5
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
POINTS, OFFSETS_S = points_at(0), np.linspace(0, 0.1, 300)


def message(points, extra=None, xyz_type="f4", height=1, rng=None):
    """A PointCloud2. With `rng`, its field order, padding and byte order are random."""
    columns = dict(zip("xyz", points.astype(xyz_type).T, strict=True)) | (extra or {})
    pad = (lambda: int(rng.integers(6))) if rng else (lambda: 0)
    big, fields, step = bool(rng and rng.random() < 0.5), [], pad()
    for name in rng.permutation(list(columns)) if rng else columns:
        datatype = DATATYPES[columns[name].dtype.str[1:]]
        fields.append(SimpleNamespace(name=str(name), offset=step, datatype=datatype, count=1))
        step += columns[name].itemsize + pad()
    table = np.full((len(points), step), 0xFF, "u1")
    for field in fields:
        values = columns[field.name]
        stored = values.astype(values.dtype.newbyteorder(">" if big else "<"))
        table[:, field.offset : field.offset + values.itemsize] = stored[:, None].view("u1")
    rows = np.pad(table.reshape(height, -1), ((0, 0), (0, pad())), constant_values=0xFF)
    return SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=int(STAMP_S), nanosec=500_000_000)),
        height=height,
        width=len(points) // height,
        fields=fields,
        is_bigendian=big,
        point_step=step,
        row_step=rows.shape[1],
        data=rows.tobytes(),
    )


def test_any_layout_gives_the_clean_clouds_result():
    rng, points = np.random.default_rng(0), POINTS.copy()
    points[::7], points[1::11, 1], points[2::13, 2] = 0, np.nan, -np.inf
    valid = np.isfinite(points).all(axis=1) & points.any(axis=1)
    times = {"t": np.round(OFFSETS_S * 1e9).astype("u4")}
    thinned = decode_cloud(message(points, times), 50)
    for _ in range(200):
        others = {
            f"f{i}": np.ones(300, rng.choice(list(DATATYPES))) for i in range(rng.integers(4))
        }
        msg = message(
            points, times | others, rng.choice(["f4", "f8"]), rng.choice([1, 4, 300]), rng
        )
        scan = decode_cloud(msg)
        assert scan.stamp_s == STAMP_S
        np.testing.assert_array_equal(scan.points_sensor, points[valid])
        np.testing.assert_allclose(scan.offsets_s, OFFSETS_S[valid], atol=1e-7)
        np.testing.assert_array_equal(decode_cloud(msg, 50).points_sensor, thinned.points_sensor)


@pytest.mark.parametrize(
    ("name", "values", "first_s"),
    [
        pytest.param("t", (OFFSETS_S * 1e9).astype("u4"), 0, id="ouster"),
        pytest.param("t", (OFFSETS_S * 1e9).astype("f4"), 0, id="ouster-as-float"),
        pytest.param("time", OFFSETS_S.astype("f4"), 0, id="velodyne"),
        pytest.param("time", (OFFSETS_S - 0.1).astype("f4"), -0.1, id="velodyne-negative"),
        pytest.param("timestamp", STAMP_S + OFFSETS_S, 0, id="hesai"),
        pytest.param("timestamp", STAMP_S + OFFSETS_S - 0.1, -0.1, id="robosense"),
        pytest.param("timestamp", (STAMP_S + OFFSETS_S) * 1e9, 0, id="livox"),
        pytest.param("offset_time", (OFFSETS_S * 1e9).astype("u4"), 0, id="livox-offset"),
        pytest.param("time", (OFFSETS_S * 1e3).astype("f4"), 0, id="milliseconds"),
        pytest.param("t", (OFFSETS_S * 1e6).round().astype("u4"), 0, id="microseconds"),
    ],
)
def test_each_drivers_times_become_seconds_from_the_stamp(name, values, first_s, caplog):
    scan = decode_cloud(message(POINTS, {name: values}), None, PointTimes("lidar"))
    np.testing.assert_allclose(scan.offsets_s, OFFSETS_S + first_s, atol=1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"t": np.zeros(300, "u4")},
        {"time": (OFFSETS_S * 10).astype("f4")},
        {"time": np.full(300, np.nan, "f4")},
    ],
)
def test_useless_times_are_left_out_with_one_notice(extra, caplog):
    point_times = PointTimes("lidar")
    scans = [decode_cloud(message(POINTS, extra), None, point_times) for _ in range(3)]
    assert all(scan.offsets_s is None and len(scan.points_sensor) == 300 for scan in scans)
    assert len(caplog.records) == 1


@pytest.mark.parametrize("per_s", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("clock_s", [STAMP_S + 37, 4280.9])
def test_times_on_another_clock_count_from_the_first_point(clock_s, per_s, caplog):
    point_times = PointTimes("lidar")
    for index in range(8):
        times = {"timestamp": (clock_s + index / 10 + OFFSETS_S) * per_s}
        scan = decode_cloud(message(POINTS, times), None, point_times)
        np.testing.assert_allclose(scan.offsets_s, OFFSETS_S, atol=1e-6)
    assert caplog.text.count("on another clock") == 1


def test_a_sensors_convention_outlasts_a_cloud_that_suggests_another():
    point_times = PointTimes()

    def offsets_s(times):
        return decode_cloud(message(POINTS, {"timestamp": times}), None, point_times).offsets_s

    for _ in range(5):
        offsets_s(STAMP_S + 0.6 + OFFSETS_S)
    np.testing.assert_allclose(offsets_s(STAMP_S + 0.3 + OFFSETS_S), OFFSETS_S, atol=1e-6)
    assert offsets_s(STAMP_S + 1000 * OFFSETS_S) is None


def test_a_nearly_empty_scan_does_not_cast_doubt_on_the_times(caplog):
    beam, column = (index.ravel() for index in np.indices((64, 1024)))
    azimuth = np.pi + 2 * np.pi * column / 1024
    points = np.column_stack([9 * np.cos(azimuth), 9 * np.sin(azimuth), beam / 10])
    times = {"t": (column * 1e8 / 1024).astype("u4")}
    point_times = PointTimes("lidar")
    for returned in (column < 8, column == 500, (column == 700) & (beam == 3)):
        scan = decode_cloud(message(points * returned[:, None], times), None, point_times)
        assert scan.offsets_s is None
        assert len(scan.points_sensor) == returned.sum()
    assert not caplog.text
    decode_cloud(
        message(points * (column < 200)[:, None], {"t": 0 * times["t"]}), None, point_times
    )
    assert "all but constant" in caplog.text


@pytest.mark.parametrize("points", [np.empty((0, 3)), np.full((9, 3), np.nan), np.zeros((9, 3))])
def test_a_cloud_without_returns_is_an_empty_scan(points):
    assert decode_cloud(message(points), 5).points_sensor.shape == (0, 3)


@pytest.mark.parametrize("order", ["rows", "columns", "flat columns"])
def test_thinning_covers_beams_and_azimuths_evenly(order):
    beam, azimuth = np.indices((64, 1024))
    grid = np.stack([beam, azimuth, np.ones_like(beam)], axis=-1)
    stored = grid if order == "rows" else grid.transpose(1, 0, 2)
    height = 1 if order == "flat columns" else len(stored)
    kept = decode_cloud(message(stored.reshape(-1, 3), height=height), 8192).points_sensor
    assert len(np.unique(kept, axis=0)) == 8192
    assert abs(np.bincount(kept[:, 0].astype(int)) / 128 - 1).max() < 0.3
    assert abs(np.bincount(kept[:, 1].astype(int) // 16) / 128 - 1).max() < 0.1
    patches = np.histogram2d(kept[:, 0], kept[:, 1], (8, 64), ((0, 64), (0, 1024)))[0]
    assert (patches == 16).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"width": 301}, "needs 3,612 bytes but holds 3,600"),
        ({"width": 2**32 - 1, "height": 2**32 - 1}, "limit is 10,000,000"),
        ({"point_step": 11}, "reach past its point_step"),
        ({"fields": message(POINTS).fields[:2]}, r"lacks x, y or z \(its fields: x, y\)"),
        ({"fields": message(POINTS, xyz_type="i2").fields}, "integers"),
    ],
)
def test_a_malformed_cloud_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        decode_cloud(SimpleNamespace(**vars(message(POINTS)) | change))


def test_random_sizes_never_read_outside_the_data():
    """The compiled loop checks no bounds. Bytes round the data would decode to 12.078431."""
    rng, decoded = np.random.default_rng(0), 0
    for _ in range(2000):
        msg, size = message(np.ones((24, 3)), height=4), int(rng.integers(200, 289))
        msg.data = memoryview(b"A" * 999 + msg.data[:size] + b"A" * 9999)[999 : 999 + size]
        for name, step in (("width", 1), ("height", 1), ("point_step", 4), ("row_step", 4)):
            setattr(msg, name, max(0, getattr(msg, name) + step * int(rng.integers(-2, 3))))
        try:
            assert (decode_cloud(msg).points_sensor == 1).all()
            decoded += 1
        except InputError:
            pass
    assert decoded > 100


def test_a_real_unaligned_cloud(shared_data):
    data = (shared_data / "formats/pointcloud2_unaligned.cdr").read_bytes()
    msg = get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr(data, "sensor_msgs/msg/PointCloud2")
    rows = np.frombuffer(msg.data, [("xyz", "3f4"), ("others", "V6"), ("timestamp", "f8")])
    rows = rows[np.isfinite(rows["xyz"]).all(axis=1) & rows["xyz"].any(axis=1)]
    scan = decode_cloud(msg)
    np.testing.assert_array_equal(scan.points_sensor, rows["xyz"])
    np.testing.assert_allclose(scan.offsets_s, rows["timestamp"] - scan.stamp_s, atol=1e-6)
