"""Examines a map file: its unit, which way is up, its ghosts, and how the localizer fares in it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import transform_points
from spf_localization.io.maps.loading import load_map, with_progress
from spf_localization.io.maps.map_file import MapFile
from spf_localization.localization.config import Config
from spf_localization.mapping.up import Z_UP, axis_name, up_named
from spf_localization.survey.checking.ghosts import Ghosts, find_ghosts
from spf_localization.survey.checking.inspection import Inspection, inspect
from spf_localization.survey.checking.units import WrongUnit, wrong_unit
from spf_localization.survey.levelling import ground_up, levelled
from spf_localization.survey.samples import EvenSample, districts

_SAMPLE_POINTS = 400_000


@dataclass(eq=False)
class Findings:
    """What was measured. Positions are in the map's own frame and unit."""

    points: int
    # An even part of them, for pictures.
    sample: np.ndarray
    bounds: np.ndarray
    unit: WrongUnit | None
    up: np.ndarray | None
    ghosts: Ghosts
    # Not made if the unit is wrong, or if the localizer refuses the map, for this reason.
    inspection: Inspection = field(default_factory=Inspection)
    refusal: str = ""

    @property
    def up_axis(self) -> str:
        """The signed axis nearest to up."""
        return axis_name(Z_UP if self.up is None else self.up)

    @property
    def tilt_deg(self) -> float | None:
        """The angle between up and that axis."""
        if self.up is None:
            return None
        return math.degrees(math.acos(min(np.abs(self.up).max(), 1.0)))


def measure(map_file: MapFile, config: Config) -> Findings:
    """What the points alone show. They are read twice, in bounded memory."""
    sample = EvenSample(_SAMPLE_POINTS)
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for chunk in with_progress(map_file):
        sample.add(chunk)
        low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
    unit = wrong_unit(sample)
    scale = unit.metres_per_unit if unit else 1.0
    chunks_m = (scale * chunk for chunk in with_progress(map_file))
    voxels_m = districts(chunks_m)
    up = ground_up(voxels_m, up_named(config.map_up))
    T_level_map = levelled(Z_UP if up is None else up)
    doubled = find_ghosts(transform_points(T_level_map, voxels_m))
    doubled = doubled._replace(positions_m=doubled.positions_m @ T_level_map[:3, :3] / scale)
    return Findings(sample.seen, sample.points(), np.array([low, high]), unit, up, doubled)


def examine(map_file: MapFile, config: Config) -> Findings:
    """Measure the map, then load it and try it as the localizer would."""
    found = measure(map_file, config)
    if found.unit:
        return found
    # With the user's own settings, the prepared map serves their first start too.
    if found.up_axis != "+z":
        config = replace(config, map_up=found.up_axis)
    try:
        point_map = load_map(map_file.path, config)
    except InputError as error:
        return replace(found, refusal=str(error))
    up = point_map.up if found.up is None else found.up
    return replace(found, inspection=inspect(point_map, up))
