"""Ranks the places of a large map by its index, so that the lattice need only try the best."""

from collections.abc import Generator

import numpy as np
from scipy.ndimage import maximum_filter

from spf_localization.jit import compiled
from spf_localization.mapping.places import GROUP, RINGS, SECTORS, pictures_of
from spf_localization.mapping.point_map import PointMap
from spf_localization.threads import in_turns

# A score counts both kinds of clue, and must fit in a byte.
_OCCUPIED_CLUES, _FREE_CLUES = 160, 95
_RAY_SHARES = np.linspace(0.1, 0.9, 9)
_GROUPS_PER_SLICE = 24
_ORIGIN = np.array([[0.0, 0, 0, 0, 0, 1]])


def shortlist(
    point_map: PointMap, points_ground: np.ndarray, height_m: float, count: int, threads: int = 1
) -> Generator[None, None, tuple[np.ndarray, np.ndarray]]:
    """The (M, 6) places and their headings, in sectors, that best match a levelled scan.

    A place gains for each bin that is occupied in both pictures, and for each that is empty in
    its own and that the scan's rays have crossed. Bins that the scan says nothing of do not count.
    """
    assert point_map.index
    pictures = point_map.index.pictures
    clues = _clues(points_ground, height_m)
    rows = np.empty(0, np.int64)
    scores = np.empty(0, np.uint8)
    bar = 0
    starts = range(0, len(pictures), _GROUPS_PER_SLICE)
    parts = (pictures[start : start + _GROUPS_PER_SLICE] for start in starts)
    results = in_turns(lambda part: _correlate(part, *clues), parts, threads)
    for start, found in zip(starts, results, strict=True):
        better = np.flatnonzero(found > bar)
        rows = np.append(rows, start * SECTORS * GROUP + better)
        scores = np.append(scores, found[better])
        if len(rows) > count:
            kept = np.sort(np.argsort(~scores, kind="stable")[:count])
            rows = rows[kept]
            scores = scores[kept]
            bar = scores.min()
        yield
    groups, headings, members = np.unravel_index(rows, (len(pictures), SECTORS, GROUP))
    return point_map.index.places[groups * GROUP + members], headings


def _clues(points: np.ndarray, height_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each clue: its bin at each heading, its layer's bit, and whether it is of free space."""
    base_m = np.array([0, 0, height_m])
    along_rays = base_m + _RAY_SHARES[:, None, None] * (points - base_m)
    occupied = _bits(points)
    # The robot may be a metre from the nearest place, and between two headings.
    beside = maximum_filter(occupied, (3, 3, 1), mode=("nearest", "wrap", "nearest"))
    free = _bits(along_rays.reshape(-1, 3)) > beside
    rng = np.random.default_rng(0)
    occupied_clues = rng.permutation(np.argwhere(occupied))[:_OCCUPIED_CLUES]
    free_clues = rng.permutation(np.argwhere(free))[:_FREE_CLUES]
    rings, sectors, layers = np.concatenate([occupied_clues, free_clues]).T
    bins = rings * SECTORS + (sectors + np.arange(SECTORS)[:, None]) % SECTORS
    is_free = np.arange(len(rings)) >= len(occupied_clues)
    return np.ascontiguousarray(bins), (1 << layers).astype(np.uint8), is_free


def _bits(points: np.ndarray) -> np.ndarray:
    picture = pictures_of(_ORIGIN, points).reshape(RINGS, SECTORS, 1)
    return np.unpackbits(picture, axis=2, bitorder="little")


@compiled
def _correlate(
    pictures: np.ndarray, bins: np.ndarray, bits: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """How many clues are borne out, for each group, heading and member of the group in turn."""
    scores = np.zeros(len(pictures) * SECTORS * GROUP, np.uint8)
    flat = pictures.ravel()
    for group in range(len(pictures)):
        for heading in range(SECTORS):
            # Unsigned indices need no check for negative ones, so the inner loop vectorizes.
            totals = np.uint64((group * SECTORS + heading) * GROUP)
            for clue in range(len(bits)):
                row = np.uint64((group * RINGS * SECTORS + bins[heading, clue]) * GROUP)
                bit = bits[clue]
                expected = np.uint8(0 if is_free[clue] else bit)
                for member in range(GROUP):
                    found = np.uint8(flat[row + np.uint64(member)] & bit)
                    scores[totals + np.uint64(member)] += np.uint8(found == expected)
    return scores
