"""Notices from the map whether clouds are skewed at all: some come deskewed, with their times."""

import logging
import math

import numpy as np

from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.motion.types import Step
from spf_localization.localization.registration.icp import LEVER_M, register
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import OFF_EDGE2, RESIDUAL, deskew
from spf_localization.localization.update.map_surfaces import MapSurfaces

_log = logging.getLogger(__name__)
_POINTS = 600
# A sweep shows whether it is skewed if its motion moves points this far.
_MIN_SKEW_M = 0.08
# The evidence is the summed log ratio of the two fits. At this much, checks become rare.
_DECISIVE = 1.0
_MARGIN = 0.1
# Times that the driver gave get this much credit on each scan: a map that was built from skewed
# scans fits those a little better.
_GIVEN_TIMES_CREDIT = 0.2
_FIRST_CHECKS = 20
_RARE_CHECK_SCANS = 50
_SCALE_M = 0.08
_PRIOR = np.diag(np.repeat([0.3, 0.03, 1e-3, 1e-3], 3) ** 2)


class SkewCheck:
    """Compares rigid fits of a scan as it came and as its motion would deskew it."""

    def __init__(self, deskews: bool) -> None:
        self.deskews = deskews
        self._credit = _GIVEN_TIMES_CREDIT * deskews
        self._evidence = 0.0
        self._telling_scans = 0

    def check(
        self, surfaces: MapSurfaces, T_local_base: np.ndarray, raw: np.ndarray, step: Step
    ) -> bool:
        """Take in a tracked scan's (4, M) timed points. Returns whether `deskews` has changed."""
        speed_m_s = math.hypot(*step.twist[:3]) + LEVER_M * math.hypot(*step.twist[3:])
        if not raw.size or speed_m_s * np.ptp(raw[3]) < _MIN_SKEW_M:
            return False
        self._telling_scans += 1
        open_question = abs(self._evidence) < _DECISIVE and self._telling_scans <= _FIRST_CHECKS
        if not open_question and self._telling_scans % _RARE_CHECK_SCANS:
            return False
        deskewed = step.points if self.deskews else deskew(raw, step.twist)
        ratio = _misfit(surfaces, T_local_base, raw) / _misfit(surfaces, T_local_base, deskewed)
        evidence = self._evidence + max(math.log(ratio) + self._credit, -_DECISIVE)
        self._evidence = min(max(evidence, -_DECISIVE), _DECISIVE)
        if abs(self._evidence) < _MARGIN or (self._evidence > 0) == self.deskews:
            return False
        self.deskews = not self.deskews
        _log.info("The clouds fit best %s", "deskewed" if self.deskews else "as they come")
        return True


def _misfit(surfaces: MapSurfaces, T_local_base: np.ndarray, points: np.ndarray) -> float:
    """The mean robust cost after a rigid fit."""
    points = subsample(points, _POINTS).copy()
    points[3] = 0
    found = register(surfaces, points, T_local_base, _PRIOR, NoiseModel(_SCALE_M / 2), _POINTS)
    distances2 = found.final.pairs[RESIDUAL] ** 2 + found.final.pairs[OFF_EDGE2]
    return float(np.mean(distances2 / (distances2 + _SCALE_M**2))) + 1e-3
