"""A GNSS receiver whose error wanders slowly."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spf_localization.mapping.georeference import Georeference
from spf_localization.simulation.run import Run


class SimulatedFix(NamedTuple):
    """The arguments of `Localizer.add_gnss`."""

    stamp_s: float
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    covariance_enu: np.ndarray
    T_base_antenna: np.ndarray


@dataclass(frozen=True, eq=False)
class Receiver:
    """The defaults are those of a receiver without corrections, under an open sky."""

    rate_hz: float = 5.0
    # Along each horizontal axis. The height's is twice that.
    std_m: float = 2.0
    correlation_s: float = 30.0
    T_base_antenna: np.ndarray = field(default_factory=lambda: np.eye(4))
    # From when until when, after the first scan, the fixes are moved by how much in the map.
    multipath: tuple[float, float, tuple[float, float, float]] = (0.0, 0.0, (0.0, 0.0, 0.0))

    def fixes(self, run: Run, georeference: Georeference) -> list[SimulatedFix]:
        """The fixes of a run, with a first-order Gauss-Markov error."""
        elapsed_s = np.arange(0, run.seconds, 1 / self.rate_hz)
        stamps_s = run.stamps_s[0] + elapsed_s
        std_m = self.std_m * np.array([1, 1, 2])
        errors_m = std_m * np.random.default_rng([run.seed, 2**30]).normal(size=(len(stamps_s), 3))
        kept = np.exp(-1 / (self.rate_hz * self.correlation_s))
        for row in range(1, len(errors_m)):
            errors_m[row] = kept * errors_m[row - 1] + np.sqrt(1 - kept**2) * errors_m[row]
        from_s, until_s, shift_m = self.multipath
        errors_m[(from_s <= elapsed_s) & (elapsed_s < until_s)] += shift_m
        positions_m = (run.T_map_base(stamps_s) @ self.T_base_antenna)[:, :3, 3] + errors_m
        return [
            SimulatedFix(at_s, *georeference.to_wgs84(p), np.diag(std_m**2), self.T_base_antenna)
            for at_s, p in zip(stamps_s.tolist(), positions_m, strict=True)
        ]
