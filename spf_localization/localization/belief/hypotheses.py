"""The competing places, and "somewhere else": every place not tracked, and the wrong map."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spf_localization.localization.belief.states import DOUBTFUL
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.job import Findings
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.nearness import same_place, within
from spf_localization.localization.update.place import (
    MAX_LOG_ODDS,
    MAX_PLACES,
    Place,
    with_gnss,
    with_shares,
)
from spf_localization.localization.update.split import UNTRACKED_LOG_ODDS, Split, split
from spf_localization.mapping.point_map import PointMap

# While none fits better than chance, only this many are worth their time.
_HOPELESS_PLACES = 3
# A place is dead this far behind the best one, or behind "somewhere else".
_DEAD_BEHIND_BEST = 9.0
_DEAD_BEHIND_ELSEWHERE = 4.0
# At worst a place is no likelier than any that a search finds.
_MAX_ESCAPE = 0.5
_UNFIT_ESCAPE = 1 - DOUBTFUL


class Hypotheses:
    """The places and their log odds. A view's log odds count from the place that fits it best."""

    def __init__(self, elsewhere_past: float) -> None:
        # Likeliest first.
        self.places: list[Place] = []
        self.pieces = 0
        # Whether a search of the whole map has ended since the chain began, and what it implies.
        self.searched = False
        self.beats_chance = False
        # The evidence that the best fit has lost since the last search.
        self.decline = 0.0
        # The probability that has gone to somewhere else since the last search began.
        self.escaped = 0.0
        self._max_places = MAX_PLACES
        self._elsewhere_past = elsewhere_past
        self._elsewhere_evidence = 0.0
        # What the fixes add to somewhere else. Until a search has had one, as much as to any place.
        self._elsewhere_gnss = math.inf
        self._usual_misfit = MODEL.min_chance_misfit
        self._chance_misfit = MODEL.min_chance_misfit

    @property
    def best(self) -> Place | None:
        """The likeliest place."""
        return self.places[0] if self.places else None

    @property
    def trusted(self) -> Place | None:
        """The likeliest place that was tracked or given."""
        return next((p for p in self.places if p.was_tracked or p.is_given), None)

    @property
    def tracked_misfit(self) -> float:
        """The misfit of the place that was tracked; infinite with none."""
        return min((self._forgiving(p) for p in self.places if p.was_tracked), default=math.inf)

    def probabilities(self, with_gnss: bool = True) -> np.ndarray:
        """Each place's probability, and last that of somewhere else."""
        weights = [p.log_weight if with_gnss else p.map_log_weight for p in self.places]
        weights.append((self._elsewhere_total if with_gnss else self._elsewhere) + self.decline)
        most = max(weights)
        odds = [math.exp(weight - most) for weight in weights]
        return np.array(odds) / sum(odds)

    def advance(self, surfaces: MapSurfaces, motion: Motion) -> Split | None:
        """Update each place, and split it among the basins that its particles reach.

        Returns what became of the likeliest.
        """
        children, splits = [], []
        for parent, probability in zip(self.places, self.probabilities().tolist(), strict=False):
            room = UNTRACKED_LOG_ODDS + parent.log_weight - self.places[0].log_weight
            splits.append(result := split(parent.track, surfaces, motion, room))
            children += _children(self._leaked(parent, result.missed), result)
            self.escaped += probability * result.missed
        self.places = children
        return splits[0] if splits else None

    def escape(self, share: float) -> None:
        """Move a share of every place's weight to somewhere else."""
        self.places = [self._leaked(place, share) for place in self.places]
        self.escaped += share

    def begin_search(self) -> None:
        """A search now looks for what has escaped so far."""
        self.escaped = 0.0

    def break_chain(self) -> None:
        """No place is vouched for any more, and the last search no longer counts."""
        if not self.places:
            return
        self.places = [
            replace(
                p,
                is_given=False,
                was_tracked=False,
                past_log_odds=max(p.past_log_odds, self._elsewhere_past),
            )
            for p in self.places
        ]
        self.searched = False
        self._elsewhere_gnss = math.inf

    def accept(self) -> None:
        """The likeliest place is the one that is tracked."""
        best, *others = self.places
        if not best.was_tracked or best.selection_bias:
            self.places = [replace(best, was_tracked=True, selection_bias=0.0)]
            self.places += [replace(place, was_tracked=False) for place in others]

    def renew(self, share: float) -> None:
        """A share of the view has been replaced, so that share of its evidence is now past."""
        self.places = [
            replace(
                place,
                past_log_odds=place.past_log_odds + share * place.view_log_odds,
                view_log_odds=(1 - share) * place.view_log_odds,
                selection_bias=(1 - share) * place.selection_bias,
            )
            for place in self.places
        ]
        self._elsewhere_past += share * self._elsewhere_evidence
        self._elsewhere_evidence *= 1 - share

    def weigh(self, point_map: PointMap, view: View) -> None:
        """Take the evidence of the current view. Places that have met add their weights."""
        self.places = [place.classified(point_map, view) for place in self.places]
        self._rank()
        self._merge(np.logaddexp)

    def take_gnss(self, log_odds: np.ndarray) -> None:
        """Replace what the fixes give each place."""
        self.places = with_gnss(self.places, log_odds)
        self.places.sort(key=lambda place: -place.log_weight)

    def admit(self, findings: Findings, particles: int) -> None:
        """Take in a search whose newcomers have been classified on the current view."""
        newcomers = findings.newcomers
        if findings.verdict:
            self._usual_misfit, self._chance_misfit = findings.verdict[:2]
            self._elsewhere_evidence, self._elsewhere_gnss = findings.verdict[2:]
            if not self.searched:
                self._share_doubt(newcomers)
            self.searched = not findings.is_partial
        self.places += [self._newcomer(place) for place in newcomers]
        self._rank()
        # Every search offers somewhere else's weight anew, so adding it would count it many times.
        self._merge(max)
        if findings.verdict and not self.beats_chance:
            # A chain begins only where the map singles out a place, whatever pose was given.
            self.places = [
                self._leaked(p, _UNFIT_ESCAPE * (p.is_given and not p.was_tracked))
                for p in self.places
            ]
        self._max_places = min(findings.max_places, particles)
        self._drop(self.places[self._max_places :])
        if newcomers:
            self._share(particles)

    def reproject(self) -> None:
        """Give the particles of dead places to the live ones."""
        if len(self.places) < 2:
            return
        best, *others = self.places
        particles = sum(len(place.track) for place in self.places)
        elsewhere = self._elsewhere_total
        least = max(best.log_weight - _DEAD_BEHIND_BEST, elsewhere - _DEAD_BEHIND_ELSEWHERE)
        live = [place for place in others if place.log_weight > least]
        live = live[: (self._max_places if self.beats_chance else _HOPELESS_PLACES) - 1]
        if len(live) < len(others):
            self._drop([place for place in others if place not in live])
            self._share(particles)

    @property
    def _elsewhere(self) -> float:
        return self._elsewhere_past + self._elsewhere_evidence

    @property
    def _elsewhere_total(self) -> float:
        """With the fixes, which never put it ahead of a place that the map alone singles out."""
        if not (most := max((place.gnss_log_odds for place in self.places), default=0.0)):
            return self._elsewhere
        total = self._elsewhere + min(self._elsewhere_gnss, most)
        return max(total, self.places[0].log_weight - MAX_LOG_ODDS)

    def _newcomer(self, place: Place) -> Place:
        """A place with the past of somewhere else. With the fixes, it is no further behind."""
        past, gnss = place.past_log_odds + self._elsewhere_past, place.gnss_log_odds
        if (trusted := self.trusted) and trusted.gnss_log_odds:
            room = max(MAX_LOG_ODDS - (trusted.past_log_odds - past), 0.0)
            gnss = max(gnss, trusted.gnss_log_odds - room)
        return replace(place, past_log_odds=past, gnss_log_odds=gnss)

    def _inherit_gnss(self, place: Place, share: float, elsewhere: float) -> None:
        """Somewhere else is to be worth `elsewhere`, with a share of a place and of its fixes."""
        total = max(self._elsewhere + self._elsewhere_gnss, place.log_weight + math.log(share))
        self._elsewhere_gnss = max(total - elsewhere, 0.0)

    def _leaked(self, place: Place, share: float) -> Place:
        """A place less a share of its weight, which somewhere else gains."""
        if not (share := min(share, _MAX_ESCAPE)):
            return place
        total = np.logaddexp(self._elsewhere, place.map_log_weight + math.log(share))
        self._inherit_gnss(place, share, float(total))
        # Of its past it gives up only its lead, since a search would offer it the rest again.
        behind = math.exp(min(self._elsewhere_past - place.past_log_odds, 0.0))
        if given := share * (1 - behind):
            gained = place.past_log_odds + math.log(given)
            self._elsewhere_past = float(np.logaddexp(self._elsewhere_past, gained))
        self._elsewhere_evidence = float(total - self._elsewhere_past)
        return replace(place, past_log_odds=place.past_log_odds + math.log1p(-given))

    def _share_doubt(self, newcomers: list[Place]) -> None:
        """The chance that a given pose is wrong is shared among the places that fit as well."""
        rivals = [place for place in self.places if not place.is_given]
        rivals += [p for p in newcomers if not any(_meet(q, p) for q in self.places)]
        if not (rivals and self.places and self.places[0].is_given):
            return
        scores = MODEL.scores(np.array([place.counts for place in rivals]))
        log_count = float(np.logaddexp.reduce(scores - scores.max()))
        self._elsewhere_past -= log_count
        self.places = [
            replace(place, past_log_odds=place.past_log_odds - log_count * (place in rivals))
            for place in self.places
        ]

    def _merge(self, combine: Callable[[float, float], float]) -> None:
        """Make one of the places at each spot. The likeliest keeps its pose."""
        kept: list[Place] = []
        for place in self.places:
            index = next((i for i, other in enumerate(kept) if _meet(other, place)), None)
            if index is None:
                kept.append(place)
                continue
            twin = kept[index]
            kept[index] = replace(
                twin.resized(len(twin.track) + len(place.track)),
                past_log_odds=float(combine(twin.past_log_odds, place.past_log_odds)),
                is_given=twin.is_given or place.is_given,
                was_tracked=twin.was_tracked or place.was_tracked,
                selection_bias=min(twin.selection_bias, place.selection_bias),
            )
        if len(kept) < len(self.places):
            self.places = kept
            self._rank()

    def _drop(self, places: list[Place]) -> None:
        for place in places:
            gain = max(place.map_log_weight - self._elsewhere, 0.0)
            self._inherit_gnss(place, 1.0, self._elsewhere + gain)
            self._elsewhere_evidence += gain
            self.places.remove(place)

    def _share(self, particles: int) -> None:
        log_weights = np.array([place.log_weight for place in self.places])
        self.places = with_shares(self.places, log_weights, particles)

    def _forgiving(self, place: Place) -> float:
        return MODEL.forgiving_gaps(place.counts, self.pieces, self._usual_misfit)

    def _rank(self) -> None:
        if not self.places:
            return
        counts = np.array([place.counts for place in self.places])
        self.pieces = MODEL.pieces(counts)
        misfits = [
            self._forgiving(place) if place.was_tracked else float(misfit)
            for place, misfit in zip(self.places, MODEL.misfits(counts, self.pieces), strict=True)
        ]
        scores = MODEL.scores(counts, np.array(misfits))
        least, weight = misfits[scores.argmax()], MODEL.weight(self.pieces)
        self.places = [
            replace(place, view_log_odds=float(score - scores.max()))
            for place, score in zip(self.places, scores, strict=True)
        ]
        # Since the last search, somewhere else may have fitted as well as the best place did then.
        usual = max(self._usual_misfit, MODEL.floor_share)
        self.decline = weight * max(math.log(least / usual), 0.0)
        self.beats_chance = least < self._chance_misfit
        self.places.sort(key=lambda place: -place.log_weight)
        best = self.places[0]
        self._elsewhere_past = max(self._elsewhere_past, best.past_log_odds - MAX_LOG_ODDS)
        floor = best.map_log_weight - MAX_LOG_ODDS
        self._elsewhere_evidence = max(self._elsewhere_evidence, floor - self._elsewhere_past)


def _meet(place: Place, other: Place) -> bool:
    pose = other.track.T_local_base
    return bool(
        same_place(place.track.T_local_base, pose) or within(place.track.cloud, pose[None])[0]
    )


def _children(parent: Place, result: Split) -> list[Place]:
    """A place for each track, with its share of the parent's weight and particles."""
    if result.missed > 1 - DOUBTFUL:
        parent = replace(parent, is_given=False, was_tracked=False)
    children = [
        replace(
            parent,
            track=track,
            past_log_odds=parent.past_log_odds + log_share,
            was_tracked=parent.was_tracked and track is result.tracks[0],
            selection_bias=max(parent.selection_bias, result.scattered),
        )
        for track, log_share in zip(result.tracks, result.log_shares, strict=True)
    ]
    if len(children) == 1:
        return children
    return with_shares(children, np.zeros(len(children)), len(parent.track))
