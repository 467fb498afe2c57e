"""One view of the map page as SVG, in the view's units: the map, and the layers over it."""

import base64

import numpy as np

from spf_localization.evaluation import map_raster
from spf_localization.evaluation.map_raster import SLICES, Raster
from spf_localization.evaluation.map_views import View

# Those of the run report, which readers who confuse red and green can tell apart.
COLOURS = {
    "blue": "#0072b2",
    "green": "#00a57a",
    "orange": "#e69f00",
    "red": "#d1342b",
    "purple": "#9b2fae",
}
# Pixels a little wider than the points are apart leave no holes in a surface.
_PIXEL_PER_SPACING = 1.3
# In the view's units. A layer's pixels are larger, so that a lone point can be seen.
_MAP_PIXEL, _LAYER_PIXEL, _COARSEST_PIXEL, _FINEST_PIXEL = 1.0, 2.0, 5.0, 1 / 50
# They bound the time, the memory and the size of the page.
_TILES_ABOVE, _TILES_BESIDE = 64, 16


def cloud_svg(
    view: View, points_m: np.ndarray, spacing_m: float, is_side: bool, colour: str | None = None
) -> tuple[str, int]:
    """Points in grey by their depth, or in a colour. Also returns how many are in view.

    There is one picture for the whole view and, where that is coarse, finer tiles to zoom in on.
    """

    def pixel(at_least: float) -> np.ndarray:
        sides = (_PIXEL_PER_SPACING * spacing_m / view.unit_m).clip(at_least, _COARSEST_PIXEL)
        # From above, slices are thin enough to tell a wall from a floor with its ceiling.
        slice_m = min(sides[0] * view.unit_m[0], max(2 * spacing_m, view.depth_m / SLICES))
        return np.append(sides, view.depth_m / SLICES if is_side else slice_m)

    scene = points_m, view.view_from_map, view.size
    coarse = map_raster.whole(*scene, pixel(_LAYER_PIXEL if colour else _MAP_PIXEL))
    finest = pixel(_FINEST_PIXEL)
    if not coarse.points_drawn or (finest[:2] > coarse.pixel / 1.5).all():
        return _images(coarse, colour, is_side), coarse.points_drawn
    fine = map_raster.tiled(*scene, finest, _TILES_BESIDE if is_side else _TILES_ABOVE)
    levels = f'<g class="coarse">{_images(coarse, colour, is_side)}</g>'
    return f'{levels}<g class="fine">{_images(fine, colour, is_side)}</g>', coarse.points_drawn


def path_svg(view: View, positions_m: np.ndarray) -> str:
    """A line through (N, 3) positions, broken at those that are not finite."""
    at = view.project(positions_m)
    finite = np.isfinite(at).all(axis=1)
    starts = (finite & ~np.append(False, finite[:-1]))[finite]
    at = at[finite]
    # A step too short to see would only lengthen the page.
    kept = starts | np.diff(np.round(4 * at), axis=0, prepend=np.nan).any(axis=1)
    steps = (
        f"M{x:.2f} {y:.2f}h0" if start else f"L{x:.2f} {y:.2f}"
        for (x, y), start in zip(at[kept].tolist(), starts[kept].tolist(), strict=True)
    )
    return f'<path class="line" d="{"".join(steps)}"/>'


def links_svg(view: View, ends_m: np.ndarray) -> str:
    """Lines between (N, 2, 3) pairs of ends, with dots on them: a closed loop's lie together."""
    at = view.project(ends_m.reshape(-1, 2, 3))
    at = at[np.isfinite(at).all(axis=(1, 2))]
    lines = "".join("M{:.2f} {:.2f}L{:.2f} {:.2f}".format(*row) for row in at.reshape(-1, 4))
    return f'<path class="line" d="{lines}"/><path class="dot" d="{_dots(at.reshape(-1, 2))}"/>'


def marks_svg(view: View, positions_m: np.ndarray) -> str:
    """Dots with halos, at (N, 3) positions."""
    dots = _dots(view.project(positions_m))
    return f'<path class="halo" d="{dots}"/><path class="dot" d="{dots}"/>'


def _dots(at: np.ndarray) -> str:
    """Strokes of no length, which keep their size at any zoom. One stands for those it hides."""
    at = at[np.isfinite(at).all(axis=1)]
    rows = np.unique(np.round(at / 2) @ [1, 1j], return_index=True)[1]
    return "".join(f"M{x:.2f} {y:.2f}h0" for x, y in at[rows].tolist())


def _images(raster: Raster, colour: str | None, is_side: bool) -> str:
    if colour:
        tiles = raster.counts.clip(max=1)
        palette = np.array([[*bytes.fromhex(COLOURS[colour][1:]), a] for a in (0, 215)], np.uint8)
    else:
        tiles, palette = raster.counts, map_raster.grey_palette(raster, is_side)
    width, height = size = raster.pixel * tiles.shape[:0:-1]
    return "".join(
        f'<image x="{x:.4f}" y="{y:.4f}" width="{width:.4f}" height="{height:.4f}" '
        'preserveAspectRatio="none" href="data:image/png;base64,'
        f'{base64.b64encode(map_raster.png(tile, palette)).decode()}"/>'
        for tile, (x, y) in zip(tiles, raster.places * size, strict=True)
    )
