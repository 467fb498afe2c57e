"""Writes an occupancy grid as the YAML file and PGM image that Nav2's map server reads."""

from pathlib import Path

import numpy as np
import yaml

from spf_localization.io.atomic import all_or_none, atomic_write
from spf_localization.mapping.occupancy import FREE, OCCUPIED, OccupancyGrid


def image_path(yaml_path: Path) -> Path:
    """Where the image of a grid's YAML file goes."""
    return yaml_path.with_suffix(".pgm")


def write_grid(yaml_path: Path, grid: OccupancyGrid) -> None:
    """Write both files completely, or neither."""
    pixels = np.full(grid.cells.shape, 205, np.uint8)
    pixels[grid.cells == FREE] = 254
    pixels[grid.cells == OCCUPIED] = 0
    description = {
        "image": image_path(yaml_path).name,
        "mode": "trinary",
        "resolution": round(grid.resolution_m, 9),
        "origin": [*grid.origin_m.round(6).tolist(), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        # Nav2's usual 0.25 would read the unknown grey as free.
        "free_thresh": 0.196,
    }
    text = yaml.safe_dump(description, sort_keys=False, default_flow_style=None, allow_unicode=True)
    with all_or_none():
        with atomic_write(image_path(yaml_path)) as file:
            rows, columns = grid.cells.shape
            file.write(f"P5\n{columns} {rows}\n255\n".encode())
            file.write(pixels[::-1].tobytes())
        with atomic_write(yaml_path) as file:
            file.write(text.encode())
