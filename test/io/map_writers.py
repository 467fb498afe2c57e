"""Small maps for the tests, written by other libraries or from the formats' definitions."""

import struct

import laspy
import numpy as np
import pyproj
from pypcd4 import Encoding, PointCloud

POINTS = np.random.default_rng(0).integers(-400, 400, (200, 3)) / 8
PLY_TYPES = {"u1": "uchar", "i2": "short", "u4": "uint", "f4": "float", "f8": "double"}


def write_pcd(path, columns, encoding):
    types = [values.dtype.type for values in columns.values()]
    PointCloud.from_points(list(columns.values()), list(columns), types).save(path, encoding)


def write_ply(path, columns, form):
    lines = ["ply", f"format {form} 1.0", "comment é", "obj_info made in a test"]
    lines += [f"element vertex {len(columns['x'])}"]
    lines += [f"property {PLY_TYPES[v.dtype.str[1:]]} {name}" for name, v in columns.items()]
    lines += ["element face 0", "property list uchar int vertex_indices", "end_header", ""]
    order = ">" if "big" in form else "<"
    layout = [(name, values.dtype.newbyteorder(order)) for name, values in columns.items()]
    records = np.rec.fromarrays(list(columns.values()), layout)
    text = "".join(" ".join(map(str, row)) + "\n" for row in records.tolist())
    body = text.encode() if form == "ascii" else records.tobytes()
    path.write_bytes("\n".join(lines).encode() + body)


def write_csv(path, columns, _):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.4f", ",", header=",".join(columns), comments="")


def write_las(path, columns, version, crs=None):
    header = laspy.LasHeader(version=version, point_format=6 if version == "1.4" else 1)
    header.scales = np.full(3, 0.125)
    if crs:
        header.add_crs(pyproj.CRS(crs))
    data = laspy.LasData(header)
    data.x, data.y, data.z = (columns[axis].astype(float) for axis in "xyz")
    data.write(path)


def write_octomap(path, binary):
    """Along child 7, then 0, to a node with an occupied leaf of 2 x 2 x 2 cells and a free one."""
    if binary:
        title, body = "binary file", b"\0\xc0" + b"\x03\0" * 13 + b"\x06\0"
    else:
        nodes = [(1, 0x80), *[(1, 1)] * 13, (1, 3), (2, 0), (-2, 0)]
        title, body = "file", b"".join(struct.pack("<fB", *node) for node in nodes)
    header = f"# Octomap OcTree {title}\n#\nid OcTree\nsize 17\nres 0.5\ndata\n"
    path.write_bytes(header.encode() + body)


WRITERS = {
    "ascii.pcd": (write_pcd, Encoding.ASCII),
    "binary.pcd": (write_pcd, Encoding.BINARY),
    "compressed.pcd": (write_pcd, Encoding.BINARY_COMPRESSED),
    "ascii.ply": (write_ply, "ascii"),
    "little.ply": (write_ply, "binary_little_endian"),
    "big.ply": (write_ply, "binary_big_endian"),
    "named.csv": (write_csv, None),
    "old.las": (write_las, "1.2"),
    "new.las": (write_las, "1.4"),
    "old.laz": (write_las, "1.2"),
    "new.laz": (write_las, "1.4"),
}


def axes(points, kind="f4"):
    return dict(zip("xyz", points.astype(kind).T, strict=True))


def sample(folder, name, columns=None):
    path = folder / name
    if path.suffix in (".bt", ".ot"):
        write_octomap(path, binary=path.suffix == ".bt")
    else:
        write, option = WRITERS[name]
        write(path, columns or axes(POINTS) | {"i": np.zeros(200, "f4")}, option)
    return path
