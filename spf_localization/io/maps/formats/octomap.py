"""OctoMap files, .bt and .ot: the centres of occupied cells, with pruned nodes expanded."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, float_or_nan, printable
from spf_localization.io.maps.formats import source
from spf_localization.jit import compiled
from spf_localization.limits import MAX_MAP_VOXELS

_DEPTH = 16
# A node of an .ot file: float32 log-odds, what the tree type adds, and a byte of children.
_NODE_BYTES = {"octree": 5, "octreestamped": 5, "coloroctree": 8, "1": 5}


def read(path: Path) -> source.PointSource:
    """The occupied cells of either kind of file."""
    with path.open("rb") as file:
        first_line = file.readline(200).lower()
        if not first_line.startswith(b"# octomap octree"):
            raise InputError(f"{path} has no OctoMap header: convert it with convert_octree")
        header = {key: " ".join(words) for key, words in source.keyed_header(path, file).items()}
        start = file.tell()
    node_bytes = 0 if b"binary" in first_line else _NODE_BYTES.get(header.get("id", ""))
    if node_bytes is None:
        kind = printable(header.get("id", ""))
        raise InputError(f"{path} is an OctoMap of type `{kind}`: save it as .bt")
    nodes = source.parse_count(path, header.get("size", ""))
    cell_m = float_or_nan(header.get("res", "").replace(",", "."))
    if not 1e-4 <= cell_m <= 1e3:
        raise damaged(path, "its header has no valid resolution")

    def cells() -> Iterator[np.ndarray]:
        if nodes:
            leaves = _occupied_leaves(path, start, node_bytes, nodes)
            yield from ((keys + (0.5 - 2 ** (_DEPTH - 1))) * cell_m for keys in _expand(leaves))

    return source.PointSource(None, cells)


def _occupied_leaves(path: Path, start: int, node_bytes: int, nodes: int) -> np.ndarray:
    data = np.fromfile(path, np.uint8, offset=start)
    found, occupied = _walk(data, node_bytes, np.empty((0, 4), np.int32))
    if found != nodes:
        raise damaged(path, f"its tree does not have the {nodes:,} nodes that it declares")
    leaves = np.empty((occupied, 4), np.int32)
    _walk(data, node_bytes, leaves)
    cells = (leaves[:, 3].astype(float) ** 3).sum()
    if cells > 10 * MAX_MAP_VOXELS:
        raise InputError(
            f"{path} has {cells:,.0f} occupied cells and the limit is {10 * MAX_MAP_VOXELS:,}: "
            "crop it, or save it at a coarser resolution"
        )
    return leaves


def _expand(leaves: np.ndarray) -> Iterator[np.ndarray]:
    """Chunks of the keys of all the cells that the leaves cover."""
    for side in map(int, np.unique(leaves[:, 3])):
        corners = leaves[leaves[:, 3] == side, :3]
        total = len(corners) * side**3
        for first in range(0, total, source.CHUNK_POINTS):
            numbers = np.arange(first, min(first + source.CHUNK_POINTS, total))
            leaf, *inside = np.unravel_index(numbers, (len(corners), side, side, side))
            yield corners[leaf] + np.column_stack(inside)


@compiled
def _walk(data: np.ndarray, node_bytes: int, leaves: np.ndarray) -> tuple[int, int]:
    """The numbers of nodes (-1 if corrupt) and occupied leaves. Fills `leaves`: x y z side."""
    # Nodes still to visit, depth first: x, y, z, side, and whether a .bt parent said occupied.
    stack = np.zeros((8 * _DEPTH + 8, 5), np.int64)
    stack[0, 3] = 1 << _DEPTH
    stack_size = nodes = 1
    position = occupied = 0
    while stack_size:
        stack_size -= 1
        x, y, z = stack[stack_size, 0], stack[stack_size, 1], stack[stack_size, 2]
        side = stack[stack_size, 3]
        is_occupied = stack[stack_size, 4] == 1
        children = 0
        if not is_occupied:
            end = position + (node_bytes if node_bytes else 2)
            if end > len(data):
                return -1, 0
            children = int(np.int64(data[end - 1]))
            if node_bytes:
                # Occupied means log-odds of zero or more: the float's sign bit is clear.
                is_occupied = children == 0 and data[position + 3] < 128
            else:
                children = children << 8 | int(np.int64(data[position]))
            position = end
        if is_occupied:
            if occupied < len(leaves):
                leaves[occupied, 0], leaves[occupied, 1], leaves[occupied, 2] = x, y, z
                leaves[occupied, 3] = side
            occupied += 1
        if children and side == 1:
            return -1, 0
        half = side >> 1
        for child in range(7, -1, -1):
            # Two bits in a .bt file: unknown, free, occupied, or a node with its own entry.
            state = 3 * (children >> child & 1) if node_bytes else children >> 2 * child & 3
            nodes += state != 0
            if state >= 2:
                stack[stack_size, 0] = x + half * (child & 1)
                stack[stack_size, 1] = y + half * (child >> 1 & 1)
                stack[stack_size, 2] = z + half * (child >> 2)
                stack[stack_size, 3], stack[stack_size, 4] = half, 3 - state
                stack_size += 1
    return nodes, occupied
