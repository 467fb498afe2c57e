"""Decides between searching, tracking and lost, and starts the searches that settle it."""

import math
import time

import numpy as np

from spf_localization.localization.frames import Frame
from spf_localization.localization.health import PLAUSIBLE, STRONG, FitMonitor, Verdict, quality
from spf_localization.localization.hypotheses import MOST_TRACKS, Hypotheses
from spf_localization.localization.inspection import DECISIVE
from spf_localization.localization.likelihood import Matcher
from spf_localization.localization.messages import State
from spf_localization.localization.search.job import (
    MOST_UNIFORM_TRACKS,
    PROPOSAL_SPREADS,
    Findings,
    Neighbourhood,
    Search,
)
from spf_localization.localization.track import Track

_SURE = 0.99
# A given pose that fits this well needs no second opinion.
_FLAWLESS = 0.95
_DOUBTS_BEFORE_AUDIT = 2
# How uncertain the position may be: to be confirmed, while blind, and at all.
_FOUND_M, _BLIND_M, _LOST_M = 0.3, 0.5, 5.0
_LONGEST_BLIND_S = 15.0
_NEAR_M, _NEAR_GROWTH_M_S, _NEAR_MOST_M, _NEAR_FOR_S = 5.0, 2.0, 30.0, 20.0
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
        # When and where the robot was last thought to be.
        self._last_seen: tuple[float, np.ndarray] | None = None
        self._blind_s, self._doubts, self._audit_due = 0.0, 0, False
        self._failures, self._pause_scans, self._near_due = 0, 0, False

    def step(self, matcher: Matcher, frame: Frame, slice_s: float | None) -> None:
        """Advance the hypotheses, judge them, and search for at most `slice_s`."""
        self.hypotheses.advance(matcher, frame)
        self._pause_scans -= 1
        if frame.time_jumped:
            self._search, self._last_seen, self._pause_scans = None, None, 0
        if self.state is State.TRACKING:
            self._watch(frame)
        else:
            self._resume()
        deadline_s = math.inf if slice_s is None else time.monotonic() + slice_s
        while search := self._search or self._next_search(matcher, frame):
            findings = search.run(frame, deadline_s)
            self._search = None if findings else search
            if findings is None:
                break
            self._conclude(matcher, frame, search, findings)
            if not search.near:
                break
        if self.state is not State.TRACKING:
            self._confirm()
        self.hypotheses.retire(matcher, frame, all_rivals=self.state is State.TRACKING)
        leader = self.hypotheses.leader
        if leader and (self.state is State.TRACKING or quality(leader.inspection) > STRONG):
            self._last_seen = frame.stamp_s, leader.T_local_base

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
        if failed or spread_m > _LOST_M or track is not self.hypotheses.leader:
            self._lose()
        elif (self._doubts >= _DOUBTS_BEFORE_AUDIT or frame.time_jumped) and not self._search:
            self._audit_due = True

    def _resume(self) -> None:
        """The incumbent fits as it used to: whatever hid the map has passed."""
        track = self._incumbent
        if track and track is self.hypotheses.leader and self._fits_as_before(track):
            self._search = None
            self._believe(track, audit=True)

    def _confirm(self) -> None:
        leader = self.hypotheses.leader
        if leader and leader.vetted_quality is not None:
            if quality(leader.inspection) < leader.vetted_quality - 0.1:
                leader.vetted_quality = None
            elif self.hypotheses.probabilities()[0] > _SURE and leader.position_spread_m < _FOUND_M:
                self._search = None
                self._believe(leader, audit=False)

    def _next_search(self, matcher: Matcher, frame: Frame) -> Search | None:
        leader = self.hypotheses.leader
        if not frame.sweep.usable:
            return None
        if self._audit_due:
            self._audit_due = False
            assert leader
            return Search(matcher, frame, self._rng, challenged=leader, way_up=leader.way_up)
        if self.state is State.TRACKING:
            return None
        if self._given:
            return Search(matcher, frame, self._rng, near=self._given)
        promising = leader is not None and self._promising(leader)
        if not self._roams(matcher) or (self._pause_scans > 0 and not promising):
            return None
        if leader and leader.vetted_quality is not None:
            return None
        near = self._near_last_seen(frame) if self._near_due else None
        self._near_due = False
        way_up = leader.way_up if leader else 0
        if not (near or promising) and self._failures % 2:
            way_up = 1 + self._failures // 2
        return Search(
            matcher,
            frame,
            self._rng,
            challenged=None if near else leader,
            near=near,
            way_up=way_up,
            last_seen=self._last_seen,
            uniform=matcher.config.initialization == "uniform" and not (near or promising),
        )

    def _conclude(self, matcher: Matcher, frame: Frame, search: Search, found: Findings) -> None:
        config, challenged = matcher.config, search.challenged
        if search.near:
            track, now = found.newcomers[0], quality(found.newcomers[0].inspection)
            alone = min(found.over_best, found.over_untracked) > DECISIVE
            if self._given or (alone and self._fits_as_before(track)):
                self.hypotheses.replace_with(track, config.particles)
                if now > PLAUSIBLE:
                    self._believe(track, audit=now < _FLAWLESS)
                    # A middling fit proves nothing until the audit is over.
                    if self._given and now < STRONG:
                        self.state, self._monitor = State.SEARCHING, None
                self._given = None
                return
        elif challenged and challenged is self._incumbent:
            if self._upheld(challenged, found):
                self._believe(challenged, audit=False)
                return
            if self.state is State.TRACKING:
                self._lose()
                self._monitor = None
        # After a uniform start, the full search only vets: it proposes nothing.
        vets_only = config.initialization == "uniform" and not (search.uniform or search.near)
        if challenged and search.way_up == challenged.way_up and not search.uniform:
            now, challenged.challenges = quality(challenged.inspection), challenged.challenges + 1
            margin = found.over_untracked
            # A middling fit counts only if it stands out on the very scan that was searched.
            if now < STRONG or vets_only:
                margin = min(margin, found.over_best)
            if now > PLAUSIBLE and margin > DECISIVE:
                challenged.vetted_quality = now
        if self._roams(matcher) and not vets_only:
            most = MOST_UNIFORM_TRACKS if search.uniform else MOST_TRACKS
            self.hypotheses.admit(found.newcomers, config.particles, most)
        if not search.near:
            self._pause_scans = min(self._failures + 1, _LONGEST_PAUSE_SCANS)
            self._failures += 1
            self._near_due = self._monitor is not None

    def _upheld(self, track: Track, found: Findings) -> bool:
        """An incumbent need not beat its rivals, which a corridor never lets it, only hold them."""
        now = quality(track.inspection)
        if track is not self.hypotheses.leader or found.over_best < -DECISIVE / 2:
            return False
        if self.state is State.TRACKING and self._monitor and track.inspection:
            return now > STRONG or found.over_chance > DECISIVE / 2 or self._obscured(track)
        if self._monitor:
            # It was lost: it has no more right to be believed than a newcomer.
            return False
        return track.challenges == 0 and now > PLAUSIBLE and found.over_chance > DECISIVE

    def _obscured(self, track: Track) -> bool:
        inspection = track.inspection
        return inspection is not None and max(inspection.clear_fit, inspection.far_fit) > STRONG

    def _promising(self, leader: Track) -> bool:
        fresh = leader.challenges == 0 and leader is not self._incumbent
        sure = self.hypotheses.probabilities()[0] > _SURE
        return fresh and sure and quality(leader.inspection) > PLAUSIBLE

    def _fits_as_before(self, track: Track) -> bool:
        good = self._monitor is not None and self._monitor.judge(track.inspection) is Verdict.GOOD
        return good and track.position_spread_m < _FOUND_M

    def _near_last_seen(self, frame: Frame) -> Neighbourhood | None:
        if self._last_seen is None or frame.stamp_s - self._last_seen[0] > _NEAR_FOR_S:
            return None
        radius_m = _NEAR_M + _NEAR_GROWTH_M_S * (frame.stamp_s - self._last_seen[0])
        return Neighbourhood(self._last_seen[1], min(radius_m, _NEAR_MOST_M), PROPOSAL_SPREADS)

    def _roams(self, matcher: Matcher) -> bool:
        return self._may_roam or matcher.config.recovery

    def _believe(self, track: Track, audit: bool) -> None:
        if track.inspection:
            self._monitor = FitMonitor(track.inspection)
        self.state, self._incumbent, self._audit_due = State.TRACKING, track, audit
        self._may_roam, self._seen_spread_m = False, track.position_spread_m
        self._blind_s, self._doubts, self._failures, self._pause_scans = 0.0, 0, 0, 0
        track.vetted_quality = None

    def _lose(self) -> None:
        self.state, self._search, self._audit_due, self._near_due = State.LOST, None, False, True
