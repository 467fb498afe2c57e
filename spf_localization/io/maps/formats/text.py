"""Points as text: XYZ, CSV, PTS and the like."""

from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import float_or_nan, printable
from spf_localization.io.maps.formats import source
from spf_localization.io.tables import Table

_AXES = (
    r"(.*[ ._])?x(_m)?|e|east(ing)?|points[:_]0",
    r"(.*[ ._])?y(_m)?|n|north(ing)?|points[:_]1",
    r"(.*[ ._])?z(_m)?|h|height|elev(ation)?|alt(itude)?|points[:_]2",
)
_SAMPLE_ROWS = 50
# Where the quaternion starts in TUM and Newer College rows, and the matrix in KITTI's.
_QUATERNION_STARTS = (4, 5)
_MATRIX_STARTS = (0, 1)


def read(path: Path) -> source.PointSource:
    """The columns named x, y and z, or without a header the first three."""
    table = Table(path, "a map with x y z on each line")
    if _holds_poses(table):
        raise InputError(
            f"{path} is a trajectory, not a map: give the point cloud, or make one from the "
            "recording with `spfloc map build --poses`"
        )
    columns = table.columns("x", "y", "z") or table.columns(*_AXES) or _first_columns(table)
    return source.PointSource(None, lambda: table.blocks(columns))


def _holds_poses(table: Table) -> bool:
    """Whether each row has a rotation: by the columns' names, or else by their values."""
    if table.columns(*(rf"q[._]?{axis}|.*(quat|orientation)[._]{axis}" for axis in "xyzw")):
        return True
    if table.columns("x", "y", "z") or table.width < 8:
        return False
    sample = islice(table.rows(), _SAMPLE_ROWS)
    rows = np.array([[float_or_nan(cell.replace(",", ".")) for cell in row] for _, row in sample])
    with np.errstate(all="ignore"):
        for start in _MATRIX_STARTS[: max(0, table.width - 11)]:
            turns = rows[:, start : start + 12].reshape(-1, 3, 4)[:, :, :3]
            if np.allclose(turns @ turns.transpose(0, 2, 1), np.eye(3), atol=0.01):
                return True
        in_time_order = (np.diff(rows[:, 0]) >= 0).all()
        # A normal and a small curvature are of unit length too.
        return bool(in_time_order) and any(
            _is_unit(rows[:, start : start + 4]) and not _is_unit(rows[:, start : start + 3])
            for start in _QUATERNION_STARTS
        )


def _is_unit(vectors: np.ndarray) -> bool:
    return np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=0.01)


def _first_columns(table: Table) -> list[int]:
    if table.width < 3:
        raise InputError(f"{table.path} has {table.width} columns, so no z: export x, y and z")
    # Words above columns that spaces separate may be a title and no header.
    known = ("x|y|z", r"[xyz][(\[_].*", "lat(itude)?|lon(gitude)?", "i|id|index|intensity")
    if table.names and (table.delimited or any(table.columns(name) for name in known)):
        raise InputError(
            f"{table.path} has the columns `{printable(' '.join(table.names), 100)}`: "
            "export coordinates in metres, in columns named x, y and z"
        )
    if table.width > 3:
        first = [table.number(line, row[0]) for line, row in islice(table.rows(), _SAMPLE_ROWS)]
        if min(first) > 1e8 or (len(first) > 9 and (np.diff(first) == 1).all()):
            raise InputError(
                f"{table.path} starts its rows with a counter or a time: "
                "add a header line that names the columns, x, y and z among them"
            )
    return [0, 1, 2]


def write(file: BinaryIO, points: np.ndarray, separator: str = " ", header: str = "") -> None:
    """One point per line, to a tenth of a millimetre."""
    np.savetxt(file, points, "%.4f", separator, header=header, comments="")
