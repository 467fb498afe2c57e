"""One sensor's health. Each LiDAR, the gyro, the accelerometer, the wheels and GNSS have one."""

import logging
import math
from typing import NamedTuple

_log = logging.getLogger(__name__)

IN_USE, ABSENT, SET_ASIDE = "in use", "absent", "set aside"
# A disagreement is a mean squared error, in the standard deviations of a sound sensor. A sensor
# starts at three of those, is set aside at five, and comes back at two.
_UNPROVEN, _CONTRADICTS, _AGREES = 3.0**2, 5.0**2, 2.0**2
# One step counts for this share and for ten standard deviations at most, so it takes two to set a
# sound sensor aside.
_RATE, _MAX_DISAGREEMENT = 0.15, 10.0**2
# Readings may be missing for this many steps before that is a fault.
_PATIENCE_STEPS = 2
# A fault that comes and goes gets a new notice only after this long without it.
_QUIET_S = 60.0


class Fault(NamedTuple):
    """What is wrong with a sensor, and what its user can do."""

    cause: str
    remedy: str


NO_GEOREFERENCE = Fault(
    "the map has no georeference", "set map_crs and map_in_crs, or use_gnss to false"
)


def any_fault(statuses: dict[str, str]) -> bool:
    """Whether a sensor is set aside, other than a receiver that the map has no use for."""
    return any(
        status.startswith(SET_ASIDE) and not status.endswith(NO_GEOREFERENCE.cause)
        for status in statuses.values()
    )


class Health:
    """Call `gate` on every step, `compare` when the sensor can be checked, and then `report`."""

    def __init__(self, subject: str, contradiction: Fault | None = None) -> None:
        """`subject` starts a notice. `contradiction` is the fault of a sensor that disagrees."""
        self.status = ABSENT
        # Whether its readings of this step are there, and passed the gate.
        self.is_plausible = False
        self.is_proven = False
        self._subject = subject
        self._contradiction = contradiction
        self._disagreement = _UNPROVEN
        self._contradicts = False
        self._repeats = self._is_frozen = False
        self._fault: Fault | None = None
        self._missed_steps = 0
        self._seen_s: dict[str, float] = {}

    @property
    def is_usable(self) -> bool:
        """Whether its readings of this step may be used."""
        return self.is_plausible and not self._contradicts

    @property
    def is_set_aside(self) -> bool:
        """Whether its status says so."""
        return self.status.startswith(SET_ASIDE)

    @property
    def agrees(self) -> bool:
        """Whether it has been agreeing with the LiDAR."""
        return self._disagreement < _AGREES

    @property
    def inflation(self) -> float:
        """The factor on a sound sensor's variances."""
        return max(self._disagreement, 1.0)

    def gate(self, fault: Fault | None) -> None:
        """Take the verdict on this step's readings alone: a fault if no sound sensor gives them."""
        self.is_plausible, self._fault, self._missed_steps = fault is None, fault, 0
        if self.status == ABSENT:
            self.status = IN_USE

    def skip(self) -> None:
        """Leave this step's readings out, through no fault of its own."""
        self.is_plausible = False

    def miss(self, fault: Fault) -> None:
        """Take note of a step for which a sensor that exists has no readings."""
        self.is_plausible = False
        self._missed_steps += 1
        if self._missed_steps > _PATIENCE_STEPS:
            self._fault = fault

    def is_frozen(self, repeats: bool, is_abrupt: bool, is_moving: bool | None = None) -> bool:
        """Whether its readings repeat to the last bit, and a live sensor's would not.

        Repetition alone proves nothing: an encoder at rest repeats, and so does a simulator. It
        counts if it began abruptly, or while another sensor shows motion, and until one shows rest.
        """
        suspect = self._is_frozen or (is_abrupt and not self._repeats)
        self._is_frozen = repeats and (suspect if is_moving is None else is_moving)
        self._repeats = repeats
        return self._is_frozen

    def compare(self, disagreement: float, contradiction: Fault | None = None) -> None:
        """Take this step's disagreement with what the LiDAR witnessed, and any news of its kind."""
        self._contradiction = contradiction or self._contradiction
        rate = _RATE if self.is_proven else 0.5
        self._disagreement += rate * (min(disagreement, _MAX_DISAGREEMENT) - self._disagreement)
        self.is_proven |= self.agrees
        self._contradicts = self._disagreement > (_AGREES if self._contradicts else _CONTRADICTS)

    def recalibrated(self) -> None:
        """Forget how it has disagreed: its readings are now taken another way."""
        self._disagreement, self._contradicts, self.is_proven = _UNPROVEN, False, False

    def rename(self, subject: str) -> None:
        """Start later notices another way."""
        self._subject = subject

    def report(self, stamp_s: float, inherited: Fault | None = None) -> None:
        """Set the status, and give a notice if it has changed.

        `inherited` is the fault of a sensor that this one depends on, whose notice is enough.
        """
        fault = self._fault or (self._contradiction if self._contradicts else None)
        if inherited:
            self.status = f"{SET_ASIDE}: {inherited.cause}"
        elif fault:
            if not self.is_set_aside:
                text = f"{self._subject} set aside: {fault.cause}"
                self.notice(stamp_s, text, details=f"; {fault.remedy}")
            self.status = f"{SET_ASIDE}: {fault.cause}"
        elif self.is_set_aside:
            self.notice(stamp_s, f"{self._subject} in use again", logging.INFO)
            self.status = IN_USE

    def notice(
        self, stamp_s: float, text: str, level: int = logging.WARNING, details: str = ""
    ) -> None:
        """Log a line, unless it was due a moment ago too, whatever its details were."""
        if abs(stamp_s - self._seen_s.get(text, math.inf)) > _QUIET_S:
            _log.log(level, "%s%s", text, details)
        self._seen_s[text] = stamp_s
