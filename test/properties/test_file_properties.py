"""Map and trajectory files: what was written is read back, and damage gives `InputError`."""

import struct
from itertools import islice, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from input_strategies import damaged, poses, read_or_refuse, with_each_word_swapped
from map_writers import POINTS, WRITERS, axes, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.io.trajectories.trajectory import read_trajectory, tum_line

pytestmark = pytest.mark.usefixtures("no_hang")

POINT_FILES = [name for name in WRITERS if name.endswith((".pcd", ".ply"))]
TRAJECTORY_FORMATS = ["tum", "newer-college", "kitti"]
# Eighths of a metre are exact in float32 and in every writer's text.
clouds = arrays(int, st.tuples(st.integers(1, 30), st.just(3)), elements=st.integers(-8000, 8000))
clouds = clouds.map(lambda eighths: eighths / 8)


def read_points(path):
    # A damaged octree may validly describe a solid block of many millions of cells.
    return np.vstack(list(islice(open_map(path).chunks(), 2)))


@pytest.mark.parametrize("name", POINT_FILES)
@given(points=clouds, kind=st.sampled_from(["f4", "f8"]), data=st.data())
def test_points_come_back_whatever_the_other_fields(tmp_path, name, points, kind, data):
    others = data.draw(st.lists(st.sampled_from(["u1", "i2", "u4", "f4", "f8"]), max_size=3))
    columns = axes(points, kind) | {f"a{i}": np.ones(len(points), k) for i, k in enumerate(others)}
    shuffled = {key: columns[key] for key in data.draw(st.permutations(list(columns)))}
    assert_array_equal(read_points(sample(tmp_path, name, shuffled)), points)


@pytest.mark.parametrize("name", ["map.pcd", "map.ply"])
@given(points=clouds, origin_m=st.floats(-1e7, 1e7))
def test_a_written_map_keeps_millimetres_at_any_origin(tmp_path, name, points, origin_m):
    write_map(tmp_path / name, points + origin_m)
    assert_allclose(read_points(tmp_path / name), points + origin_m, rtol=0, atol=1e-3)


def octree(leaves, binary):
    """The node count and bytes of a tree, from {child numbers from the root: occupied}."""
    if () in leaves:
        return 1, b"" if binary else struct.pack("<fB", 2 if leaves[()] else -2, 0)
    count, bits, body = 1, 0, b""
    for child in sorted({path[0] for path in leaves}):
        below = {path[1:]: value for path, value in leaves.items() if path[0] == child}
        nodes, data = octree(below, binary)
        count += nodes
        body += data
        state = 1 + below[()] if () in below else 3
        bits |= state << 2 * child if binary else 1 << child
    return count, (struct.pack("<H", bits) if binary else struct.pack("<fB", 1, bits)) + body


@pytest.mark.parametrize("name", ["map.bt", "map.ot"])
@given(
    cubes=st.dictionaries(
        st.tuples(*[st.integers(-(2**13), 2**13 - 1).map(lambda key: 4 * key)] * 3),
        st.tuples(st.sampled_from([1, 2, 4]), st.booleans()),
        max_size=5,
    ).filter(lambda cubes: any(occupied for _, occupied in cubes.values())),
    cell_m=st.sampled_from([0.05, 0.2, 1.0]),
)
def test_an_octree_gives_the_centres_of_its_occupied_cells(tmp_path, name, cubes, cell_m):
    leaves, cells, binary = {}, [], name.endswith(".bt")
    for corner, (side, occupied) in cubes.items():
        keys = [key + 2**15 for key in corner]
        levels = range(15, side.bit_length() - 2, -1)
        path = [sum((key >> level & 1) << i for i, key in enumerate(keys)) for level in levels]
        leaves[tuple(path)] = occupied
        if occupied:
            cells += product(*(range(key, key + side) for key in corner))
    count, body = octree(leaves, binary)
    title = "binary file" if binary else "file"
    header = f"# Octomap OcTree {title}\nid OcTree\nsize {count}\nres {cell_m}\ndata\n"
    (tmp_path / name).write_bytes(header.encode() + body)
    points = np.vstack(list(open_map(tmp_path / name).chunks()))
    assert_allclose(sorted(points.tolist()), (np.array(sorted(cells)) + 0.5) * cell_m)


@pytest.mark.parametrize("name", [*POINT_FILES, "map.bt", "map.ot"])
def test_a_damaged_map_is_read_or_refused(tmp_path, name):
    path = sample(tmp_path, name, axes(POINTS[:5]) | {"i": np.zeros(5, "f4")})
    sound = path.read_bytes()

    def check(data):
        path.write_bytes(data)
        points = read_or_refuse(read_points, path)
        assert points is None or (points.shape[1] == 3 and np.isfinite(points).all())

    given(damaged(sound))(check)()
    for data in with_each_word_swapped(sound):
        check(data)


@pytest.mark.parametrize("name", ["binary.pcd", "compressed.pcd", "big.ply", "map.bt", "map.ot"])
@given(data=st.data())
def test_a_binary_map_that_is_cut_short_is_refused(tmp_path, name, data):
    path = sample(tmp_path, name)
    whole = path.read_bytes()
    path.write_bytes(whole[: -data.draw(st.integers(1, len(whole)))])
    assert read_or_refuse(read_points, path) is None


def trajectory_text(form, stamps_us, matrices):
    lines = ["#sec,nsec,x,y,z,qx,qy,qz,qw\n"] if form == "newer-college" else []
    for stamp_us, T in zip(stamps_us, matrices, strict=True):
        if form == "tum":
            lines.append(tum_line(stamp_us / 1e6, T))
        elif form == "kitti":
            lines.append(" ".join(f"{value:.9e}" for value in T[:3].flat) + "\n")
        else:
            values = [*T[:3, 3].tolist(), *Rotation.from_matrix(T[:3, :3]).as_quat().tolist()]
            cells = [stamp_us // 10**6, stamp_us % 10**6 * 1000, *values]
            lines.append(",".join(map(str, cells)) + "\n")
    return "".join(lines)


@pytest.mark.parametrize("form", TRAJECTORY_FORMATS)
@given(
    rows=st.dictionaries(st.integers(0, 2 * 10**15), poses(), min_size=1, max_size=4),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_a_trajectory_comes_back_in_time_order(tmp_path, form, rows, encoding, newline):
    path = tmp_path / "poses.txt"
    path.write_text(trajectory_text(form, rows, rows.values()), encoding, newline=newline)
    trajectory = read_trajectory(path)
    assert trajectory.format == form
    order = list(rows) if form == "kitti" else sorted(rows)
    assert_allclose(trajectory.poses, [rows[stamp_us] for stamp_us in order], atol=1e-6)
    if form != "kitti":
        assert_allclose(trajectory.stamps_s, np.array(order) / 1e6, rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", TRAJECTORY_FORMATS)
def test_a_damaged_trajectory_is_refused_or_holds_rigid_poses(tmp_path, form):
    path = tmp_path / "poses.txt"
    matrices = np.tile(np.eye(4), (3, 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(POINTS[:3]).as_matrix()
    matrices[:, :3, 3] = POINTS[:3]
    stamps_us = [1_600_000_000_250_000 + 100_000 * row for row in range(3)]
    sound = trajectory_text(form, stamps_us, matrices).encode()

    def check(data):
        path.write_bytes(data)
        if (trajectory := read_or_refuse(read_trajectory, path)) is not None:
            assert np.isfinite(trajectory.poses).all()
            assert_allclose(np.linalg.det(trajectory.poses), 1)
            if trajectory.stamps_s is not None:
                assert np.isfinite(trajectory.stamps_s).all()
                assert (trajectory.stamps_s[1:] > trajectory.stamps_s[:-1]).all()

    given(damaged(sound))(check)()
    for data in with_each_word_swapped(sound):
        check(data)
