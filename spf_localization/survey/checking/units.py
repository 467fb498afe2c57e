"""Whether a map is in metres, by how tall its things are and how far apart its points."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.mapping.hashing import number_columns, one_per_cell
from spf_localization.survey.samples import EvenSample

# Metres per unit, and the log of how often maps come in it.
_UNITS = {
    "millimetres": (0.001, 0.0),
    "centimetres": (0.01, -0.5),
    "inches": (0.0254, -4.0),
    "feet": (0.3048, -2.0),
    "kilometres": (1000.0, -2.0),
}
# Of maps in metres: the usual spacing, height and width, and the factor by which each varies.
_USUAL_M = np.array([0.12, 5.0, 70.0])
_SPREADS = np.array([3.0, 2.0, 4.0])
# Ordinary things are lower than the first, and even a skyline's middle than the second.
_DOUBTFUL_HEIGHT_M, _ABSURD_HEIGHT_M = 80.0, 200.0
# No survey's points lie farther apart. Closer than the second, only a LiDAR's do.
_ABSURD_SPACING_M, _DENSE_SPACING_M = 50.0, 1.0
# An excerpt of an aerial survey, with no more points than this, may be ten times sparser.
_EXCERPT_POINTS = 5000
# No site is this thin, or scanned this finely throughout.
_ABSURD_THICKNESS_M, _ABSURD_FINENESS_M = 0.2, 0.003
_NEIGHBOURS = 12
_MIN_POINTS = 100
_MIN_TALL_SHARE = 0.1


class WrongUnit(NamedTuple):
    """The likeliest unit of a map that does not seem to be in metres."""

    name: str
    metres_per_unit: float
    # What gives it away, as a clause.
    reason: str
    # Whether the map is beyond belief in metres, and far sparser than its voxels would be.
    is_unusable: bool


def wrong_unit(sample: EvenSample) -> WrongUnit | None:
    """None if the map could well be in metres. One in feet mostly could."""
    points = sample.points()
    if len(points) < _MIN_POINTS:
        return None
    points -= np.median(points, axis=0)
    distances = np.linalg.norm(points, axis=1)
    bulk = points[distances <= np.quantile(distances, 0.95)]
    # The thinnest direction becomes z.
    points = points @ np.linalg.eigh(np.cov(bulk.T))[1][:, ::-1]
    _, width, thickness = np.ptp(np.quantile(points, [0.02, 0.98], axis=0), axis=0)
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    radii = tree.query(points[:: 1 + len(points) // 2000], [_NEIGHBOURS + 1])[0]
    usual, wide = np.quantile(radii, [0.5, 0.8]) * math.sqrt(math.pi / _NEIGHBOURS)
    if not min(usual, width) > 0:
        return None
    spacing = usual * math.sqrt(sample.share)
    height = _height(points, 2 * wide)
    is_sparse = spacing > _DENSE_SPACING_M
    is_scattered = spacing > _ABSURD_SPACING_M * (1 if sample.seen > _EXCERPT_POINTS else 10)
    if height > (_DOUBTFUL_HEIGHT_M if is_sparse else _ABSURD_HEIGHT_M):
        reason = f"what stands in it would be {height:,.0f} m tall"
    elif is_scattered:
        reason = f"its points would lie {spacing:,.0f} m apart"
    elif thickness < _ABSURD_THICKNESS_M and spacing < _ABSURD_FINENESS_M:
        reason = f"it would be {width:.2g} m wide"
    else:
        return None
    name = _likeliest(np.array([spacing, height or max(thickness, spacing), width]))
    is_unusable = is_scattered or (is_sparse and height > _ABSURD_HEIGHT_M)
    return WrongUnit(name, _UNITS[name][0], reason, bool(is_unusable))


def _height(points: np.ndarray, column_width: float) -> float:
    """The median height of the columns that are steeper than any hill; zero if few are."""
    points = points[one_per_cell(points, column_width / 2)]
    columns, count = number_columns(points, column_width)
    tops, bottoms = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(tops, columns, points[:, 2])
    np.minimum.at(bottoms, columns, points[:, 2])
    heights = (tops - bottoms)[columns]
    is_tall = heights > 2 * column_width
    return float(np.median(heights[is_tall])) if is_tall.mean() > _MIN_TALL_SHARE else 0.0


def _likeliest(sizes: np.ndarray) -> str:
    def log_likelihood(name: str) -> float:
        metres_per_unit, log_prior = _UNITS[name]
        errors = np.log(sizes * metres_per_unit / _USUAL_M) / np.log(_SPREADS)
        return log_prior - float(errors @ errors) / 2

    return max(_UNITS, key=log_likelihood)
