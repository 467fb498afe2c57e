"""LiDAR odometry: the sensors predict, and the local map corrects. It needs no prior map."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from spf_localization.linalg import NUMERICAL_FAILURES
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import (
    MIN_POINTS,
    Cloud,
    ThinnedScan,
    thinned_from,
)
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.attempts import Attempt
from spf_localization.localization.motion.kinematic import Agility
from spf_localization.localization.motion.scan_matcher import ScanMatcher
from spf_localization.localization.motion.sensors import (
    ACCELEROMETER,
    WHEELS,
    Claims,
    Sensors,
    Trust,
)
from spf_localization.localization.motion.state import (
    ACCELERATION,
    GRAVITY,
    STEP,
    TWIST,
    UNKNOWN_TWIST,
    MotionState,
)
from spf_localization.localization.motion.step_errors import step_covariance, with_drift
from spf_localization.localization.motion.sweep_errors import described
from spf_localization.localization.motion.types import Motion, Step

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Extrapolator:
    """Carries one scan's state over later readings. It never changes, so any thread may use it."""

    state: MotionState
    trust: Trust
    acceleration_std: np.ndarray

    def predict(self, readings: Readings, config: Config) -> MotionState:
        """The state at the readings' stamp, whose step starts at the scan."""
        claims = self.trust.claims(readings, self.acceleration_std)
        return claims.predict(self.state, claims.usable, config).state


class Odometry:
    """Follows the robot from scan to scan in a drifting frame of its own."""

    def __init__(self) -> None:
        self.state = MotionState.unknown(np.eye(4))
        self._sensors = Sensors()
        self._matcher = ScanMatcher()
        self._agility = Agility()
        # The last step's mean twist, if anything witnessed it.
        self._last_twist: np.ndarray | None = None

    def advance(
        self, clouds: list[Cloud], readings: Readings, T_base_imu: np.ndarray, config: Config
    ) -> Motion:
        """The motion from the last scan to this one. A numerical failure leaves it unwitnessed."""
        try:
            return self._advance(clouds, readings, T_base_imu, config)
        except NUMERICAL_FAILURES as error:
            _log.warning("The odometry starts afresh after a numerical failure (%s)", error)
            self.state = MotionState.unknown(self.state.T_odom_base)
            self._matcher = ScanMatcher()
            self._restart(config)
            nothing = Claims(readings, None, None, {}, frozenset(), self._agility.std(config))
            return self._accept(*self._match([], nothing, config), nothing, config)

    @property
    def uses_gyro(self) -> bool:
        """Whether the gyro's samples of the last step were fit for use."""
        return self._sensors.imu.gyro.is_usable

    @property
    def is_fresh(self) -> bool:
        """Whether the local map holds nothing from before the last scan."""
        return self._matcher.scans <= 1

    def extrapolator(self, config: Config) -> Extrapolator:
        """What is needed to carry the last state forward."""
        return Extrapolator(self.state, self._sensors.trust(), self._agility.std(config))

    def _advance(
        self, clouds: list[Cloud], readings: Readings, T_base_imu: np.ndarray, config: Config
    ) -> Motion:
        sensors = self._sensors
        if not readings.elapsed_s:
            self._restart(config)
        claims = sensors.screen(readings, T_base_imu, self._agility.std(config))
        self.state = sensors.imu.prepared(self.state, claims.imu)
        clouds = sensors.lidars.screen(clouds, readings, bool(sensors.was_moving), claims.is_moving)
        thinned, attempt = self._match(clouds, claims, config)
        if not attempt.is_routine:
            sound = sensors.lidars.with_surfaces(clouds)
            if len(sound) < len(clouds):
                thinned, attempt = self._match(sound, claims, config)
        return self._accept(thinned, attempt, claims, config)

    def _restart(self, config: Config) -> None:
        """Forget the local map and the motion, and keep what is known of the sensors."""
        self._matcher.clear()
        self._sensors.restart()
        self._last_twist = None
        self.state = self.state.reset(TWIST, 0.0, UNKNOWN_TWIST)
        self.state = self.state.reset(ACCELERATION, 0.0, self._agility.std(config).repeat(3))

    def _match(
        self, clouds: list[Cloud], claims: Claims, config: Config
    ) -> tuple[ThinnedScan, Attempt]:
        thinned = thinned_from(clouds, config)
        return thinned, self._matcher.correct(self.state, claims, thinned, config)

    def _accept(
        self, thinned: ThinnedScan, attempt: Attempt, claims: Claims, config: Config
    ) -> Motion:
        """Take over an attempt's state, learn from its step, and describe that."""
        readings, found, sensors = claims.readings, attempt.found, self._sensors
        covariance = step_covariance(self.state, attempt.state, found)
        if found:
            sensors.compare(
                claims, self.state, attempt.prediction, attempt.state, covariance, config
            )
            # While the local map is young, the wheels drag the step towards their own.
            is_lidars = self._matcher.is_settled or WHEELS not in attempt.prediction.sensors
            if is_lidars and not found.degeneracy.duals.size:
                sensors.wheels.check_mount(
                    readings, attempt.state.T_last_base, thinned.T_base_sensor
                )
        witnesses = attempt.witnesses(sensors.proven)
        twist = se3.tangent(attempt.state.T_last_base) / (readings.elapsed_s or math.inf)
        if witnesses and self._last_twist is not None:
            self._agility = self._agility.updated((twist - self._last_twist) / readings.elapsed_s)
        self._last_twist = twist if witnesses and readings.elapsed_s else None
        is_mapped = thinned.far_points.shape[1] >= MIN_POINTS
        state, drift = with_drift(attempt.state, found, is_mapped)
        sweep = described(attempt, thinned, claims, self._matcher.skew, covariance)
        step = Step(
            state.T_last_base,
            covariance,
            drift,
            witnesses,
            sweep.deskew(thinned.points),
            sweep.twist_covariance,
            sweep.twist_step_covariance,
            sweep.skew_doubt,
        )
        self.state = self._matcher.insert(attempt, state, claims, thinned)
        gravity = state.values[GRAVITY]
        feels_gravity = ACCELEROMETER in attempt.prediction.sensors
        return Motion(
            stamp_s=readings.stamp_s,
            thinned=thinned,
            step=step,
            twist=state.values[TWIST],
            is_first=not readings.elapsed_s,
            surprise=math.log(attempt.miss_ratio),
            predicted_std_m=se3.position_std_m(attempt.prediction.state.covariance[STEP, STEP]),
            up_base=-gravity / math.hypot(*gravity.tolist()) if feels_gravity else None,
            unsteady=sweep.unsteady,
            deskew=sweep.deskew,
            deskew_previous=sweep.deskew_previous,
            T_odom_base=readings.wheels.reading.T_odom_base if readings.wheels else None,
            sensors=sensors.report(readings, step),
        )
