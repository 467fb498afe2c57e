"""Single LiDAR updates from predictions that are wider than ICP's basin."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spf_localization.evaluation.metrics import WRONG_M
from spf_localization.experiments.datasets import Dataset, MountedScan
from spf_localization.experiments.results import Row, Table
from spf_localization.localization import se3
from spf_localization.localization.belief.states import SURE
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.split import UNTRACKED_LOG_ODDS, split
from spf_localization.localization.update.track import Track

VARIANTS: dict[str, dict] = {
    "whole filter": {},
    "no repulsion": {"repulsion": False},
    "no re-projection": {"reprojection": False},
    "one ICP": {"own_pairs": False},
}
# Standard deviations along and about each axis.
_SPREADS = ((0.5, 0.05), (1.5, 0.15), (3.0, 0.3))
_SCANS = 40


class _Odometry(FrontEnd):
    def motions(self, data: Dataset) -> Iterator[Motion]:
        """Every scan, deskewed as in a replay, but with no step from the last."""
        for event in data.play(data.stamps_s[0], data.stamps_s[-1]):
            if not isinstance(event, MountedScan):
                self.add_odometry(event.stamp_s, event.T_odom_base)
            elif (clouds := self._gather([event])) and (motion := self._advance(clouds)):
                yield motion.again()


def table(data: Dataset, seeds: range) -> Table:
    """Each seed draws one prediction of each spread for each of some scans."""
    chosen_s = data.stamps_s[np.linspace(0, len(data.stamps_s) - 1, _SCANS).astype(int)]
    motions = _Odometry(data.config).motions(data)
    scans = [m for m in motions if m.stamp_s in chosen_s and m.thinned.usable]
    rows: list[Row] = []
    for std_m, std_rad in _SPREADS if scans else ():
        stds = np.repeat([std_m, std_rad], 3)
        for variant, off in VARIANTS.items():
            surfaces = MapSurfaces(data.point_map, replace(data.config, method="spf", **off))
            each = [
                _update(data, surfaces, m, stds, (s, n)) for s in seeds for n, m in enumerate(scans)
            ]
            errors_m, is_sure, ms = np.array(each).T
            rows.append(
                {
                    "spread": f"{std_m:g} m, {std_rad:g} rad",
                    "variant": variant,
                    "updates": len(each),
                    "right": int(np.sum(errors_m < WRONG_M)),
                    "sure and wrong": int(is_sure[errors_m >= WRONG_M].sum()),
                    "median (ms)": float(np.median(ms)),
                }
            )
    caption = (
        f"Single updates from a wide prediction. Right is within {WRONG_M:g} m. Sure means that "
        f"the likeliest basin inherits at least {SURE:g} of the prediction's weight."
    )
    return Table(rows or [{"updates": 0}], caption)


def _update(
    data: Dataset, surfaces: MapSurfaces, motion: Motion, stds: np.ndarray, seed: tuple[int, int]
) -> tuple[float, bool, float]:
    """The likeliest track's error in metres, whether it is sure, and the time in milliseconds."""
    rng = np.random.default_rng(seed)
    T_local_truth = data.reference.at(motion.stamp_s)[0][0].copy()
    T_local_truth[:3, 3] -= data.point_map.origin_m
    T_local_predicted = se3.moved(T_local_truth, rng.normal(0, stds))
    cloud = ParticleCloud.drawn(T_local_predicted, np.diag(stds**2), data.config.particles, rng)
    began_s = time.process_time()
    result = split(Track(cloud, rng), surfaces, motion, UNTRACKED_LOG_ODDS)
    ms = 1e3 * (time.process_time() - began_s)
    error_m = np.linalg.norm((result.tracks[0].T_local_base - T_local_truth)[:3, 3])
    return float(error_m), np.exp(result.log_shares[0]) * (1 - result.missed) >= SURE, ms
