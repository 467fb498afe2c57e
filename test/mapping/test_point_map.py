import numpy as np
import pytest

from spf_localization import InputError, PointMap, load_map
from spf_localization.mapping.point_map import REACH_M
from spf_localization.mapping.surfaces import NORMAL, POSITION
from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.simulation.demo_walk import demo_map_path, demo_run


@pytest.fixture(scope="module")
def yard():
    return load_map(demo_map_path())


def slope(count=20_000, seed=0):
    xy = np.random.default_rng(seed).uniform(-8, 8, (count, 2))
    return np.column_stack([xy, 0.3 * xy[:, 0]])


def test_the_fast_look_up_agrees_with_the_kd_tree(yard):
    rng = np.random.default_rng(0)
    near = yard.surfels[rng.integers(len(yard), size=60_000), POSITION]
    queries = near + rng.normal(size=near.shape) * rng.choice([0.05, 0.3, 1.5], (len(near), 1))
    queries = np.ascontiguousarray(queries.T, np.float32)
    fast, exact = (yard.nearest(queries, exact) for exact in (False, True))
    fast_m, exact_m = (
        np.where(ids < 0, np.inf, np.linalg.norm(yard.surfels[ids, POSITION] - queries.T, axis=1))
        for ids in (fast, exact)
    )
    close, within = exact_m < 0.25, exact_m < REACH_M - 1
    # Near the map: never worse than a voxel's diagonal, and 2 cm on average.
    excess_m = fast_m[close] - exact_m[close]
    assert excess_m.min() > -1e-5 and excess_m.max() < 0.35 and excess_m.mean() < 0.02
    assert (fast_m[within] - exact_m[within]).max() < 1.04
    assert np.isinf(fast_m[np.isinf(exact_m)]).mean() > 0.8


def test_voxels_are_centroids_whatever_the_chunks():
    points = np.random.default_rng(1).normal(0, 1, (5000, 3)) + np.array([5e5, 5e6, -11])
    voxels = VoxelAccumulator(0.5)
    for chunk in np.array_split(np.vstack([points, [[np.nan, 0, 0], [np.inf, 0, 0]]]), 7):
        voxels.add(chunk)
    _, cell, counts = np.unique(points // 0.5, axis=0, return_inverse=True, return_counts=True)
    expected = np.transpose([np.bincount(cell.ravel(), axis) for axis in points.T] / counts)
    found = voxels.centroids()
    assert found[np.lexsort((found // 0.5).T[::-1])] == pytest.approx(expected, abs=1e-6)


def test_normals_and_stands_follow_a_slope_in_utm():
    point_map = PointMap.from_points(slope() + np.array([512_345.6, 5_403_210.9, 150]))
    normal = np.array([-0.3, 0, 1]) / np.hypot(0.3, 1)
    assert (point_map.surfels[:, NORMAL] @ normal).min() > 0.9999
    assert len(point_map.stands) >= 16 * 16 and (point_map.stands[:, 3:] @ normal).min() > 0.9999
    x, _, z = point_map.overview(500).T
    assert len(x) <= 500 and z - 150 == pytest.approx(0.3 * (x - 512_345.6), abs=1e-4)


def test_a_stray_point_costs_no_memory():
    clean = PointMap.from_points(slope())
    strayed = PointMap.from_points(np.vstack([slope(), [[9000, -9000, 4000]]]))
    assert strayed.fine.cells.nbytes < 1.05 * clean.fine.cells.nbytes


@pytest.mark.parametrize(
    ("shape", "words"),
    [((100, 3), "only 1 voxels"), ((0, 3), "only 0 voxels"), ((100, 2), r"shape \(100, 2\)")],
)
def test_what_is_no_map_is_refused(shape, words):
    with pytest.raises(InputError, match=words):
        PointMap.from_points(np.zeros(shape))


def test_the_shipped_map_is_the_demos_site(yard):
    assert len(yard) == pytest.approx(len(PointMap.from_points(demo_run().map_points)), rel=1e-3)
