"""The 2D grid: hills are free, walls are closed, and each storey has its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_rpy, transform_points
from spf_localization.mapping.occupancy import FREE, OCCUPIED, UNKNOWN, occupancy_grid
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.simulation.site import Site, box, canopy, trunk

UTM = pose_from_xyz_rpy([512_345.6, 5_403_210.9, 150, 0, 0, 0.7])


def at(grid, *spots, T_map_site=np.eye(4)):  # noqa: B008
    return grid.at(transform_points(T_map_site, np.pad(spots, ((0, 0), (0, 1))))).tolist()


def sheet(low, high, rng):
    """Points on a rectangle, about 0.1 m apart."""
    sides = np.sort(np.subtract(high, low))
    return rng.uniform(low, high, (int(100 * sides[1] * sides[2]), 3))


def storey(z, crate_x, rng):
    """A closed room of 12 x 8 x 3 m with one crate."""
    faces = [((0, 0, h), (12, 8, h)) for h in (z, z + 3)]
    faces += [((x, 0, z), (x, 8, z + 3)) for x in (0, 12)]
    faces += [((0, y, z), (12, y, z + 3)) for y in (0, 8)]
    faces += [((crate_x, 3, z + 0.8), (crate_x + 2, 5, z + 0.8))]
    return np.vstack([sheet(*face, rng) for face in faces])


def test_a_hill_is_free_under_its_trees_and_a_roof_is_unknown():
    x, _ = np.mgrid[0:31, 0:17]
    site = Site((0, 0), np.clip(0.25 * (x - 12), 0, 3))
    site.solids += [box((2, 9, -1), (8, 15, 4)), trunk((18, 6, 1.5), 0.3, 3)]
    site.solids += [canopy((18, 6, 6), 3, 1.5), box((20, 12, 2), (21, 13, 3))]
    grid = occupancy_grid(PointMap.from_points(transform_points(UTM, site.survey())))
    path = [(x, y) for x in np.arange(1, 29, 0.1) for y in (2, 5)]
    assert set(at(grid, *path, T_map_site=UTM)) == {FREE}
    assert at(grid, (18.3, 6), (20.5, 12.5), (8, 12), T_map_site=UTM) == [OCCUPIED] * 3
    assert at(grid, (5, 12), (-2, 5), (90, 90), T_map_site=UTM) == [UNKNOWN] * 3


@pytest.mark.parametrize(("height_m", "crate_x"), [(None, 1), (0.5, 1), (3.5, 5), (8.0, 9)])
def test_each_storey_has_its_own_obstacles(height_m, crate_x):
    rng = np.random.default_rng(0)
    points = np.vstack([storey(3.5 * level, 1 + 4 * level, rng) for level in range(3)])
    street = sheet((13, -20, 0), (45, 20, 0), rng)[::4]
    grid = occupancy_grid(PointMap.from_points(np.vstack([points, street])), height_m)
    assert at(grid, (20, 4)) == [FREE if crate_x == 1 else UNKNOWN]
    crates = at(grid, (2, 4), (6, 4), (10, 4))
    assert crates == [OCCUPIED if x == crate_x else FREE for x in (1, 5, 9)]


@pytest.mark.parametrize("spacing_m", [0.1, 0.4, 0.8])
def test_no_wall_has_a_gap(spacing_m):
    voxels = VoxelAccumulator(spacing_m)
    voxels.add(transform_points(UTM, storey(0, 1, np.random.default_rng(0))))
    grid = occupancy_grid(PointMap.from_points(voxels.centroids()))
    regions = replace(grid, cells=ndimage.label(grid.cells != OCCUPIED)[0])
    assert at(regions, (7, 4), T_map_site=UTM)[0] not in (0, regions.cells[0, 0])
    assert at(grid, (7, 4), T_map_site=UTM) == [FREE]


def test_a_floor_that_was_mapped_thick_is_free():
    rng = np.random.default_rng(0)
    floor = sheet((0, 0, 0), (20, 20, 0), rng)
    floor[:, 2] = rng.normal(0, 0.12, len(floor))
    grid = occupancy_grid(PointMap.from_points(floor))
    assert np.sum(grid.cells == OCCUPIED) < 0.01 * np.sum(grid.cells == FREE)


def test_a_map_without_a_floor_under_z_is_refused():
    room = PointMap.from_points(storey(0, 1, np.random.default_rng(0)))
    with pytest.raises(InputError, match=r"\+y up"):
        occupancy_grid(replace(room, up=np.array([0.0, 1, 0])))
    with pytest.raises(InputError, match="no floor"):
        occupancy_grid(replace(room, surfels=room.surfels[room.surfels[:, 5] < 0.1]))


def test_a_height_on_no_storey_is_refused_and_a_doubtful_one_noticed(caplog):
    room = PointMap.from_points(transform_points(UTM, storey(0, 1, np.random.default_rng(0))))
    for height_m in (500, 0.5):
        with pytest.raises(InputError, match=rf"height of {height_m} m.* z = 150 to 153 m"):
            occupancy_grid(room, height_m)
    occupancy_grid(room, 150.5)
    assert not caplog.text
    assert at(occupancy_grid(room, 149), (7, 4), T_map_site=UTM) == [FREE]
    assert "no floor within 2 m below" in caplog.text


@pytest.mark.parametrize(("length_m", "cell_m"), [(6500, 0.2), (6553, 0.4)])
def test_no_side_is_longer_than_nav2_accepts(length_m, cell_m, caplog):
    rng = np.random.default_rng(0)
    ends = [sheet((0, y, 0), (8, y + 8, 0), rng) for y in (0, length_m - 8)]
    grid = occupancy_grid(PointMap.from_points(np.vstack(ends)))
    assert max(grid.cells.shape) <= 32_767 and grid.resolution_m == pytest.approx(cell_m)
    assert at(grid, (4, 4), (4, length_m - 4)) == [FREE, FREE]
    assert ("32,767 cells" in caplog.text) == (cell_m > 0.2)
