"""The belief stage: one scan's way from the odometry's step to the state."""

import math
import time
from dataclasses import replace

import numpy as np

from spf_localization.localization.belief.chain import ScanFit, chance_of_break
from spf_localization.localization.belief.gnss import Gnss
from spf_localization.localization.belief.hypotheses import Hypotheses
from spf_localization.localization.belief.searches import Searches
from spf_localization.localization.belief.states import (
    DOUBTFUL,
    SURE,
    WORTH_A_SEARCH,
    Summary,
    next_state,
)
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.point_classes import THROUGH
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.given_pose import GIVEN_LOG_ODDS, GivenPose
from spf_localization.localization.types import Reason, State
from spf_localization.localization.update.map_surfaces import MapSurfaces

# A prediction wider than this may hold several spots that fit.
_MAX_SNAP_M = 0.8
# While one place is tracked and its scans fit as before, the whole view is weighed this rarely.
_WEIGH_EVERY_SCANS = 5


class Supervisor:
    """Holds the hypotheses, the view that they are weighed on, and the searches."""

    def __init__(self, rng: np.random.Generator, gnss: Gnss) -> None:
        self.gnss = gnss
        self._rng = rng
        self._view = View()
        # Whether the chain broke just before the last scan.
        self._was_broken = False
        self.restart(None)

    def restart(self, given: GivenPose | None, is_current: bool = True) -> None:
        """Forget the pose, and search near a given one or everywhere.

        The given pose is that of the next scan if it `is_current`, and else that of the last.
        """
        self.state = State.SEARCHING
        self.reason = Reason.SEARCH_RUNNING
        self.hypotheses = Hypotheses(-GIVEN_LOG_ODDS if given else 0.0)
        self.searches = Searches(given, is_current, self._rng)
        self.fit = ScanFit()
        self._unweighed_scans = 0

    def step(
        self, surfaces: MapSurfaces, motion: Motion, fix: Fix | None, slice_s: float | None
    ) -> None:
        """Take in a scan, and any fix near its time. A search gets at most `slice_s`."""
        hypotheses = self.hypotheses
        self.searches.advance(motion)

        # Predict and update: the particles descend, and those that end apart split their place.
        split = hypotheses.advance(surfaces, motion)
        if split:
            self.fit = self.fit.updated(surfaces.point_map, split.tracks[0], motion)

        # What nothing vouches for goes to somewhere else.
        doubt = chance_of_break(motion, self.fit, split)
        hypotheses.escape(doubt)
        is_continuous = self._advance_view(motion, doubt)
        is_broken, is_tracking = doubt > 1 - DOUBTFUL, self.state is State.TRACKING
        if self.gnss.advance(motion, fix, is_broken, is_tracking) and not hypotheses.trusted:
            self.searches.start_over()

        # Weigh the places, merge those that meet, and look for others.
        is_steady = is_continuous and self.fit.is_usual and self._tracks_one_place
        if not is_steady or self._unweighed_scans >= _WEIGH_EVERY_SCANS:
            self._weigh(surfaces)
        self._search(surfaces, motion, slice_s)
        self.gnss.weigh(hypotheses)

        self._set_state(motion, surfaces.config.max_position_std_m)
        if motion.thinned.usable and surfaces.config.reprojection:
            hypotheses.reproject()

    @property
    def map_support(self) -> float:
        """How far the map holds the position. A place that was never sure may be on any map."""
        best = self.hypotheses.best
        return sum(best.track.support.tolist()) / 3 if best and best.was_tracked else 0.0

    @property
    def _tracks_one_place(self) -> bool:
        return self.state is State.TRACKING and len(self.hypotheses.places) == 1

    def _advance_view(self, motion: Motion, doubt: float) -> bool:
        """Add the scan to the view. Returns whether the earlier scans stay in it."""
        if is_broken := doubt > 1 - DOUBTFUL:
            self.hypotheses.break_chain()
            self.searches.start_over()
        best = self.hypotheses.best
        trusted = best.track if best and (best.was_tracked or best.is_given) else None
        # If the step was wrong, earlier scans would hide the true place from a search. The scan of
        # a break was deskewed with the twist from before it, so it leaves the view too.
        is_continuous = doubt < WORTH_A_SEARCH and not self._was_broken
        is_continuous &= trusted is None or trusted.followed_odometry
        self._was_broken = is_broken and not motion.is_first
        self._view, renewed = self._view.advanced(
            motion, is_continuous, best.track.carried_m if best else 0.0
        )
        if trusted:
            self._view = self._view.with_scan(trusted.points)
        self.hypotheses.renew(renewed)
        self._unweighed_scans += 1
        return is_continuous

    def _weigh(self, surfaces: MapSurfaces) -> None:
        if self._unweighed_scans:
            self.hypotheses.weigh(surfaces.point_map, self._view)
            self._unweighed_scans = 0

    def _search(self, surfaces: MapSurfaces, motion: Motion, slice_s: float | None) -> None:
        deadline_s = math.inf if slice_s is None else time.monotonic() + slice_s
        hypotheses, searches = self.hypotheses, self.searches
        scene = (surfaces, motion, self._view, hypotheses)
        while True:
            was_given = searches.given is not None
            if not searches.is_running:
                is_due = searches.is_due(hypotheses, self.state, self.reason)
                if not (is_due and motion.thinned.usable):
                    return
                self._weigh(surfaces)
                searches.begin(*scene, self.gnss.guidance(hypotheses))
            if not searches.run(*scene, self.gnss.guidance(hypotheses), deadline_s):
                return
            if hypotheses.best:
                self.fit = replace(self.fit, usual_misfit=None).updated(
                    surfaces.point_map, hypotheses.best.track, motion
                )
            # The whole map follows at once to verify a given pose, or if a fix has led nowhere.
            # After any other search, one more would only repeat it.
            if not (was_given or (searches.was_partial and hypotheses.probabilities()[0] < SURE)):
                return

    def _set_state(self, motion: Motion, max_std_m: float) -> None:
        hypotheses, best = self.hypotheses, self.hypotheses.best
        summary = Summary(search_running=self.searches.is_running)
        if best:
            std_m = best.track.position_std_m
            has_snapped = best.track.predicted_std_m > max(_MAX_SNAP_M, 2 * std_m)
            summary = Summary(
                probability=float(hypotheses.probabilities()[0]),
                position_std_m=std_m,
                # A spot that was picked from several is not yet the one that was tracked.
                was_tracked=best.was_tracked and not has_snapped,
                is_given=best.is_given,
                is_coasting=not (motion.thinned.usable or motion.step.witnesses),
                support=float(best.track.support[0]),
                pieces=hypotheses.pieces,
                through_share=best.counts[THROUGH] / hypotheses.pieces,
                beats_chance=hypotheses.beats_chance,
                search_running=self.searches.is_running and not hypotheses.searched,
            )
        self.state, self.reason = next_state(self.state, summary, max_std_m)
        if self.state is State.TRACKING:
            hypotheses.accept()
            self.searches.succeed()
