"""When to search, and the search in progress."""

import numpy as np

from spf_localization.localization.belief.hypotheses import Hypotheses
from spf_localization.localization.belief.states import DOUBTFUL, WORTH_A_SEARCH
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.fix_prior import Guidance
from spf_localization.localization.search.given_pose import GivenPose
from spf_localization.localization.search.job import Search
from spf_localization.localization.types import Reason, State
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.place import with_gnss

# A tracked place is verified again when its fit has lost this much evidence.
_MIN_DECLINE = 1.5
_MAX_PAUSE_SCANS = 25


class Searches:
    """Searches near a given pose or a fix, and then everywhere while somewhere else is likely."""

    def __init__(self, given: GivenPose | None, is_current: bool, rng: np.random.Generator) -> None:
        self.given = given
        # Whether it is the pose at an earlier scan, which could not be searched.
        self._given_is_waiting = not is_current
        self._was_asked = given is None
        self._rng = rng
        self._search: Search | None = None
        self._in_vain = 0
        self._pause_scans = 0
        # Whether a search has had a fix since the last fresh start; whether the last kept to it.
        self._was_guided = self.was_partial = False

    @property
    def is_running(self) -> bool:
        """Whether a search has begun and not ended."""
        return self._search is not None

    def advance(self, motion: Motion) -> None:
        """Count a scan, and carry a given pose that is still waiting along with it."""
        if self.given and self._given_is_waiting:
            self.given = self.given.after(motion.step)
        self._given_is_waiting = self._search is None
        self._pause_scans -= 1

    def start_over(self) -> None:
        """Drop the search in progress and any pause: they rest on a view that is gone."""
        if self._search:
            self._search.close()
        self._search = None
        self._in_vain = self._pause_scans = 0
        self._was_guided = False

    def succeed(self) -> None:
        """The robot is tracked."""
        self._was_asked = False
        self._in_vain = 0

    def is_due(self, hypotheses: Hypotheses, state: State, reason: Reason) -> bool:
        """Whether a search should begin."""
        if self.given:
            return True
        if not hypotheses.searched:
            return self._pause_scans <= 0
        likely = hypotheses.probabilities()[-1] > WORTH_A_SEARCH
        if state is State.TRACKING:
            has_changed = hypotheses.escaped > WORTH_A_SEARCH or hypotheses.decline > _MIN_DECLINE
            return likely and has_changed
        if likely or reason is Reason.UNCONSTRAINED:
            return self._pause_scans <= 0 or hypotheses.escaped > 1 - DOUBTFUL
        # The last search may have ruled out somewhere else on spoilt scans.
        return self._pause_scans <= -_MAX_PAUSE_SCANS

    def begin(
        self,
        surfaces: MapSurfaces,
        motion: Motion,
        view: View,
        hypotheses: Hypotheses,
        guidance: Guidance | None,
    ) -> None:
        """Begin a search of the view, on which the hypotheses have been weighed."""
        if hypotheses.escaped > 1 - DOUBTFUL:
            self.start_over()
        # Every other search of a scan that fits nowhere tries a less likely up direction.
        retry = self._in_vain % 2 and not hypotheses.beats_chance
        self._search = Search(
            surfaces,
            motion,
            view,
            self._rng,
            known=hypotheses.places,
            tracked_misfit=hypotheses.tracked_misfit,
            beats_chance=hypotheses.beats_chance,
            given=self.given,
            guidance=guidance,
            is_first_guided=not self._was_guided,
            attempt=1 + self._in_vain // 2 if retry else 0,
            # Without recovery a search only verifies.
            proposes=bool(self.given) or self._was_asked or surfaces.config.recovery,
        )
        self._was_guided |= guidance is not None
        hypotheses.begin_search()

    def look(self, deadline_s: float) -> bool:
        """Go on with a search between two scans. Returns whether there is more to do."""
        return self._search is not None and self._search.look(deadline_s)

    def run(
        self,
        surfaces: MapSurfaces,
        motion: Motion,
        view: View,
        hypotheses: Hypotheses,
        guidance: Guidance | None,
        deadline_s: float,
    ) -> bool:
        """Go on with the search. If it ends, the hypotheses take in what it found."""
        assert self._search
        if (findings := self._search.run(motion, deadline_s)) is None:
            return False
        newcomers = [place.classified(surfaces.point_map, view) for place in findings.newcomers]
        if guidance and newcomers:
            log_odds = guidance.log_odds(np.array([p.track.T_local_base for p in newcomers]))
            newcomers = with_gnss(newcomers, log_odds)
        hypotheses.admit(findings._replace(newcomers=newcomers), surfaces.config.particles)
        self.was_partial = findings.is_partial
        if not (self.given or self.was_partial):
            self._in_vain += 1
            pause_scans = self._in_vain ** (1 if hypotheses.beats_chance else 2)
            self._pause_scans = min(pause_scans, _MAX_PAUSE_SCANS)
        self._search = self.given = None
        return True
