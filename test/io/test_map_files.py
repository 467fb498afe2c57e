"""Every map format: ordinary variations, refusals, corruption and the real samples."""

import importlib.util
import json
import struct
import sys
import tracemalloc

import laspy
import numpy as np
import pytest
from bag_writers import damage
from map_writers import PLY_TYPES, POINTS, WRITERS, axes, sample, write_las
from pypcd4 import PointCloud

from spf_localization.errors import InputError
from spf_localization.io.maps.formats import pcd
from spf_localization.io.maps.map_file import map_info, open_map, write_map

UTM = np.array([500_000.001, 5_000_000.002, 150.0])


def read(path):
    map_file = open_map(path)
    return np.concatenate(list(map_file.chunks())), " ".join(map_file.notices)


@pytest.mark.parametrize("name", WRITERS)
def test_any_fields_in_any_order_give_the_points(name, tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(8):
        points = POINTS[: rng.integers(1, 200)]
        columns = axes(points, rng.choice(["f4", "f8"]))
        for i in range(rng.integers(4)):
            columns[f"other{i}"] = np.ones(len(points), rng.choice(list(PLY_TYPES)))
        shuffled = {str(key): columns[key] for key in rng.permutation(list(columns))}
        found, notices = read(sample(tmp_path, name, shuffled))
        np.testing.assert_array_equal(found, points)
        assert not notices


@pytest.mark.parametrize("suffix", [".pcd", ".PLY", ".las", ".laz", ".xyz", ".csv"])
@pytest.mark.parametrize("origin", [0, UTM])
def test_written_maps_keep_their_millimetres(suffix, origin, tmp_path):
    write_map(path := tmp_path / f"map{suffix}", POINTS + origin)
    found, notices = read(path)
    np.testing.assert_allclose(found, POINTS + origin, rtol=0, atol=6e-4)
    assert not notices
    if suffix == ".pcd":
        np.testing.assert_array_equal(PointCloud.from_path(path).numpy(), found)


def test_a_failed_write_leaves_the_old_map_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(file, points):
        file.write(b"VERSION")
        raise OSError(28, "No space left on device")

    write_map(path := tmp_path / "map.pcd", POINTS)
    monkeypatch.setattr(pcd, "write", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_map(path, POINTS + 1)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(read(path)[0], POINTS)


@pytest.mark.parametrize("name", ["tree.bt", "tree.ot"])
def test_pruned_octomap_nodes_expand_to_cell_centres(name, tmp_path):
    expected = [[x, y, z] for x in (0.25, 0.75) for y in (0.25, 0.75) for z in (0.25, 0.75)]
    assert sorted(read(sample(tmp_path, name))[0].tolist()) == expected


@pytest.mark.parametrize("name", ["ascii.pcd", "ascii.ply", "named.csv"])
def test_upper_case_tabs_crlf_trailing_bytes_and_odd_paths(name, tmp_path, monkeypatch):
    text = sample(tmp_path, name).read_bytes().upper().replace(b"PLY", b"ply")
    odd = f"Café été {name.upper()}"
    (tmp_path / odd).write_bytes(text.replace(b" ", b"\t").replace(b"\n", b"\r\n") + bytes(999))
    monkeypatch.setenv("HOME", str(tmp_path))
    np.testing.assert_array_equal(read(f"~/{odd}")[0], POINTS)


@pytest.mark.parametrize("name", ["binary.pcd", "little.ply"])
def test_padding_is_silent_but_undeclared_points_are_not(name, tmp_path):
    data = (path := sample(tmp_path, name)).read_bytes()
    for surplus, noticed in ((bytes(4000), False), (data[-160:], True)):
        path.write_bytes(data + surplus)
        found, notices = read(path)
        np.testing.assert_array_equal(found, POINTS)
        assert ("160 bytes after the points" in notices) == noticed


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 -3\n4 5 6.25",
        "2\n1.5 2 -3 0 255 0 0\n4 5 6.25 0 255 0 0\n",
        "z,x,y\nm,m,m\n-3,1.5,2\n6.25,4,5\n",
        "//X,Y,Z\n1.5,2,-3\nnan,nan,nan\n4,5,6.25\n",
        "Survey of 2020\n\nid;z [m];x [m];y [m]\n1;-3;1,5;2\n2;6,25;4;5\n;;;\n",
        '"Easting","Northing","Elevation"\n"1.5","2","-3"\n"4","5","6.25"\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_maps_as_tools_and_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "map.txt").write_text(text, encoding)
    assert read(tmp_path / "map.txt")[0].tolist() == [[1.5, 2, -3], [4, 5, 6.25]]


def test_only_float32_that_has_lost_digits_gets_a_warning(tmp_path):
    assert "rounded them to 0.5 m" in read(sample(tmp_path, "binary.pcd", axes(POINTS + UTM)))[1]
    stray = np.vstack([POINTS, UTM, [np.nan] * 3])
    found, notices = read(sample(tmp_path, "binary.pcd", axes(stray)))
    assert (len(found), notices) == (201, "")


@pytest.mark.parametrize("version", ["1.2", "1.4"])
def test_las_units(version, tmp_path):
    path = tmp_path / "map.las"
    write_las(path, axes(POINTS), version, "EPSG:2992")
    found, notices = read(path)
    np.testing.assert_allclose(found, POINTS * 0.3048)
    assert "in feet: converted to metres" in notices
    assert map_info(path)["max"] == POINTS.max(axis=0).tolist()
    write_las(path, axes(POINTS), version, "EPSG:32630")
    assert (read(path)[0].tolist(), read(path)[1]) == (POINTS.tolist(), "")
    write_las(path, axes(POINTS), version, "EPSG:4326")
    with pytest.raises(InputError, match="degrees"):
        read(path)


def test_a_folder_of_tiles_leaves_out_the_poses_beside_them(tmp_path):
    for name, tile in zip(["t1.pcd", "t2.PLY", "t10.laz"], np.array_split(POINTS, 3), strict=True):
        write_map(tmp_path / name, tile)
    (tmp_path / "poses.txt").write_text("1 2 3 4\n")
    found, notices = read(tmp_path)
    np.testing.assert_allclose(found, POINTS, atol=1e-3)
    assert "not read as tiles: poses.txt" in notices
    assert open_map(tmp_path).expected_points == 200


PCD_HEADER = "VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS {}\nDATA {}\n"
PLY_HEADER = "ply\nformat {} 1.0\nelement vertex {}\n" + "".join(
    f"property float {a}\n" for a in "xyz"
)
REFUSED = [
    ("gone.pcd", None, "does not exist"),
    ("a.pcd", "", "is empty"),
    ("a.ply", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
    ("a.pcd", "<html>", "does not start as a PCD"),
    ("a.pgm", "P5 1 1 255 0", "no known map format"),
    ("a.pcd", "FIELDS x y\nPOINTS 1\nDATA ascii\n1 2\n", "has no z"),
    ("a.xyz", "1 2\n3 4\n", "no z"),
    ("a.csv", "lat,lon,alt\n51.7,-1.2,60\n", "columns named x, y and z"),
    ("a.csv", "x,y,z\n1,2,3\n4,5\n", "line 3"),
    ("a.csv", "x,y,z\n1,2,3\n#DIV/0!,5,6\n", "`#DIV/0!` is not a plain number"),
    ("a.csv", ",2,3,4\n5,6,7,8\n", "4 values where 3"),
    ("a.csv", "x;y;z\n1.750,5;2,5;3,5\n", "`1.750,5` is not a plain number"),
    ("a.pcd", PCD_HEADER.format(1, "ascii") + "nan nan nan\n", "no finite point"),
    ("a.pcd", PCD_HEADER.format(1, "ascii") + "1 2 3\n4 5 6\n", "more than the 1 points"),
    ("a.pcd", PCD_HEADER.format(10**9, "binary") + "A" * 24, "room for 2"),
    ("a.pcd", PCD_HEADER.format(10**9, "ascii") + "1 2 3\n", "room for 1"),
    ("a.pcd", PCD_HEADER.format(10**8, "binary_compressed") + "\1\0\0\0AAAAA", "cannot hold"),
    ("a.ply", PLY_HEADER.format("binary_big_endian", 10**15) + "end_header\n", "room for 0"),
    ("a.bt", "# Octomap OcTree binary file\nsize 2\nres 0.1\ndata\n\2\0", "limit is"),
]


@pytest.mark.parametrize(("name", "text", "words"), REFUSED, ids=[row[2] for row in REFUSED])
def test_an_unusable_file_gets_one_line_with_its_name(name, text, words, tmp_path):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        read(tmp_path / name)


def test_a_map_past_the_limit_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "sparse.pcd").open("w") as file:
        file.write(PCD_HEADER.format(2_000_000_001, "binary"))
        file.truncate(25 * 10**9)
    with pytest.raises(InputError, match="limit is 2,000,000,000"):
        next(open_map(tmp_path / "sparse.pcd").chunks())


@pytest.mark.parametrize("name", [*WRITERS, "tree.bt", "tree.ot"])
def test_cuts_are_refused_and_corruption_never_crashes_or_allocates(name, tmp_path):
    path, rng = sample(tmp_path, name), np.random.default_rng(2)
    data = path.read_bytes()
    assert len(read(path)[0]) in (8, 200)
    # Nothing tells how long a plain table was, nor a text file's last number.
    for size in rng.integers(len(data) - 12, size=0 if name == "named.csv" else 15):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=name):
            read(path)
    tracemalloc.start()
    try:
        for _ in range(40):
            path.write_bytes(damage(data, rng))
            try:
                assert np.isfinite(next(open_map(path).chunks())).all()
            except InputError as error:
                assert name in str(error)
                assert "\n" not in str(error)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def test_a_laz_layer_of_4_gb_is_refused_before_the_decompressor_allocates_it(tmp_path):
    data = bytearray((path := sample(tmp_path, "new.laz")).read_bytes())
    first_layer_at = struct.unpack_from("<I", data, 96)[0] + 8 + 30 + 4
    struct.pack_into("<I", data, first_layer_at, 4 * 10**9)
    path.write_bytes(data)
    with pytest.raises(InputError, match="a chunk declares more"):
        read(path)


@pytest.mark.parametrize("point_format", [3, 7, 8, 10])
def test_laz_with_several_chunks_colours_and_extra_bytes(point_format, tmp_path):
    data = laspy.create(point_format=point_format, file_version="1.4")
    data.add_extra_dim(laspy.ExtraBytesParams("range", "f4"))
    data.x, data.y, data.z = np.tile(POINTS, (251, 1)).T
    data.write(tmp_path / "a.laz")
    np.testing.assert_allclose(read(tmp_path / "a.laz")[0][-200:], POINTS, atol=0.006)


@pytest.fixture
def floor_mesh(tmp_path):
    faces = "element face 2\nproperty list uchar int vertex_indices\nend_header\n"
    body = "0 0 1\n4 0 1\n4 3 1\n0 3 1\n3 0 1 2\n3 0 2 3\n"
    (tmp_path / "floor.ply").write_text(PLY_HEADER.format("ascii", 4) + faces + body)
    return tmp_path / "floor.ply"


def test_a_mesh_is_never_taken_for_its_vertices(floor_mesh, monkeypatch):
    monkeypatch.setitem(sys.modules, "open3d", None)
    assert map_info(floor_mesh)["points"] == 4
    with pytest.raises(InputError, match="is a mesh, which needs Open3D"):
        read(floor_mesh)


@pytest.mark.skipif(not importlib.util.find_spec("open3d"), reason="needs the open3d extra")
def test_a_mesh_is_sampled_over_its_faces(floor_mesh):
    obj = floor_mesh.with_suffix(".obj")
    obj.write_text("v 0 0 1\nv 4 0 1\nv 4 3 1\nv 0 3 1\nf 1 2 3\nf 1 3 4\n")
    for path in (floor_mesh, obj):
        points = read(path)[0]
        assert (points[:, 2] == 1).all()
        assert len(np.unique(np.floor(points / 0.2), axis=0)) == 20 * 15


def test_the_real_samples(shared_data):
    folder = shared_data / "formats"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        info = map_info(folder / name)
        assert info["points"] == expected["points"], name
        for key in ("min", "max"):
            assert info[key] == pytest.approx(expected[key], abs=expected["tolerance"]), name
    assert "float32" in read(folder / "samp11-utm.pcd")[1]
    assert "feet" in read(folder / "autzen_trim.laz")[1]
    assert not read(folder / "utm17_tab.pcd")[1]
    with pytest.raises(InputError, match="has no z"):
        read(folder / "sized_dims.ply")
