"""One search, from a view to new places that are up to date, in slices of bounded length."""

import math
import time
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.evidence import MODEL, Comparison, Verdict
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.candidates import (
    Candidates,
    find_candidates,
    joined,
    refine,
    stands_near,
)
from spf_localization.localization.search.fix_prior import Guidance
from spf_localization.localization.search.given_pose import GIVEN_LOG_ODDS, GivenPose
from spf_localization.localization.search.levelling import ways_to_level
from spf_localization.localization.search.uniform import uniform_poses
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.nearness import same_place
from spf_localization.localization.update.place import MAX_LOG_ODDS, MAX_PLACES, Place
from spf_localization.localization.update.ridges import on_ridge, spread_along_ridge
from spf_localization.localization.update.split import split
from spf_localization.localization.update.track import Track
from spf_localization.mapping.places import MIN_INDEXED_STANDS

_MAX_STARTS = 12
_BACKLOG = 600
# A new place skips the scans that it missed while odometry places it this well.
_CATCH_UP_STD_M = 0.2
_UNIFORM_NOISES_M = (1.0,) * 20 + (0.6,) * 10
_MAX_UNIFORM_PLACES = 50
_ROUGHNESS_LOG_ODDS = 3.5
# A room's ceiling mirrors its floor, and most bases stand upright.
_UPRIGHT_LOG_ODDS = 1.0


class Findings(NamedTuple):
    """What a search found. One round a given pose has no verdict."""

    newcomers: list[Place]
    verdict: Verdict | None = None
    # How many places the belief may then hold.
    max_places: int = MAX_PLACES
    # Whether only the region of a fix was searched.
    is_partial: bool = False


class Search:
    """Call `run` on every scan until it returns the findings."""

    def __init__(
        self,
        surfaces: MapSurfaces,
        motion: Motion,
        view: View,
        rng: np.random.Generator,
        *,
        known: Sequence[Place] = (),
        tracked_misfit: float = math.inf,
        beats_chance: bool = False,
        given: GivenPose | None = None,
        guidance: Guidance | None = None,
        is_first_guided: bool = False,
        attempt: int = 0,
        proposes: bool = True,
    ) -> None:
        """`known` are the belief's places, and the next two arguments are `Hypotheses`' too.

        `attempt` counts through the ways to stand the view, from the likeliest. The first
        search with a fix is quick: it keeps to the fix's region, unless the map is small.
        """
        self.given = given
        self._guidance = None if given else guidance
        self._is_first_guided = is_first_guided
        self.comparison: Comparison | None = None
        uniform = surfaces.config.initialization == "uniform" and not given
        # After a uniform start the full search only verifies, once a place fits well.
        self._proposes = proposes and not uniform
        spreads = uniform and proposes and not beats_chance
        self._max_places = _MAX_UNIFORM_PLACES if uniform else MAX_PLACES
        self._surfaces = surfaces
        self._motion = self._newest = motion
        self._view = view
        self._rng = rng
        self._known = list(known)
        self._tracked_misfit = tracked_misfit
        self._backlog: deque[Motion] = deque()
        self._work = self._start_uniformly() if spreads else self._search(attempt)
        self._is_catching_up = False

    def run(self, motion: Motion, deadline_s: float) -> Findings | None:
        """Work until done, or until `time.monotonic` passes the deadline."""
        if motion is not self._newest:
            self._newest = motion
            self._backlog.append(motion)
            if len(self._backlog) > _BACKLOG:
                oldest = self._backlog.popleft()
                self._backlog[0] = self._backlog[0].after(oldest)
        return None if self.look(deadline_s) else self._work_until(deadline_s)

    def look(self, deadline_s: float) -> bool:
        """The part of the work that needs no later scan. Returns whether any of that is left."""
        if not self._is_catching_up and (findings := self._work_until(deadline_s)) is not None:
            self._work, self._is_catching_up = self._catch_up(findings), True
        return not self._is_catching_up

    def close(self) -> None:
        """Give up. The unfinished work refers back to the search, and would keep its map alive."""
        self._work.close()

    def _work_until(self, deadline_s: float) -> Findings | None:
        try:
            while True:
                next(self._work)
                self._surfaces.point_map.trim()
                if not time.monotonic() < deadline_s:
                    return None
        except StopIteration as finished:
            return finished.value

    def _catch_up(self, findings: Findings) -> Generator[None, None, Findings]:
        places = findings.newcomers
        while self._backlog and places:
            # Each slice brings a new scan, so it must work off more than one.
            for _ in range(min(len(self._backlog), 4)):
                motion = self._backlog.popleft()
                places = [replace(p, track=self._advanced(p.track, motion)) for p in places]
            if self._backlog:
                yield
        return findings._replace(newcomers=places, max_places=self._max_places)

    def _advanced(self, track: Track, motion: Motion) -> Track:
        if self._backlog and track.position_std_m < _CATCH_UP_STD_M:
            return track.coasted(track.predict(motion))
        return split(track, self._surfaces, motion, max_log_odds=0.0).tracks[0]

    def _search(self, attempt: int) -> Generator[None, None, Findings]:
        point_map, given = self._surfaces.point_map, self.given
        # The likeliest place is fitted as its rivals are, even if the lattice misses it.
        guesses = np.array([place.track.T_local_base for place in self._known[:1]]).reshape(
            -1, 4, 4
        )
        stands = point_map.stands
        if given:
            guesses = given.T_local_base[None]
            stands = stands_near(point_map, given.T_local_base[:3, 3], given.radius_m)
            if not len(stands):
                given.warn_if_off(point_map)
        self._view = view = self._view.with_scan(self._motion.step.points)
        sensor_m = self._motion.thinned.origins[:, 0].astype(float)
        points_base = view.points[:3].T.astype(float)
        ways = ways_to_level(point_map, points_base, sensor_m, self._motion.up_base, attempt)
        threads = self._surfaces.config.threads
        regions = self._regions(stands)
        parts = []
        for region in regions:
            parts.append(
                (yield from find_candidates(point_map, view, region, ways, guesses, threads))
            )
        found = joined(parts)
        scores = MODEL.scores(found.counts)
        if given:
            scores += given.log_priors(found.poses, scores)
        elif self._guidance:
            # The place that the map prefers stays first, since the fixes may be wrong.
            first = scores.argmax()
            scores += self._guidance.log_odds(found.poses)
            scores[first] = scores.max() + 1e-6
        order = np.argsort(-scores, kind="stable")
        found = Candidates(found.poses[order], found.counts[order])
        scores = scores[order] - scores.max()
        if given:
            # Rigid ICP can lead a skewed or narrow view away from a pose that was right.
            found = Candidates(
                np.vstack([guesses, found.poses]), found.counts[[0, *range(len(scores))]]
            )
            scores = np.append(0.0, scores)
        places, untracked = yield from self._start_places(found, scores)
        if not given:
            places = [
                replace(place, past_log_odds=-_UPRIGHT_LOG_ODDS)
                if place.track.T_local_base[:3, 2] @ point_map.up < 0
                else place
                for place in places
            ]
            return self._compare(places, found, untracked, is_partial=regions[-1] is not stands)
        scores = MODEL.scores(np.array([place.counts for place in places]))
        priors = given.log_priors(np.array([place.track.T_local_base for place in places]), scores)
        best = np.argmax(priors + scores)
        # A rough pose still vouches for the place that it leads to, if less than an exact one.
        allowance = min(-priors[best], _ROUGHNESS_LOG_ODDS)
        credits = np.maximum(GIVEN_LOG_ODDS + np.minimum(priors + allowance, 0), 0).tolist()
        # The farther from the given pose, the more places it was picked from.
        biases = (1 - 0.5 * np.exp(priors / GIVEN_LOG_ODDS)).tolist()
        return Findings(
            [
                replace(place, past_log_odds=credit, is_given=credit > 0, selection_bias=bias)
                for place, credit, bias in zip(places, credits, biases, strict=True)
            ]
        )

    def _regions(self, stands: np.ndarray) -> list[np.ndarray]:
        """The sets of stands to search. Those round a fix get as close a look as a whole map."""
        if not (self._guidance and (fix := self._guidance.region)):
            return [stands]
        point_map = self._surfaces.point_map
        position_m, up = fix.plumb_line
        near = stands_near(point_map, position_m, fix.radius_m, up)
        if not 0 < len(near) < min(len(stands), MIN_INDEXED_STANDS):
            return [stands]
        if self._is_first_guided:
            return [near] if point_map.index else [stands]
        return [near, stands]

    def _start_places(
        self, found: Candidates, scores: np.ndarray
    ) -> Generator[None, None, tuple[list[Place], np.ndarray]]:
        """Start a track at each good candidate. Also returns which ones no track stands for."""
        places: list[Place] = []
        untracked = np.ones(len(scores), bool)
        for place in self._known:
            untracked &= ~same_place(place.track.T_local_base, found.poses)
        room = min(MAX_PLACES, self._surfaces.config.particles)
        starts = 0
        for index in np.flatnonzero(scores > -MAX_LOG_ODDS):
            if not untracked[index] or starts == _MAX_STARTS or len(places) == room:
                continue
            place = self._start(found.poses[index])
            starts += 1
            yield
            # Candidates along a direction that the view leaves open are one place.
            ridge = on_ridge(place.track, found.poses) & (scores > scores[index] - 4)
            place = replace(place, track=self._spread_over(place.track, found.poses[ridge]))
            if self._proposes or self._is_known(place.track):
                untracked &= ~(ridge | same_place(place.track.T_local_base, found.poses))
                untracked[index] = False
                places.append(place)
        return places, untracked

    def _is_known(self, track: Track) -> bool:
        return any(same_place(p.track.T_local_base, track.T_local_base) for p in self._known)

    def _spread_over(self, track: Track, ridge: np.ndarray) -> Track:
        if not track.degeneracy.duals.size:
            return track
        if self.given:
            to_base = se3.rotate_both(track.T_local_base[:3, :3].T)
            covariance = to_base @ self.given.covariance @ to_base.T
            return track.with_prior(self.given.T_local_base, covariance)
        return spread_along_ridge(track, ridge) if len(ridge) else track

    def _compare(
        self, places: list[Place], found: Candidates, untracked: np.ndarray, is_partial: bool
    ) -> Findings:
        tracked = places + self._known
        counts = np.array([place.counts for place in tracked]) if tracked else found.counts[:1]
        fixes = self._guidance.log_odds(found.poses) if self._guidance else None
        self.comparison = Comparison(counts, found.counts, untracked, fixes)
        selection_bias = 1.0
        if tracked:
            best = tracked[int(MODEL.scores(counts).argmax())].track.T_local_base
            there = (p for p in tracked if same_place(p.track.T_local_base, best))
            selection_bias = min(place.selection_bias for place in there)
        if math.isfinite(self._tracked_misfit):
            selection_bias = 0.0
        verdict = MODEL.judge(self.comparison, self._tracked_misfit, selection_bias, is_partial)
        return Findings(places, verdict, is_partial=is_partial)

    def _start_uniformly(self) -> Generator[None, None, Findings]:
        """The paper's start: each particle descends the likelihood from where it was dropped."""
        point_map, config = self._surfaces.point_map, self._surfaces.config
        poses = uniform_poses(point_map, config.particles, self._rng)
        points = subsample(self._view.points, 300)
        scores = np.empty(len(poses))
        # The resampling baseline has no gradients to follow.
        noises_m = () if config.method == "pf" else _UNIFORM_NOISES_M
        for start in range(0, len(poses), 10):
            part = slice(start, start + 10)
            poses[part], scores[part] = refine(point_map, poses[part], points, noises_m)
            yield
        places = []
        for index in np.argsort(-scores, kind="stable")[:_MAX_UNIFORM_PLACES]:
            places.append(self._start(poses[index]))
            yield
        return Findings(places)

    def _start(self, T_local_base: np.ndarray) -> Place:
        step, view = self._motion.step, self._view
        track = Track.started(self._surfaces, T_local_base, step, view.points, self._rng)
        return Place(track).classified(self._surfaces.point_map, view)
