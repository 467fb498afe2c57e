import numpy as np
import pytest

from spf_localization import Config, InputError, load_map
from spf_localization.io.maps.map_file import write_map
from spf_localization.simulation import sites
from spf_localization.simulation.site import box
from spf_localization.survey.checking.units import wrong_unit
from spf_localization.survey.samples import EvenSample


def unit_of(points):
    sample = EvenSample(20_000)
    sample.add(points)
    return wrong_unit(sample)


@pytest.mark.parametrize("metres_per_unit", [0.001, 0.01, 1000])
def test_the_unit_is_told(metres_per_unit):
    points = sites.yard().survey(0.2) / metres_per_unit
    assert unit_of(points).metres_per_unit == metres_per_unit


def mountains():
    xy = np.random.default_rng(0).uniform(0, 4000, (18_000, 2))
    return np.column_stack([xy, 500 * np.sin(xy[:, 0] / 600) * np.cos(xy[:, 1] / 500)])


def downtown():
    site = sites.terrain((0, 0), (400, 400))
    for x, y in np.ndindex(4, 4):
        site.solids.append(box((100 * x, 100 * y, -1), (100 * x + 40, 100 * y + 40, 30 + 10 * x)))
    return site.survey(2.0) + np.array([5e5, 5e6, 0])


@pytest.mark.parametrize(
    "make",
    [mountains, lambda: mountains()[:1000], downtown, lambda: sites.corridor(4).survey(0.05) / 3],
)
def test_unusual_maps_in_metres_pass(make):
    assert unit_of(make()) is None


def test_a_map_in_millimetres_is_refused_uncached_unless_its_voxels_are_large(tmp_path):
    path, cache = tmp_path / "site.pcd", tmp_path / "cache"
    write_map(path, 1000 * sites.yard().survey(3.0))
    with pytest.raises(InputError, match=r"in millimetres.*--scale 0\.001.*map_voxel_m to 1"):
        load_map(path, Config(map_cache_dir=str(cache)))
    assert not list(cache.iterdir())
    with pytest.raises(InputError, match="millimetres"):
        load_map(path, Config(map_cache=False))
    assert len(load_map(path, Config(map_cache=False, map_voxel_m=1.0))) > 200
