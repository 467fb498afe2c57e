import logging
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from spf_localization import Config, PointMap, load_map
from spf_localization.io.maps import cache as map_cache
from spf_localization.io.maps.map_file import write_map
from spf_localization.mapping import paging, preparation, tiles
from spf_localization.mapping.surfaces import POSITION
from spf_localization.simulation import sites


def slope(count=20_000, seed=0):
    xy = np.random.default_rng(seed).uniform(-8, 8, (count, 2))
    return np.column_stack([xy, 0.3 * xy[:, 0]])


def in_order(rows):
    return rows[np.lexsort(np.floor(rows[:, :3] / 0.2).T)]


def test_a_map_prepared_in_tiles_through_the_disk_equals_one_prepared_whole(tmp_path, monkeypatch):
    points = np.random.default_rng(0).permutation(sites.yard().survey(0.2)).astype(np.float32)
    whole = PointMap.from_points(points)
    # Every file covers the whole site, so most voxels are summed from several batches.
    for number, part in enumerate(np.array_split(points, 4)):
        write_map(tmp_path / f"{number}.pcd", part)
    monkeypatch.setattr(tiles, "MAX_TILE_VOXELS", 8000)
    monkeypatch.setattr(tiles, "MAX_VOXELS_IN_MEMORY", 5000)
    tiled = load_map(tmp_path, Config(map_cache_dir=str(tmp_path / "cache")))
    assert len(tiled.pager.arrays["tile_boxes_m"]) >= 6
    assert len(tiled.stands) == pytest.approx(len(whole.stands), rel=0.03)

    shift_m = tiled.origin_m - whole.origin_m
    surfels = tiled.surfels + np.append(shift_m, np.zeros(5))
    assert np.isclose(in_order(surfels), in_order(whole.surfels), atol=1e-3).mean() > 0.999
    queries = points + np.random.default_rng(1).normal(0, 0.1, points.shape) - whole.origin_m
    rows = whole.nearest(np.ascontiguousarray(queries.T, np.float32))
    tiled_rows = tiled.nearest(np.ascontiguousarray((queries - shift_m).T, np.float32))
    gaps_m = np.linalg.norm(surfels[tiled_rows, POSITION] - whole.surfels[rows, POSITION], axis=1)
    assert (gaps_m < 1e-4).mean() > 0.998
    far = np.ascontiguousarray((queries - shift_m + (0, 0, 1.2)).T, np.float32)
    assert tiled.nearest(far).min() >= 0


def resident_kb(folder):
    """How much of the files in a folder this process has in memory."""
    pattern = rf"{re.escape(str(folder))}/.*?\nRss: +(\d+)"
    return sum(map(int, re.findall(pattern, Path("/proc/self/smaps").read_text(), re.DOTALL)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_follows_the_robot(tmp_path, monkeypatch):
    patches = [slope(8000) + np.array([300 * patch, 0, 0]) for patch in range(16)]
    write_map(tmp_path / "site.pcd", np.vstack(patches))
    monkeypatch.setattr(tiles, "MAX_TILE_VOXELS", 6000)
    monkeypatch.setattr(paging, "MAX_FAR_BYTES", 1 << 20)
    point_map = load_map(tmp_path / "site.pcd", Config(map_cache_dir=str(tmp_path)))
    everywhere = np.ascontiguousarray(point_map.surfels[:, POSITION].T)
    expected = point_map.nearest(everywhere)
    all_kb = resident_kb(tmp_path)

    point_map.prefetch(everywhere[:, 0])
    point_map.pager._reader.join()
    near_kb = resident_kb(tmp_path)
    assert near_kb < 0.6 * all_kb
    assert np.array_equal(point_map.nearest(everywhere), expected)
    point_map.trim()
    assert resident_kb(tmp_path) < 0.6 * all_kb


class TestCache:
    @pytest.fixture(autouse=True)
    def set_up(self, tmp_path, caplog):
        self.source, self.folder, self.caplog = tmp_path / "site.pcd", tmp_path / "cache", caplog
        write_map(self.source, slope())
        caplog.set_level(logging.INFO, "spf_localization")
        self.first = self.load(prepared=True)

    def load(self, prepared, **settings):
        self.caplog.clear()
        point_map = load_map(self.source, Config(**{"map_cache_dir": str(self.folder), **settings}))
        assert ("Preparing" in self.caplog.text) == prepared
        return point_map

    def test_a_second_start_reads_the_same_map(self):
        second = self.load(prepared=False)
        for name in ("origin_m", "surfels", "stands", "closeness", "up"):
            assert np.array_equal(getattr(second, name), getattr(self.first, name))
        assert all(
            map(np.array_equal, second.fine + second.coarse, self.first.fine + self.first.coarse)
        )

    def test_a_changed_file_voxel_or_version_is_prepared_again(self, monkeypatch):
        times = self.source.stat()
        write_map(self.source, slope() + 100)
        os.utime(self.source, ns=(times.st_atime_ns, times.st_mtime_ns))
        assert self.load(prepared=True).origin_m == pytest.approx([100] * 3, abs=1)
        assert self.load(prepared=True, map_voxel_m=0.4).voxel_m == 0.4
        monkeypatch.setattr(map_cache, "CACHE_VERSION", 99)
        self.load(prepared=True)

    @pytest.mark.parametrize(
        "damage",
        [
            lambda b: b[: len(b) // 2],
            lambda b: b[:9000] + b"?!" + b[9002:],
            lambda b: b"",
            lambda b: b.replace(b"<f4", b"<f8"),
        ],
    )
    def test_damage_is_repaired(self, damage):
        (entry,) = self.folder.iterdir()
        entry.write_bytes(damage(entry.read_bytes()))
        self.load(prepared=True)
        assert "damaged" in self.caplog.text
        self.load(prepared=False)

    def test_an_unwritable_cache_is_only_a_notice(self):
        self.load(prepared=True, map_cache_dir=str(self.source / "below a file"))
        assert "not cached" in self.caplog.text

    def test_an_interrupted_preparation_leaves_nothing_behind(self, monkeypatch):
        def interrupt(*_):
            raise KeyboardInterrupt

        before = list(self.folder.iterdir())
        abandoned = self.folder / f".{'0' * 32}.partial"
        abandoned.touch()
        os.utime(abandoned, (0, 0))
        monkeypatch.setattr(preparation, "find_stands", interrupt)
        with pytest.raises(KeyboardInterrupt):
            self.load(prepared=True, map_voxel_m=0.4)
        assert list(self.folder.iterdir()) == before
