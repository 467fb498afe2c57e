"""Where a near search looks, and what its guess says of places that fit a scan equally."""

from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import local
from spf_localization.localization.search.candidates import same_place
from spf_localization.localization.update.degeneracy import open_axis
from spf_localization.localization.update.state import poses_of
from spf_localization.stein.model import Mode

# Metres per unit of position and rotation. A guess says least of the height and most of the yaw.
_WEIGHTS = np.array([1, 1, 0.3, 1, 1, 3])
_X_Y_YAW = [0, 1, 5]
_OTHER_FLOOR_M = 2.0
# A guess rules out a rival that is this many times farther from it, and this much more.
_FARTHER, _FARTHER_M = 2.0, 0.3


@dataclass(frozen=True)
class Neighbourhood:
    """A guessed pose, how far round it to look, and the spreads that new tracks start with."""

    T_local_guess: np.ndarray
    radius_m: float
    spreads: np.ndarray

    def nearest(self, poses: np.ndarray) -> int:
        """The index of the pose that is nearest to the guess."""
        return int(np.linalg.norm(local(self.T_local_guess, poses) * _WEIGHTS, axis=1).argmin())

    def singles_out(self, chosen: Mode, tied: np.ndarray) -> bool:
        """Whether the guess settles the tie between a track and the poses that fit as well."""
        T_local_base, axis = poses_of(chosen.mean), np.array(open_axis(chosen))
        shifts_m = tied[:, :3, 3] - T_local_base[:3, 3]
        # Places along a corridor are no rivals: the track's covariance already owns up to them.
        slid = tied.copy()
        slid[:, :3, 3] -= np.outer(shifts_m @ axis, axis)
        rivals = tied[~same_place(T_local_base, slid) & (np.abs(shifts_m[:, 2]) < _OTHER_FLOOR_M)]
        least_m = _FARTHER * self._distance_m(T_local_base) + _FARTHER_M
        return bool((self._distance_m(rivals) > least_m).all())

    def _distance_m(self, poses: np.ndarray) -> np.ndarray:
        gaps = local(self.T_local_guess, poses) * _WEIGHTS
        return np.linalg.norm(gaps[..., _X_Y_YAW], axis=-1)
