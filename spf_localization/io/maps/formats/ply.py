"""PLY files: text and binary of either byte order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, printable
from spf_localization.io.maps.formats import mesh, source

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
# PLY's type names. Those with a size, such as `float32`, are numpy's own.
_INTEGERS = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_INTEGERS |= {np.dtype(code).name: code for code in (*_INTEGERS.values(), "i8", "u8")}
_TYPES = _INTEGERS | {"float": "f4", "float32": "f4", "double": "f8", "float64": "f8"}


@dataclass
class _Element:
    name: str
    count: int
    # (name, type of the value, type of the length if it is a list)
    properties: list[tuple[str, np.dtype, np.dtype | None]] = field(default_factory=list)


def read(path: Path) -> source.PointSource:
    """The file's vertices and, if it has faces, its surface."""
    with path.open("rb") as file:
        text, elements = _read_header(path, file)
        index = next((i for i, e in enumerate(elements) if e.name == "vertex"), None)
        if index is None:
            raise InputError(f"{path} has no vertex element: export a point cloud or a mesh")
        vertex = elements[index]
        notices = []
        scalars = {name: kind for name, kind, length in vertex.properties if length is None}
        source.check_axes(path, [name for name, _, _ in vertex.properties if name in scalars])
        if text:
            source.check_file_size(path, file.tell() - 1, vertex.count, 2 * len(vertex.properties))
            skipped = sum(element.count for element in elements[:index])
            source.check_file_size(path, file.tell(), skipped, 1)
            stored = partial(_text_vertices, path, file.tell(), skipped, elements[index:])
        else:
            for element in elements[:index]:
                _skip(path, file, element)
            start = file.tell()
            record = _record(path, file, vertex)
            source.check_file_size(path, start, vertex.count, record.itemsize)
            stored = partial(_binary_vertices, path, start, vertex.count, record)
            if not any(element.count for element in elements[index + 1 :]):
                end = start + vertex.count * record.itemsize
                notices = source.trailing_data_notices(path, end, record.itemsize)
    faces = sum(element.count for element in elements if element.name == "face")
    if faces > path.stat().st_size // 4:
        raise damaged(path, f"it has no room for the {faces:,} faces that it declares")
    return source.PointSource(
        None if faces else vertex.count,
        stored,
        surface=partial(mesh.surface, path, faces) if faces else None,
        single_precision=scalars["x"].str[1:] == "f4",
        notices=notices,
    )


def write(file: BinaryIO, points: np.ndarray) -> None:
    """Binary PLY, in the precision of `points`."""
    kind = "float" if points.itemsize == 4 else "double"
    properties = "".join(f"property {kind} {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}"
    file.write(f"{header}end_header\n".encode())
    file.write(points.data)


def _read_header(path: Path, file: BinaryIO) -> tuple[bool, list[_Element]]:
    order = ""
    elements = []
    for words in source.header_lines(path, file):
        match words:
            case ["end_header"] if order:
                break
            case ["ply"] | ["comment" | "obj_info", *_]:
                pass
            case ["format", name, _] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count] if order:
                elements.append(_Element(name, source.parse_count(path, count)))
            case ["property", "list", length, kind, name] if (
                elements and kind in _TYPES and length in _INTEGERS
            ):
                types = np.dtype(order + _TYPES[kind]), np.dtype(order + _TYPES[length])
                elements[-1].properties.append((name, *types))
            case ["property", kind, *names] if elements and names and kind in _TYPES:
                value = np.dtype(order + _TYPES[kind])
                elements[-1].properties.append((" ".join(names), value, None))
            case _:
                raise damaged(path, f"its header has the line `{printable(' '.join(words))}`")
    return order == "=", elements


def _list_length(path: Path, file: BinaryIO, kind: np.dtype) -> int:
    data = file.read(kind.itemsize)
    length = int(np.frombuffer(data, kind)[0]) if len(data) == kind.itemsize else -1
    if not 0 <= length <= source.MAX_RECORD_BYTES // 8:
        raise damaged(path, "a list has no valid length")
    return length


def _skip(path: Path, file: BinaryIO, element: _Element) -> None:
    min_bytes = sum((kind if n is None else n).itemsize for _, kind, n in element.properties)
    if file.tell() + element.count * min_bytes > path.stat().st_size:
        raise damaged(path, f"it ends inside its element `{printable(element.name)}`")
    if all(length is None for _, _, length in element.properties):
        file.seek(element.count * min_bytes, 1)
        return
    for _ in range(element.count):
        for _, kind, length in element.properties:
            items = 1 if length is None else _list_length(path, file, length)
            file.seek(items * kind.itemsize, 1)


def _record(path: Path, file: BinaryIO, vertex: _Element) -> np.dtype:
    """The dtype of a vertex. Lists get the length in the first vertex, as PCL writes arrays."""
    start = file.tell()
    fields = {}
    for i, (name, kind, length) in enumerate(vertex.properties):
        items = 1
        if length is not None and vertex.count:
            fields[f"length {i}"] = (length, file.tell() - start)
            items = _list_length(path, file, length)
        elif name in ("x", "y", "z"):
            fields[name] = (kind, file.tell() - start)
        file.seek(items * kind.itemsize, 1)
    size = file.tell() - start
    if size > source.MAX_RECORD_BYTES:
        raise damaged(path, f"it declares {size:,} bytes per point")
    return source.record_type(fields, size)


def _uneven_lists(path: Path) -> InputError:
    return InputError(f"{path} has lists of varying length in its vertices: export it without them")


def _binary_vertices(path: Path, start: int, count: int, record: np.dtype) -> Iterator[np.ndarray]:
    lengths: dict[str, int] = {}
    for records in source.binary_records(path, start, count, record):
        for name in set(record.names or ()) - set("xyz"):
            if (records[name] != lengths.setdefault(name, records[name][0])).any():
                raise _uneven_lists(path)
        yield source.xyz(records)


def _text_vertices(
    path: Path, start: int, skipped: int, elements: list[_Element]
) -> Iterator[np.ndarray]:
    vertex = elements[0]
    lines = islice(source.text_lines(path, start), skipped, None)
    first = list(islice(lines, 1))
    words = "".join(first).split()
    width = 0
    columns, lengths = {}, {}
    for name, _, length in vertex.properties:
        if length is None:
            columns[name] = width
        elif width < len(words):
            lengths[width] = source.parse_count(path, words[width])
            width += lengths[width]
        width += 1
    is_last = not any(element.count for element in elements[1:])
    for rows in source.text_rows(path, chain(first, lines), vertex.count, width, is_last):
        if any((rows[:, column] != length).any() for column, length in lengths.items()):
            raise _uneven_lists(path)
        yield rows[:, [columns[axis] for axis in "xyz"]]
