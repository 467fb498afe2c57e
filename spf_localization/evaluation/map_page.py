"""A page that shows a map from above and from the side, with what a command found on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from spf_localization.io.atomic import atomic_write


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
    with atomic_write(path) as file:
        file.write(b"")
