"""The cloud decoder: any layout gives the same scan, and a false header gives `InputError`."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from spf_localization import InputError
from spf_localization.io.cloud import decode_cloud

pytestmark = pytest.mark.usefixtures("no_hang")

STAMP_S = 1_600_000_000
DATATYPES = {"u1": 2, "u4": 6, "f4": 7, "f8": 8}
# Ouster's, Velodyne's and Hesai's: field name to (type, units per second, zero).
CLOCKS = {"t": ("u4", 1e9, 0), "time": ("f4", 1, 0), "timestamp": ("f8", 1, STAMP_S)}
coordinates = st.integers(-800, 800).map(lambda n: n / 8) | st.sampled_from([0, np.nan, np.inf])
uint32 = st.integers(0, 64) | st.sampled_from([2**16, 2**31, 2**32 - 1])


@st.composite
def clouds(draw):
    """A PointCloud2 of any field order, padding and byte order, and its valid points and times."""
    height, width = draw(st.integers(1, 3)), draw(st.integers(1, 6))
    points = draw(arrays(float, (height * width, 3), elements=coordinates))
    offsets_s = np.linspace(0.01, 0.1, len(points))
    clock = draw(st.sampled_from(list(CLOCKS)))
    kind, per_s, zero = CLOCKS[clock]
    columns = dict(zip("xyz", points.T.astype(draw(st.sampled_from(["f4", "f8"]))), strict=True))
    columns[clock] = (offsets_s * per_s + zero).astype(kind)
    columns["ring"] = np.ones(len(points), "u1")

    big, padding = draw(st.booleans()), st.integers(0, 5)
    fields, blocks = [], []
    for name in draw(st.permutations(list(columns))):
        values = columns[name]
        blocks.append(np.full((len(points), draw(padding)), 0xFF, "u1"))
        offset = sum(block.shape[1] for block in blocks)
        datatype = DATATYPES[values.dtype.str[1:]]
        fields.append(SimpleNamespace(name=name, offset=offset, datatype=datatype, count=1))
        stored = values.astype(values.dtype.newbyteorder(">" if big else "<"))
        blocks.append(stored.view("u1").reshape(len(points), -1))
    table = np.hstack(blocks)
    rows = np.pad(table.reshape(height, -1), ((0, 0), (0, draw(padding))), constant_values=0xFF)
    message = SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=STAMP_S, nanosec=0)),
        height=height,
        width=width,
        fields=fields,
        is_bigendian=big,
        point_step=table.shape[1],
        row_step=rows.shape[1],
        data=rows.tobytes(),
    )
    valid = np.isfinite(points).all(axis=1) & points.any(axis=1)
    return message, points[valid], offsets_s[valid]


@given(clouds())
def test_the_valid_points_and_their_times_come_back(cloud):
    message, points, offsets_s = cloud
    scan = decode_cloud(message)
    assert scan.stamp_s == STAMP_S
    assert_array_equal(scan.points_sensor, points)
    if len(points) > 1:
        assert_allclose(scan.offsets_s, offsets_s, atol=1e-6)


@given(clouds(), st.integers(2, 10))
def test_thinning_fills_the_budget_with_distinct_points_at_their_own_times(cloud, budget):
    message, points, offsets_s = cloud
    scan = decode_cloud(message, budget)
    assert len(scan.points_sensor) == min(budget, len(points))
    if len(points) > 1:
        chosen = np.abs(scan.offsets_s[:, None] - offsets_s).argmin(axis=1)
        assert (np.diff(chosen) > 0).all()
        assert_array_equal(scan.points_sensor, points[chosen])


@given(clouds(), st.data())
def test_a_cloud_that_lacks_bytes_is_refused(cloud, data):
    message = cloud[0]
    needed = message.height * message.width * message.point_step
    message.data = message.data[: needed - data.draw(st.integers(1, needed))]
    with pytest.raises(InputError, match="bytes but holds"):
        decode_cloud(message)


@pytest.mark.parametrize("part", ["sizes", "fields", "data"])
@given(cloud=clouds(), data=st.data())
def test_a_damaged_cloud_is_refused_or_gives_finite_points(part, cloud, data):
    message = cloud[0]
    if part == "sizes":
        names = st.sampled_from(["height", "width", "point_step", "row_step"])
        vars(message).update(data.draw(st.dictionaries(names, uint32, min_size=1)))
    elif part == "fields":
        changes = {"offset": uint32, "datatype": st.integers(0, 12), "name": st.text("xyzt\n\0")}
        field = data.draw(st.sampled_from(message.fields))
        vars(field).update(data.draw(st.fixed_dictionaries({}, optional=changes)))
    else:
        message.data = data.draw(st.binary(min_size=len(message.data), max_size=1000))
    try:
        scan = decode_cloud(message)
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert len(scan.points_sensor) <= message.height * message.width
    assert np.isfinite(scan.points_sensor).all()
    assert scan.offsets_s is None or (np.abs(scan.offsets_s) <= 0.5).all()
