"""Decides between searching, tracking and lost, and starts the searches that settle it."""

import math
import time
from functools import partial

import numpy as np

from spf_localization.localization.belief.health import (
    FAINT,
    PLAUSIBLE,
    STRONG,
    FitMonitor,
    Verdict,
    is_blind,
    quality,
)
from spf_localization.localization.belief.hypotheses import MOST_TRACKS, Hypotheses
from spf_localization.localization.belief.inspection import DECISIVE
from spf_localization.localization.belief.vetting import bears_out_given_pose
from spf_localization.localization.inputs.timeline import Frame
from spf_localization.localization.search.candidates import same_place
from spf_localization.localization.search.job import (
    MOST_UNIFORM_TRACKS,
    PROPOSAL_SPREADS,
    Findings,
    Search,
)
from spf_localization.localization.search.neighbourhood import Neighbourhood
from spf_localization.localization.types import State
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.track import Track

_SURE = 0.99
# A given pose that fits this well needs no second opinion.
_FLAWLESS = 0.95
_DOUBTS_BEFORE_AUDIT = 2
# How uncertain the position may be: to be confirmed, while blind, and at all.
_FOUND_M, _BLIND_M, _LOST_M = 0.45, 0.5, 5.0
_LONGEST_BLIND_S = 15.0
# After a gap with no odometry, the place that ICP falls into may be a twin.
_DOUBTFUL_GAP_S, _LONGEST_GAP_S = 2.0, 10.0
_NEAR_M, _NEAR_GROWTH_M_S, _NEAR_MOST_M = 5.0, 2.0, 40.0
_LONGEST_PAUSE_SCANS = 10


class Supervisor:
    """A pose is `tracking` only once a search of the whole map has had its chance to refute it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.hypotheses, self._rng = Hypotheses(rng), rng
        self.restart(None)

    def restart(self, given: Neighbourhood | None) -> None:
        """Forget everything, and search near a given pose or everywhere."""
        self.state = State.SEARCHING
        self.hypotheses.tracks = []
        self._given, self._may_roam = given, given is None
        self._search: Search | None = None
        # The track that is, or last was, believed, and how well it used to fit.
        self._incumbent: Track | None = None
        self._monitor: FitMonitor | None = None
        # When and where the robot was last tracked or given, and where a leader last fitted well.
        self._last_tracked: tuple[float, np.ndarray] | None = None
        self._last_seen: tuple[float, np.ndarray] | None = None
        self._blind_s, self._seen_spread_m, self._doubts, self._audit_due = 0.0, 0.0, 0, False
        self._failures, self._pause_scans, self._near_due, self._deficit = 0, 0, False, 0.0

    def step(self, matcher: Matcher, frame: Frame, slice_s: float | None) -> None:
        """Advance the hypotheses, judge them, and search for at most `slice_s`."""
        self.hypotheses.advance(matcher, frame)
        self._pause_scans -= 1
        if frame.time_jumped:
            self._search = self._last_tracked = self._last_seen = None
            self._pause_scans = 0
        if self.state is State.TRACKING:
            self._watch(frame)
        else:
            self._resume(matcher)
        deadline_s = math.inf if slice_s is None else time.monotonic() + slice_s
        while search := self._search or self._next_search(matcher, frame):
            findings = search.run(frame, deadline_s)
            self._search = None if findings else search
            if findings is None:
                break
            if not search.near:
                self._conclude_global(matcher, search, findings)
                break
            self._conclude_near(matcher, findings, frame.stamp_s)
        if self.state is not State.TRACKING:
            self._hand_over()
            self._confirm()
        self.hypotheses.retire(matcher, frame, all_rivals=self.state is State.TRACKING)
        leader = self.hypotheses.leader
        if leader and (self.state is State.TRACKING or quality(leader.inspection) > STRONG):
            self._last_seen = frame.stamp_s, leader.T_local_base
        if self.state is State.TRACKING:
            self._last_tracked = self._last_seen

    def _watch(self, frame: Frame) -> None:
        track, monitor = self._incumbent, self._monitor
        assert track and monitor
        verdict, spread_m = monitor.judge(track.inspection), track.position_spread_m
        self._blind_s = self._blind_s + frame.elapsed_s if verdict is Verdict.BLIND else 0.0
        doubts = {Verdict.DOUBTFUL: 1, Verdict.ALARMING: _DOUBTS_BEFORE_AUDIT}.get(verdict, 0)
        self._doubts = self._doubts + doubts if doubts else 0
        if verdict is Verdict.GOOD and track.inspection:
            monitor.learn(track.inspection)
            self._seen_spread_m = spread_m
        strayed = self._blind_s and spread_m > self._seen_spread_m + _BLIND_M
        failed = verdict is Verdict.BAD or strayed or self._blind_s > _LONGEST_BLIND_S
        gap_s = frame.elapsed_s if frame.T_last_base is None else 0.0
        if frame.time_jumped or gap_s > _DOUBTFUL_GAP_S:
            self._doubts = _DOUBTS_BEFORE_AUDIT
        # Two warnings at once: a sliced audit would leave the pose standing for too long.
        failed = failed or (gap_s > _DOUBTFUL_GAP_S and doubts > 0)
        if gap_s > _LONGEST_GAP_S:
            self._lose()
            self._incumbent = None
        elif failed or spread_m > _LOST_M or track is not self.hypotheses.leader:
            self._lose()
        elif not self._search:
            self._audit_due |= self._doubts >= _DOUBTS_BEFORE_AUDIT
            self._audit_due |= track.vetting.claim_second_look(track.T_local_base[:3, 3])

    def _resume(self, matcher: Matcher) -> None:
        """The incumbent fits as it used to: whatever hid the map has passed."""
        if (track := self.hypotheses.leader) is None:
            return
        resumed = track is self._incumbent and self._fits_as_before(track)
        # With recovery off, a given pose whose first scan was poor has no other way in.
        confined = self.state is State.SEARCHING and not self._roams(matcher)
        if resumed or (confined and self._fits_well(track) and self._promising(track)):
            self._search = None
            self._believe(track, audit=True)

    def _hand_over(self) -> None:
        """A newcomer that leads at the lost track's own place absorbs it, and so continues it."""
        old, new = self._incumbent, self.hypotheses.leader
        lost = self.state is State.LOST and old in self.hypotheses.tracks
        if lost and old and new and same_place(old.T_local_base, new.T_local_base):
            self._incumbent = new

    def _confirm(self) -> None:
        leader = self.hypotheses.leader
        if leader is None or not leader.vetting.holds(leader.inspection):
            return
        if self._promising(leader) and leader.position_spread_m < _FOUND_M:
            self._search = None
            self._believe(leader, audit=False)

    def _next_search(self, matcher: Matcher, frame: Frame) -> Search | None:
        """An audit, or a search round the given pose, round the last good one, or everywhere."""
        leader, begin = self.hypotheses.leader, partial(Search, matcher, frame, self._rng)
        if not frame.sweep.usable:
            return None
        if leader and self._audit_due:
            self._audit_due = False
            return begin(challenged=leader, way_up=leader.way_up)
        if self._given:
            return begin(near=self._given)
        # Searching the same scan again would be no second opinion.
        if (
            self.state is State.TRACKING
            or not self._roams(matcher)
            or (leader and not frame.elapsed_s)
        ):
            return None
        if leader and leader.vetting.holds(leader.inspection) and self._could_be(leader):
            return None
        challenge = bool(
            leader and self._promising(leader) and leader.vetting.is_due(leader.T_local_base[:3, 3])
        )
        if self._pause_scans > 0 and not challenge:
            return None
        way_up, near_due, self._near_due = leader.way_up if leader else 0, self._near_due, False
        if near_due and (near := self._near_last_tracked(frame)):
            return begin(near=near, way_up=way_up, last_seen=self._last_seen)
        uniform = matcher.config.initialization == "uniform" and not challenge
        if not challenge:
            # Every other search tries a less likely way up.
            way_up = 1 + self._failures // 2 if self._failures % 2 and not uniform else 0
        return begin(challenged=leader, way_up=way_up, last_seen=self._last_seen, uniform=uniform)

    def _conclude_near(self, matcher: Matcher, found: Findings, stamp_s: float) -> None:
        track, given, self._given = found.newcomers[0], self._given, None
        now = quality(track.inspection)
        placed = found.margins.alone and track.position_spread_m < _FOUND_M
        fits = self._fits_as_before(track) if self._monitor else self._fits_well(track)
        if given and now >= STRONG and not found.singled_out:
            # A poor view fits many poses well. Later searches come back here for a better one.
            self._last_tracked, given = (stamp_s, given.T_local_guess), None
        if not (given or (placed and fits)):
            self.hypotheses.admit(found.newcomers, matcher.config.particles)
            return
        self.hypotheses.replace_with(track, matcher.config.particles)
        if given and now < STRONG:
            # A middling fit proves nothing until an audit has passed it.
            self._incumbent, self._audit_due = track, now > FAINT
        else:
            self._believe(track, audit=not given or now < _FLAWLESS)

    def _conclude_global(self, matcher: Matcher, search: Search, found: Findings) -> None:
        config, challenged = matcher.config, search.challenged
        if challenged and found.favourite and challenged is self._incumbent:
            # A rival's slight lead adds up over audits, and keeps the doubt alive meanwhile.
            deficit = found.margins.deficit(found.favourite.inspection)
            self._deficit = self._deficit + deficit if deficit else 0.0
            if self._deficit < DECISIVE and self._upheld(challenged, found):
                self._believe(challenged, audit=self._deficit > 0)
                # The audit vouches for the scan that it searched, and not for any since.
                self._monitor = FitMonitor(found.favourite.inspection)
                return
            # One that was lost, and is not beaten, may only be hidden.
            if self.state is not State.LOST or self._deficit:
                self._incumbent = None
            if self.state is State.TRACKING:
                self._lose()
            if self._deficit:
                # Its place was refuted, so a look-alike next to it is no likelier than a far one.
                self._last_tracked = None
            self._deficit = 0.0
        # After a uniform start, the full search only vets: it proposes nothing.
        proposes = search.uniform or config.initialization != "uniform"
        if challenged and found.favourite and search.way_up == challenged.way_up:
            pose, seen = found.favourite
            challenged.vetting.challenged(pose[:3, 3], seen, found.margins, proposes)
        if proposes and self._roams(matcher):
            most = MOST_UNIFORM_TRACKS if search.uniform else MOST_TRACKS
            self.hypotheses.admit(found.newcomers, config.particles, most)
        self._pause_scans = min(self._failures + 1, _LONGEST_PAUSE_SCANS)
        self._failures, self._near_due = self._failures + 1, True

    def _upheld(self, track: Track, found: Findings) -> bool:
        """An incumbent need not beat its rivals, which a corridor never lets it, only hold them."""
        assert found.favourite
        seen, margins = found.favourite.inspection, found.margins
        if self.state is State.TRACKING:
            return max(seen.clear_fit, seen.far_fit) > STRONG or margins.over_chance > DECISIVE / 2
        # One that was lost has no more right than a newcomer.
        return self.state is State.SEARCHING and bears_out_given_pose(seen, track.noise_m, margins)

    def _promising(self, leader: Track) -> bool:
        return self.hypotheses.leaders_place() > _SURE and self._could_be(leader)

    def _could_be(self, track: Track) -> bool:
        if self._monitor and self._monitor.could_be(track.inspection):
            return True
        # An unbroken track may have entered a part of the map that is older than the rest.
        exempt = self._monitor is None or track is self._incumbent
        return exempt and quality(track.inspection) > PLAUSIBLE

    def _fits_well(self, track: Track) -> bool:
        return quality(track.inspection) > STRONG and not is_blind(track.inspection)

    def _fits_as_before(self, track: Track) -> bool:
        good = self._monitor is not None and self._monitor.judge(track.inspection) is Verdict.GOOD
        placed = track.position_spread_m < self._seen_spread_m + _FOUND_M
        return good and placed and self._could_be(track)

    def _near_last_tracked(self, frame: Frame) -> Neighbourhood | None:
        if self._last_tracked is None:
            return None
        stamp_s, T_local_base = self._last_tracked
        radius_m = _NEAR_M + _NEAR_GROWTH_M_S * (frame.stamp_s - stamp_s)
        near = Neighbourhood(T_local_base, radius_m, PROPOSAL_SPREADS)
        return near if radius_m < _NEAR_MOST_M else None

    def _roams(self, matcher: Matcher) -> bool:
        return self._may_roam or matcher.config.recovery

    def _believe(self, track: Track, audit: bool) -> None:
        if track.inspection:
            self._monitor = FitMonitor(track.inspection)
        self.state, self._incumbent, self._audit_due = State.TRACKING, track, audit
        self._may_roam, self._seen_spread_m = False, track.position_spread_m
        self._blind_s, self._doubts, self._failures, self._pause_scans = 0.0, 0, 0, 0
        track.vetting.start_afresh()

    def _lose(self) -> None:
        self.state, self._search, self._audit_due, self._near_due = State.LOST, None, False, True
