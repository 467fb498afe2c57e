"""A page that shows a map from above and from the side, with what a command found on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from string import Template
from typing import Literal, NamedTuple

import numpy as np

from spf_localization.evaluation.map_drawing import (
    COLOURS,
    cloud_svg,
    links_svg,
    marks_svg,
    path_svg,
)
from spf_localization.evaluation.map_views import View, round_below, spacing_m, views_of
from spf_localization.evaluation.report import asset, table_rows
from spf_localization.evaluation.summary import counted
from spf_localization.io.atomic import atomic_write

_SHAPES = {"path": path_svg, "links": links_svg, "marks": marks_svg}
# The most room between ticks, across and upwards, in a view's units.
_TICK_GAPS = (250, 110)


class Layer(NamedTuple):
    """Something drawn over the map, with a line in the legend. Positions are in the map frame."""

    label: str
    # `points`: (N, 3), millions if need be. `path`: (N, 3), broken at rows of NaN.
    # `links`: (N, 2, 3) pairs of ends. `marks`: (N, 3) places that must catch the eye.
    kind: Literal["points", "path", "links", "marks"]
    positions_m: np.ndarray
    colour: Literal["blue", "green", "orange", "red", "purple"]


@dataclass(frozen=True, eq=False)
class MapPage:
    """What the page says and shows. All text is plain."""

    title: str
    points_m: np.ndarray
    layers: Sequence[Layer] = ()
    # Labels with their values, and what the user should know or do.
    facts: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    up: np.ndarray = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))


def write_map_page(path: Path, page: MapPage) -> None:
    """Write one self-contained HTML file."""
    points_m = np.reshape(page.points_m, (-1, 3))
    layers = [layer._replace(positions_m=_rows(layer.positions_m)) for layer in page.layers]
    clouds_m = [layer.positions_m for layer in layers if layer.kind == "points"]
    places_m = [layer.positions_m for layer in layers if layer.kind != "points"]
    above, side = views_of([points_m, *clouds_m], places_m, np.asarray(page.up, float))
    apart_m = spacing_m(points_m)
    text = Template(asset("map_page.html")).substitute(
        style=asset("base.css") + asset("map_page.css"),
        script=asset("map_page.js"),
        title=escape(page.title),
        grade="mixed" if page.warnings else "good",
        warnings="".join(f"<li>{escape(warning)}</li>" for warning in page.warnings),
        above=_figure(above, points_m, layers, apart_m, is_side=False),
        side=_figure(side, points_m, layers, apart_m, is_side=True),
        legend="".join(_legend_line(index, layer) for index, layer in enumerate(layers)),
        facts=table_rows(page.facts),
    )
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))


def _rows(positions_m: np.ndarray) -> np.ndarray:
    return np.reshape(positions_m, (-1, 3))


def _figure(
    view: View, points_m: np.ndarray, layers: Sequence[Layer], apart_m: float, *, is_side: bool
) -> str:
    drawing, in_view = cloud_svg(view, points_m, apart_m, is_side)
    # Points go under the lines and marks, which they would hide.
    for index, layer in sorted(enumerate(layers), key=lambda pair: pair[1].kind != "points"):
        if layer.kind == "points":
            shapes = cloud_svg(view, layer.positions_m, apart_m, is_side, layer.colour)[0]
        else:
            shapes = _SHAPES[layer.kind](view, layer.positions_m)
        drawing += f'<g data-layer="{index}" stroke="{COLOURS[layer.colour]}">{shapes}</g>'
    stretch = round(view.unit_m[0] / view.unit_m[1])
    notes = [f"Heights are stretched {stretch:,} times."] if stretch > 1 else []
    notes += ["Heights are to scale."] if is_side and stretch == 1 else []
    if outside := len(points_m) - in_view:
        notes.append(f"Out of view: {counted(outside, 'outlying point')}.")
    (left_m, bottom_m), (right_m, top_m) = view.low_m.tolist(), view.high_m.tolist()
    bar_m = round_below((right_m - left_m) / 5)
    width, height = view.size
    return Template(asset("map_view.html")).substitute(
        id="side" if is_side else "above",
        heading="From the side" if is_side else "From above",
        notes=" ".join(notes),
        edges=f"{left_m} {right_m} {bottom_m} {top_m}",
        width=f"{width:g}",
        height=f"{height:g}",
        drawing=drawing,
        across=view.axis_names[0],
        upward=view.axis_names[1],
        across_ticks=_ticks(left_m, right_m, width / _TICK_GAPS[0]),
        upward_ticks=_ticks(bottom_m, top_m, height / _TICK_GAPS[1]),
        bar_share=f"{bar_m / (right_m - left_m):.3%}",
        bar=f"{bar_m:,.12g} m",
    )


def _ticks(low_m: float, high_m: float, count: float) -> str:
    """Labels at round coordinates, as map_page.js makes them after a zoom."""
    step_m = round_below((high_m - low_m) / max(count, 2))
    steps = range(math.ceil(low_m / step_m), math.floor(high_m / step_m) + 1)
    return "".join(
        f'<span style="--at:{(k * step_m - low_m) / (high_m - low_m):.3%}">{k * step_m:.12g}</span>'
        for k in steps
    )


def _legend_line(index: int, layer: Layer) -> str:
    state = "checked" if len(layer.positions_m) else "disabled"
    return (
        f'<label><input type="checkbox" value="{index}" autocomplete="off" {state}>'
        f'<i class="{layer.kind}" style="color:{COLOURS[layer.colour]}"></i>'
        f"<span>{escape(layer.label)}{'' if len(layer.positions_m) else ' (none)'}</span></label>"
    )
