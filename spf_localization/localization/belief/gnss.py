"""GNSS in the belief: the receiver's health, and its evidence for each place.

A receiver's error is slow, so all its fixes together count as one. While no place is trusted, that
is the newest. From then on it is their running mean, which seconds of multipath hardly move.
"""

import math
from dataclasses import replace

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.belief.hypotheses import Hypotheses
from spf_localization.localization.belief.states import DOUBTFUL, SURE
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.localization.motion.health import ABSENT, NO_GEOREFERENCE, Fault, Health
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.search.fix_prior import FIX_LOG_ODDS, FixPrior, Guidance
from spf_localization.mapping.georeference import Georeference

_UNPROJECTED = Fault("its fixes lie outside the map's CRS", "check map_crs")
_STALE = Fault(
    "its fixes are stamped seconds before the scans", "put the receiver on the LiDAR's clock"
)
_DISAGREES = "its fixes disagree with the map"
# Added to every fix's error: a map is seldom placed on the globe better, and WGS 84 drifts from
# the continents' datums by about as much.
GEOREFERENCE_STD_M = 1.0
# How long a receiver's error lasts, as its satellites and the walls round it change.
_CORRELATION_S = 30.0
# So while the fixes agree with a tracked place, few of them are worth their time.
_SETTLED_PERIOD_S = 0.45
# Between a fix and a scan: the error of the speed, and of one that no step has measured yet.
_SPEED_STD_M_S, _UNKNOWN_SPEED_M_S = 1.0, 10.0
# An older fix is not late, but on another clock.
_MAX_AGE_S = 2.0
# With no fix for this long the receiver is absent, as it is under any roof.
_SILENCE_S = 5.0
_HEIGHT_NOTICE_STD = 5.0


class Gnss:
    """Call `advance` with each scan, and `weigh` whenever the places have changed."""

    def __init__(self, georeference: Georeference | None, origin_m: np.ndarray) -> None:
        self.georeference = georeference
        self._origin_m = origin_m
        self._health = Health("GNSS is")
        # The newest fix, carried along by odometry.
        self._prior: FixPrior | None = None
        self._fix: Fix | None = None
        # The stamps of the last scan, and of the last that came with a fix.
        self._stamp_s, self._heard_s = 0.0, -math.inf
        # Whether the fixes have chosen a place before the whole map was searched.
        self._is_unverified = False
        # The time that the newest fix stands for, until it has been weighed.
        self._unweighed_s: float | None = None
        # That of the fixes in the running mean, in 1/m^2.
        self._mean_precision = 0.0
        self._is_checked = self._height_is_noticed = False

    @property
    def status(self) -> str:
        """`in use`, `absent` or `set aside: <why>`."""
        return self._health.status if abs(self._stamp_s - self._heard_s) < _SILENCE_S else ABSENT

    def advance(self, motion: Motion, fix: Fix | None, is_broken: bool, is_tracking: bool) -> bool:
        """Take in a step and any fix near its end. Returns whether that is the chain's first."""
        self._stamp_s = motion.stamp_s
        earlier = None if is_broken else self._prior
        self._heard_s = motion.stamp_s if fix else self._heard_s
        if fix and motion.stamp_s - fix.stamp_s > _MAX_AGE_S:
            self._health.miss(_STALE if self.georeference else NO_GEOREFERENCE)
            self._health.report(self._stamp_s)
            fix = None
        elapsed_s = abs(fix.stamp_s - self._fix.stamp_s) if fix and self._fix else 0.0
        is_settled = is_tracking and earlier and self._health.agrees
        if fix is None or (is_settled and elapsed_s < _SETTLED_PERIOD_S):
            self._prior = earlier and earlier.after(motion.step)
            return False
        self._fix, self._prior = fix, self._placed(fix, motion, is_broken)
        if self._prior:
            self._health.gate(None)
            self._unweighed_s = min(elapsed_s, _SILENCE_S)
        else:
            self._health.gate(_UNPROJECTED if self.georeference else NO_GEOREFERENCE)
        self._health.report(self._stamp_s)
        return earlier is None and self._health.is_usable

    def guidance(self, hypotheses: Hypotheses) -> Guidance | None:
        """What a search of this scan should know; None if the fixes say nothing."""
        trusted = hypotheses.trusted
        if self._prior is None or not (trusted or self._health.is_usable):
            return None
        prior = self._widened(self._prior)
        if trusted is None:
            return Guidance(lambda poses: prior.log_odds(prior.offsets_m(poses)), prior)
        # The earlier fixes are gone. They spoke for the trusted place, and so for its neighbours.
        position_m, share = trusted.track.T_local_base[:3, 3], trusted.gnss_log_odds / FIX_LOG_ODDS

        def inherited(poses: np.ndarray) -> np.ndarray:
            offsets_m = np.vstack([position_m, poses[:, :3, 3]]) - position_m
            return share * prior.log_odds(offsets_m @ prior.R_level_local.T)[1:]

        return Guidance(inherited, None)

    def weigh(self, hypotheses: Hypotheses) -> None:
        """Judge a new fix by the places, and then the places by the fixes."""
        if not (hypotheses.places and self._fix):
            return
        if self._is_unverified and hypotheses.searched:
            self._is_unverified = False
            self._yield_to_map(hypotheses)
        prior, places, elapsed_s = self._prior, hypotheses.places, self._unweighed_s
        is_trusted = hypotheses.trusted is not None
        if is_trusted and (prior is None or elapsed_s is None):
            return
        if prior is None:
            hypotheses.take_gnss(np.zeros(len(places)))
            return
        offsets_m = prior.offsets_m(np.array([place.track.T_local_base for place in places]))
        spreads_m = np.array([place.track.position_std_m for place in places])
        if elapsed_s is not None:
            self._unweighed_s = None
            distances2 = prior.distances2(offsets_m, spreads_m)
            if (index := self._judge(hypotheses, distances2)) is not None:
                self._compare(offsets_m[index], float(distances2[index]))
        log_odds = self._widened(prior).log_odds(offsets_m, spreads_m)
        precision = 1 / float(prior.covariance.trace())
        if not is_trusted:
            self._mean_precision, self._is_unverified = precision, not hypotheses.searched
            hypotheses.take_gnss(log_odds * self._health.is_usable)
            return
        share = -math.expm1(-(elapsed_s or 0.0) / _CORRELATION_S)
        # Rough fixes, as under a roof, must not wear down what sharp ones have settled.
        share *= precision / max(self._mean_precision, precision)
        self._mean_precision += share * (precision - self._mean_precision)
        earlier = np.array([place.gnss_log_odds for place in places])
        hypotheses.take_gnss(earlier + share * (log_odds - earlier))

    def _yield_to_map(self, hypotheses: Hypotheses) -> None:
        """Take back the fixes' evidence if the whole map singles out another place than theirs."""
        probabilities = hypotheses.probabilities(with_gnss=False)[:-1]
        favourite = hypotheses.places[int(probabilities.argmax())]
        if probabilities.max() >= SURE and favourite is not hypotheses.trusted:
            hypotheses.take_gnss(np.zeros(len(probabilities)))

    def _placed(self, fix: Fix, motion: Motion, is_broken: bool) -> FixPrior | None:
        """The fix on the map, as of the scan's stamp."""
        if self.georeference is None:
            return None
        R_level_map = self.georeference.R_level_map
        position_m = self.georeference.to_level(*fix[1:4]) - R_level_map @ self._origin_m
        R_level_enu = self.georeference.R_level_enu(*fix[1:3])[:2, :2]
        if not np.isfinite(R_level_enu).all():
            return None
        covariance = R_level_enu @ fix.covariance_enu[:2, :2] @ R_level_enu.T
        covariance += GEOREFERENCE_STD_M**2 * np.eye(2)
        lead_s = fix.stamp_s - motion.stamp_s
        T_base_then = se3.moved(np.eye(4), motion.twist * lead_s)
        antenna_m = T_base_then[:3, :3] @ fix.antenna_base_m + T_base_then[:3, 3]
        speed_std_m_s = _UNKNOWN_SPEED_M_S if is_broken else _SPEED_STD_M_S
        drift_m2 = (speed_std_m_s * lead_s) ** 2
        return FixPrior(position_m, antenna_m, covariance, drift_m2, R_level_local=R_level_map)

    def _widened(self, prior: FixPrior) -> FixPrior:
        """The fix of a receiver that is in use, with the error that it has lately shown."""
        if not self._is_checked or self._health.is_set_aside:
            return prior
        # The disagreement is summed over two axes.
        return replace(prior, covariance=prior.covariance * max(self._health.inflation / 2, 1.0))

    def _judge(self, hypotheses: Hypotheses, distances2: np.ndarray) -> int | None:
        """The tracked place, or else the nearest that the map alone allows, if it is sure."""
        if hypotheses.places[0].was_tracked and hypotheses.probabilities()[0] >= DOUBTFUL:
            return 0
        probabilities = hypotheses.probabilities(with_gnss=False)[:-1]
        allowed = np.flatnonzero(probabilities > (1 - SURE) * probabilities.max())
        # A receiver that was set aside has nothing to lose, and needs some way back.
        is_judged = probabilities.sum() >= SURE or self._health.is_set_aside
        return int(allowed[distances2[allowed].argmin()]) if is_judged else None

    def _compare(self, offset_m: np.ndarray, distance2: float) -> None:
        assert self._fix
        x, y, z = offset_m.tolist()
        remedy = (
            f"they lie {math.hypot(x, y):,.1f} m from the robot ({x:+,.1f} m along the map's x, "
            f"{y:+,.1f} m along its y). If that lasts, check the georeference: map_crs and "
            "map_in_crs"
        )
        self._health.compare(distance2, Fault(_DISAGREES, remedy))
        self._health.report(self._stamp_s)
        self._is_checked = True
        std_m = math.sqrt(self._fix.covariance_enu[2, 2] + GEOREFERENCE_STD_M**2)
        is_off = _HEIGHT_NOTICE_STD * std_m < abs(z) < math.inf
        if is_off and self._health.agrees and not self._height_is_noticed:
            self._height_is_noticed = True
            self._health.notice(
                self._stamp_s,
                f"GNSS altitudes are {z:+,.1f} m from the map's. That only affects map_fix: if it "
                "lasts, check that map_in_crs.z is a height above the ellipsoid",
            )
