"""Meshes, loaded by the optional Open3D and sampled over their faces."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, printable
from spf_localization.io.maps.formats import source
from spf_localization.limits import MAX_MAP_POINTS

# Eight to the face of a default voxel, so that few voxels are missed.
_POINTS_PER_M2 = 200
# Steps of the R2 sequence, which covers a square more evenly than chance does.
_R2_STEPS = np.array([0.7548776662466927, 0.5698402909980532])


def read(path: Path) -> source.PointSource:
    """A mesh in any format that Open3D reads."""
    return source.PointSource(None, lambda: iter([_load(path, 1)[0]]), lambda: surface(path, 1))


def surface(path: Path, min_faces: int) -> Iterator[np.ndarray]:
    """Chunks of points spread evenly over the faces, the same on every run."""
    vertices, triangles = _load(path, min_faces)
    areas_m2 = np.empty(len(triangles))
    for first in range(0, len(triangles), source.CHUNK_POINTS):
        a, b, c = vertices[triangles[first : first + source.CHUNK_POINTS].T]
        with np.errstate(all="ignore"):
            areas_m2[first : first + len(a)] = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    running_m2 = np.cumsum(np.where(np.isfinite(areas_m2), areas_m2, 0.0))
    if running_m2[-1] * _POINTS_PER_M2 > MAX_MAP_POINTS:
        raise InputError(
            f"{path} has {running_m2[-1]:.3g} square metres of surface and the limit is "
            f"{MAX_MAP_POINTS // _POINTS_PER_M2:,}: scale it to metres, or crop it"
        )
    count = int(np.ceil(running_m2[-1] * _POINTS_PER_M2))
    for first in range(0, count, source.CHUNK_POINTS):
        numbers = np.arange(first, min(first + source.CHUNK_POINTS, count)) + 0.5
        faces = np.searchsorted(running_m2, numbers / count * running_m2[-1])
        a, b, c = vertices[triangles[faces].T]
        weights = np.outer(numbers, _R2_STEPS) % 1.0
        weights = np.where(weights.sum(axis=1, keepdims=True) > 1, 1 - weights, weights)
        yield a + weights[:, :1] * (b - a) + weights[:, 1:] * (c - a)


def _load(path: Path, min_faces: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"{path} is a mesh, which needs Open3D ({printable(error)}): "
            "`pip install open3d`, or sample the mesh to a point cloud"
        ) from None
    try:
        with _muted(), open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
            mesh = open3d.io.read_triangle_mesh(str(path))
    except (RuntimeError, IndexError, ValueError, MemoryError):
        raise damaged(path, "Open3D cannot read it") from None
    vertices, triangles = np.array(mesh.vertices), np.array(mesh.triangles)
    # Open3D returns what it had read when it failed, and raises nothing.
    if len(triangles) < min_faces:
        raise damaged(path, f"Open3D finds only {len(triangles):,} triangles in it")
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise damaged(path, "a face names a vertex that is not there")
    return vertices, triangles


@contextmanager
def _muted() -> Iterator[None]:
    """A context that discards stderr, where Open3D's C parsers print their errors."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
