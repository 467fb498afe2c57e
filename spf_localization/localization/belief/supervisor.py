"""The belief stage: weighs the hypotheses, and searches while somewhere else is likely."""

import math
import time

import numpy as np

from spf_localization.localization.belief.hypotheses import GIVEN_LOG_ODDS, Hypotheses
from spf_localization.localization.belief.place import SAME_PLACE_M
from spf_localization.localization.belief.states import SURE, Summary, next_state
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.point_classes import (
    CLUTTER,
    THROUGH,
    count_classes,
    fit_of,
)
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.given_pose import GivenPose
from spf_localization.localization.search.job import Search
from spf_localization.localization.types import Reason, State
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.track import Track

# A surprise is the log of how many times more than usual a scan misses a map. The robot was moved
# if the geometric mean over the prior map and the local map passes this.
_MOVED_SURPRISE = 0.3
_MIN_MISSES = 10
_MIN_ENCLOSED_FIT = 0.8
# Over a step this uncertain, ICP may fall into a look-alike.
_MAX_STEP_STD_M = 2.0
_MAX_SNAP_M = 0.8
# While one place is tracked and its scans fit as before, the whole view is weighed this rarely.
_WEIGH_EVERY_SCANS = 5
_STEADY_SURPRISE = 0.1
# A tracked place is verified again when its fit has lost this much evidence.
_MIN_DECLINE = 1.5
_MAX_PAUSE_SCANS = 25


class Supervisor:
    """Holds the hypotheses, the view that they are weighed on, and the search in progress."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._view = View()
        # Whether the robot may have been moved just before the last scan.
        self._was_moved = False
        self.restart(None)

    def restart(self, given: GivenPose | None, is_current: bool = True) -> None:
        """Forget the pose, and search near a given one or everywhere.

        The given pose is that of the next scan if it `is_current`, and else that of the last.
        """
        self.state = State.SEARCHING
        self.reason = Reason.SEARCH_RUNNING
        self.hypotheses = Hypotheses(-GIVEN_LOG_ODDS if given else 0.0, self._rng)
        self.fit = 0.0
        self.given = given
        # Whether it is the pose at an earlier scan, which could not be searched.
        self._given_is_waiting = not is_current
        self._asked_to_search = given is None
        self._search: Search | None = None
        self._scan_misfit = math.inf
        self._searches = 0
        self._pause_scans = 0
        self._unweighed_scans = 0

    def step(self, surfaces: MapSurfaces, motion: Motion, slice_s: float | None) -> None:
        """Advance and weigh the hypotheses, search for at most `slice_s`, and set the state."""
        hypotheses = self.hypotheses
        if self.given and self._given_is_waiting:
            self.given = self.given.after(motion.step)
        self._given_is_waiting = self._search is None
        for place in hypotheses.places:
            place.track.advance(surfaces, motion)
        surprise = self._update_fit(surfaces, motion) if hypotheses.best else math.inf
        # Walls that the map does not know, all round the sensor, may be carrying it elsewhere.
        in_unmapped_cabin = (
            motion.thinned.is_enclosed
            and hypotheses.best is not None
            and self.fit < _MIN_ENCLOSED_FIT
        )
        moved = in_unmapped_cabin or _was_moved(motion, surprise)
        best = hypotheses.best
        trusted = best.track if best and (best is hypotheses.accepted or best.is_given) else None
        # The scan of a move was deskewed with the twist from before it, so it leaves the view too.
        unbroken = not (moved or self._was_moved)
        self._was_moved = moved and not motion.is_first
        continuous = unbroken and (trusted is None or trusted.followed_odometry)
        self._view, renewed = self._view.advanced(motion, continuous)
        if trusted:
            self._view = self._view.with_scan(trusted.points)
        hypotheses.renew(renewed)
        if moved:
            hypotheses.reset_log_odds()
            self._search = None
            self._searches = self._pause_scans = 0
        for place in hypotheses.places:
            if _may_have_jumped(place.track, motion):
                hypotheses.limit_prior(place)
        on_ridges = (
            p.track for p in hypotheses.places if p.track.predicted_std_m > _MAX_STEP_STD_M
        )
        if hypotheses.accepted is None and any(map(_narrowed, on_ridges)):
            hypotheses.limit_lead()
        self._unweighed_scans += 1
        steady = self.state is State.TRACKING and continuous and surprise < _STEADY_SURPRISE
        if not steady or self._unweighed_scans >= _WEIGH_EVERY_SCANS:
            self._weigh(surfaces)
        if not in_unmapped_cabin:
            self._run_searches(surfaces, motion, slice_s)
        hypotheses.doubt_chance_fits()
        self._set_state(motion, surfaces.config.max_position_std_m)
        if motion.thinned.usable:
            hypotheses.retire(surfaces)
        if hypotheses.best and not math.isfinite(self._scan_misfit):
            self._update_fit(surfaces, motion)

    def _weigh(self, surfaces: MapSurfaces) -> None:
        self.hypotheses.weigh(surfaces, self._view)
        self._unweighed_scans = 0

    def _update_fit(self, surfaces: MapSurfaces, motion: Motion) -> float:
        """Set the fit. Returns the log of how much more the best place misses than lately."""
        assert self.hypotheses.best
        track = self.hypotheses.best.track
        scan = (track.points, motion.thinned.origins)
        counts = count_classes(surfaces.point_map, track.T_local_base, *scan, as_evidence=False)
        self.fit = fit_of(counts)
        # A crowd hides the map, and says nothing against the pose.
        counts[CLUTTER] = 0
        misfit = (MODEL.costs(counts) + _MIN_MISSES) / (counts.sum() + _MIN_MISSES)
        misfit += MODEL.floor_share
        usual = self._scan_misfit if math.isfinite(self._scan_misfit) else misfit
        if motion.thinned.usable:
            self._scan_misfit = usual + 0.3 * (misfit - usual)
        # A map that does not hold the pose cannot vouch for it either.
        return math.log(misfit / usual) if track.support[-1] > 0.5 else math.inf

    def _run_searches(self, surfaces: MapSurfaces, motion: Motion, slice_s: float | None) -> None:
        deadline_s = math.inf if slice_s is None else time.monotonic() + slice_s
        self._pause_scans -= 1
        while search := self._search or self._next_search(surfaces, motion):
            findings = search.run(motion, deadline_s)
            self._search = None if findings else search
            if findings is None:
                return
            for place in findings.newcomers:
                place.classify(surfaces.point_map, self._view)
            self.hypotheses.admit(findings, surfaces.config.particles, search.max_places)
            self._scan_misfit = math.inf
            if search.given:
                self.given = None
            else:
                self._searches += 1
                in_vain = 1 if self.hypotheses.beats_chance else self._searches
                self._pause_scans = min(in_vain * self._searches, _MAX_PAUSE_SCANS)

    def _next_search(self, surfaces: MapSurfaces, motion: Motion) -> Search | None:
        hypotheses = self.hypotheses
        if not motion.thinned.usable or not (self.given or self._search_is_due()):
            return None
        if self._unweighed_scans:
            self._weigh(surfaces)
        # Without recovery a search only verifies.
        proposes = bool(self.given) or self._asked_to_search or surfaces.config.recovery
        # Every other search of a scan that fits nowhere tries a less likely up direction.
        retry = self._searches % 2 and not hypotheses.beats_chance
        return Search(
            surfaces,
            motion,
            self._view,
            hypotheses,
            self._rng,
            given=self.given,
            attempt=1 + self._searches // 2 if retry else 0,
            proposes=proposes,
        )

    def _search_is_due(self) -> bool:
        hypotheses = self.hypotheses
        if not hypotheses.searched:
            return self._pause_scans <= 0
        likely = hypotheses.probabilities()[-1] > (1 - SURE) / 3
        if self.state is State.TRACKING:
            return likely and hypotheses.decline > _MIN_DECLINE
        if likely or self.reason is Reason.UNCONSTRAINED:
            return self._pause_scans <= 0
        # The last search may have ruled out somewhere else on spoilt scans.
        return self._pause_scans <= -_MAX_PAUSE_SCANS

    def _set_state(self, motion: Motion, max_std_m: float) -> None:
        hypotheses, best = self.hypotheses, self.hypotheses.best
        summary = Summary(search_running=self._search is not None)
        if best:
            summary = Summary(
                probability=float(hypotheses.probabilities()[0]),
                position_std_m=best.track.position_std_m,
                # A spot that ICP picked from several is not yet the one that was tracked.
                was_tracked=best is hypotheses.accepted and not _narrowed(best.track),
                is_given=best.is_given,
                is_coasting=not (motion.thinned.usable or motion.step.witnesses),
                support=float(best.track.support[0]),
                pieces=hypotheses.pieces,
                through_share=best.counts[THROUGH] / hypotheses.pieces,
                beats_chance=hypotheses.beats_chance,
                search_running=self._search is not None and not hypotheses.searched,
            )
        self.state, self.reason = next_state(self.state, summary, max_std_m)
        if self.state is State.TRACKING:
            assert best
            hypotheses.accepted = best
            best.selection_bias = 0.0
            self._asked_to_search = False
            self._searches = 0
        elif self.reason is Reason.DRIFTED:
            hypotheses.limit_lead()


def _narrowed(track: Track) -> bool:
    """Whether ICP has just picked one spot from a stretch that may hold several."""
    return track.predicted_std_m > max(_MAX_SNAP_M, 2 * track.position_std_m)


def _may_have_jumped(track: Track, motion: Motion) -> bool:
    left_its_place = track.carried_m > SAME_PLACE_M or not track.followed_odometry
    return left_its_place or _narrowed(track) or motion.is_unchecked


def _was_moved(motion: Motion, map_surprise: float) -> bool:
    """A scan that still fits the local map shows a changed site, and not a moved robot."""
    unknown_step = motion.step.covariance[:3, :3].trace() > _MAX_STEP_STD_M**2
    # Each map's surprise is capped, so that neither decides alone.
    on_map, on_local = (
        min(max(s, 0), 2 * _MOVED_SURPRISE) for s in (map_surprise, motion.surprise)
    )
    if not math.isfinite(map_surprise):
        on_map = on_local
    elif motion.is_unchecked:
        on_local = on_map
    return motion.is_first or unknown_step or on_map * on_local > _MOVED_SURPRISE**2
