"""One search, from a scan to tracks that are up to date, in slices of bounded length."""

import math
import time
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from spf_localization.localization.belief.health import is_blind, quality
from spf_localization.localization.belief.hypotheses import MOST_TRACKS, RETIRED
from spf_localization.localization.belief.inspection import DECISIVE, is_bare
from spf_localization.localization.belief.vetting import Margins
from spf_localization.localization.inputs.timeline import Frame, twist_between
from spf_localization.localization.search.candidates import (
    Candidate,
    find_candidates,
    refine,
    same_place,
    stands_near,
)
from spf_localization.localization.search.neighbourhood import Neighbourhood
from spf_localization.localization.search.uniform import uniform_poses
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import states_at
from spf_localization.localization.update.track import Track

# Standard deviations of a proposed position and rotation.
PROPOSAL_SPREADS = np.repeat([0.5, 0.05], 3)
_MOST_STARTS = 2 * MOST_TRACKS
# This many places down the list, a candidate shows what chance alone achieves.
_CHANCE_RANK = 8
_FASTEST_M_S = 50.0
_BACKLOG = 600
_UNIFORM_NOISES_M = (1.0,) * 20 + (0.6,) * 10
MOST_UNIFORM_TRACKS = 50


@dataclass(frozen=True)
class Findings:
    """New tracks, and how the favourite compared with other places on the searched scan.

    The favourite is the track that was challenged or, after a near search, the first new one.
    """

    newcomers: list[Track]
    favourite: Candidate | None = None
    margins: Margins = field(default_factory=Margins)
    # After a near search: whether the scan and the guess together leave only the favourite.
    singled_out: bool = False


class Search:
    """Call `run` on every frame until it returns the findings."""

    def __init__(
        self,
        matcher: Matcher,
        frame: Frame,
        rng: np.random.Generator,
        *,
        challenged: Track | None = None,
        near: Neighbourhood | None = None,
        way_up: int = 0,
        last_seen: tuple[float, np.ndarray] | None = None,
        uniform: bool = False,
    ) -> None:
        self.uniform = uniform
        self.challenged, self.near, self.way_up = challenged, near, way_up
        self._matcher, self._frame, self._rng, self._last_seen = matcher, frame, rng, last_seen
        self._most_tracks = min(MOST_TRACKS, matcher.config.particles)
        self._favourite: Candidate | None = None
        if challenged and challenged.inspection:
            self._favourite = Candidate(challenged.T_local_base, challenged.inspection)
        self._backlog: deque[Frame] = deque(maxlen=_BACKLOG)
        self._newest = frame
        self._work = self._search()

    def run(self, frame: Frame, deadline_s: float) -> Findings | None:
        """Work until done, or until `time.monotonic` passes the deadline."""
        if frame is not self._newest:
            self._newest = frame
            self._backlog.append(frame)
        try:
            next(self._work)
            while time.monotonic() < deadline_s:
                next(self._work)
        except StopIteration as finished:
            return finished.value
        return None

    def _search(self) -> Generator[None, None, Findings]:
        findings = yield from (self._spread() if self.uniform else self._rank())
        caught_up = 0
        while self._backlog and findings.newcomers:
            frame, caught_up = self._backlog.popleft(), caught_up + 1
            for track in findings.newcomers:
                track.advance(self._matcher, frame)
            # Each slice brings a new frame, so it must work off more than one.
            if self._backlog and caught_up % 2 == 0:
                yield
        return findings

    def _rank(self) -> Generator[None, None, Findings]:
        point_map, near = self._matcher.point_map, self.near
        stands, guesses = point_map.stands, None
        if near:
            guesses = near.T_local_guess[None].copy()
            stands = stands_near(point_map, near.T_local_guess[:3, 3], near.radius_m)
        candidates = yield from find_candidates(
            point_map, self._frame, stands, self.way_up, guesses
        )
        best = candidates[0].inspection
        if near:
            tied = [c for c in candidates if best.evidence_over(c.inspection) < DECISIVE]
            tied_poses = np.array([candidate.T_local_base for candidate in tied])
            nearest = tied[near.nearest(tied_poses)]
            candidates.sort(key=lambda candidate: candidate is not nearest)
        tracks: list[Track] = []
        started = 0
        for candidate in candidates[:_MOST_STARTS]:
            hopeless = best.evidence_over(candidate.inspection) > RETIRED
            if len(tracks) == self._most_tracks or (hopeless and started >= 2):
                break
            track, started = self._start(candidate.T_local_base), started + 1
            if not any(same_place(t.T_local_base, track.T_local_base) for t in tracks):
                tracks.append(track)
            yield
        found = self._compare(tracks, candidates[started:], candidates[_CHANCE_RANK:][:1])
        if near and not is_blind(tracks[0].inspection):
            return replace(found, singled_out=near.singles_out(tracks[0].mode, tied_poses))
        return found

    def _spread(self) -> Generator[None, None, Findings]:
        """Each particle descends the likelihood from where it was dropped."""
        point_map, config = self._matcher.point_map, self._matcher.config
        poses = uniform_poses(point_map, config.particles, self._rng)
        points, scores = self._frame.sweep.thinned(300), np.empty(len(poses))
        # The resampling baseline has no gradients to follow.
        noises_m = () if config.method == "pf" else _UNIFORM_NOISES_M
        for start in range(0, len(poses), 10):
            part = slice(start, start + 10)
            poses[part], scores[part] = refine(point_map, poses[part], points, noises_m)
            yield
        tracks = []
        for index in np.argsort(-scores, kind="stable")[:MOST_UNIFORM_TRACKS]:
            tracks.append(self._start(poses[index]))
            yield
        return Findings(tracks)

    def _start(self, T_local_base: np.ndarray) -> Track:
        spreads = self.near.spreads if self.near else PROPOSAL_SPREADS
        share = max(1, self._matcher.config.particles // MOST_TRACKS)
        track = Track(T_local_base, spreads, share, self._rng)
        track.start(self._matcher, self._frame)
        track.way_up = self.way_up
        if self._last_seen and (elapsed_s := self._frame.stamp_s - self._last_seen[0]) > 0:
            # A fast vehicle with no odometry is found twice before its speed is known.
            twist = twist_between(self._last_seen[1], track.T_local_base, elapsed_s)
            if np.linalg.norm(twist[:3]) < _FASTEST_M_S:
                track.seen.twist = twist
        return track

    def _compare(
        self, tracks: list[Track], untracked: list[Candidate], chance: list[Candidate]
    ) -> Findings:
        places = [Candidate(t.T_local_base, t.inspection) for t in tracks if t.inspection]
        if self.near:
            return Findings(tracks, places[0], _margins(places[0], places, untracked, chance))
        first = max(range(len(places)), key=lambda index: places[index].inspection.marks.sum())
        margins = _margins(places[first], places, untracked, chance)
        tracks[first].vetting.proposed(places[first].T_local_base[:3, 3], margins)
        if (favourite := self._favourite) is None:
            return Findings(tracks)
        # The favourite takes up one track, so the last rival may find no room.
        rivals = [place for place in places if _lead(favourite, place) < math.inf]
        untracked = untracked + rivals[self._most_tracks - 1 :]
        tracks = [t for t, p in zip(tracks, places, strict=True) if _lead(favourite, p) < RETIRED]
        state = states_at(favourite.T_local_base)
        bare = is_bare(self._matcher.point_map, state, self._frame.sweep)
        margins = replace(_margins(favourite, places, untracked, chance), bare_view=bare)
        return Findings(tracks, favourite, margins)


def _margins(favourite: Candidate, *groups: list[Candidate]) -> Margins:
    leads = [[_lead(favourite, other) for other in group] for group in groups]
    pairs = zip(chain(*groups), chain(*leads), strict=True)
    rivals = [other.inspection for other, lead in pairs if lead < math.inf]
    best, untracked, chance = (min(group, default=math.inf) for group in leads)
    best_fit = max((rival.fit for rival in rivals), default=0.0)
    return Margins(best, untracked, chance, max(map(quality, rivals), default=0.0), best_fit)


def _lead(favourite: Candidate, other: Candidate) -> float:
    """The same place is no rival, unless it fits decisively better."""
    evidence = favourite.inspection.evidence_over(other.inspection)
    itself = evidence > -DECISIVE and same_place(favourite.T_local_base, other.T_local_base)
    return math.inf if itself else evidence
