"""The competing places, and "somewhere else": every place not tracked, and the wrong map."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.localization.belief.place import Place, same_place
from spf_localization.localization.scoring.evidence import MODEL, Verdict
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.ridges import spans
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.reprojection import reproject

MAX_PLACES = 8
# While none fits better than chance, only this many are worth their time.
_HOPELESS_PLACES = 3
# No place is ever surer than these log odds, so that later evidence can still overturn it.
MAX_LOG_ODDS = 12.0
# A given pose's log odds against all other places.
GIVEN_LOG_ODDS = 5.5
_DRIFTED_LOG_ODDS = 2.0
# A place gives up its particles this far behind the best one, or behind "somewhere else".
_RETIRED_BEHIND_BEST = 9.0
_RETIRED_BEHIND_ELSEWHERE = 4.0


@dataclass(frozen=True)
class Findings:
    """What a search found. Only one of the whole map has a verdict."""

    newcomers: list[Place]
    verdict: Verdict | None = None


class Hypotheses:
    """The places and their log odds. A view's log odds count from the place that fits it best."""

    def __init__(self, elsewhere_past: float, rng: np.random.Generator) -> None:
        # Likeliest first.
        self.places: list[Place] = []
        # The place that was last tracked, while nothing has broken its trail.
        self.accepted: Place | None = None
        self.pieces = 0
        self.searched = False
        self.beats_chance = False
        # The evidence that the best fit has lost since the last search.
        self.decline = 0.0
        self._elsewhere_past = elsewhere_past
        self._elsewhere_evidence = 0.0
        self._usual_misfit = MODEL.min_chance_misfit
        self._chance_misfit = MODEL.min_chance_misfit
        self._rng = rng

    @property
    def best(self) -> Place | None:
        """The likeliest place."""
        return self.places[0] if self.places else None

    @property
    def accepted_misfit(self) -> float:
        """The accepted place's misfit, which forgives gaps in the map; infinite with none."""
        if self.accepted is None:
            return math.inf
        return MODEL.forgiving_gaps(self.accepted.counts, self.pieces, self._usual_misfit)

    def probabilities(self) -> np.ndarray:
        """Each place's probability, and last that of somewhere else."""
        weights = np.array([*(p.log_weight for p in self.places), self._elsewhere + self.decline])
        odds = np.exp(weights - weights.max())
        return odds / odds.sum()

    def renew(self, share: float) -> None:
        """A share of the view has been replaced, so that share of its evidence is now past."""
        for place in self.places:
            place.past_log_odds += share * place.view_log_odds
            place.selection_bias *= 1 - share
        self._elsewhere_past += share * self._elsewhere_evidence
        self._elsewhere_evidence *= 1 - share

    def weigh(self, surfaces: MapSurfaces, view: View) -> None:
        """Take the evidence of the current view."""
        for place in self.places:
            place.classify(surfaces.point_map, view)
        self._rank()

    def reset_log_odds(self) -> None:
        """The robot may have been moved: the best place is now no likelier than any other."""
        if not self.places:
            return
        for place in self.places:
            place.past_log_odds = place.view_log_odds = 0.0
            place.is_given = False
        self._elsewhere_past = self._elsewhere_evidence = 0.0
        self.accepted = None
        self.searched = False

    def limit_lead(self) -> None:
        """Cut the best place's lead, since ICP may have fallen into a look-alike near it."""
        least = self.places[0].past_log_odds - _DRIFTED_LOG_ODDS
        self._elsewhere_past = max(self._elsewhere_past, least)
        self._elsewhere_evidence = 0.0

    def limit_prior(self, place: Place) -> None:
        """Cut what a given pose lends a place that may be a look-alike, unless it is tracked."""
        if place.is_given and place is not self.accepted:
            most = self._elsewhere_past + _DRIFTED_LOG_ODDS
            place.past_log_odds = min(place.past_log_odds, most)

    def doubt_chance_fits(self) -> None:
        """Cut what a given pose lends the places, if none of them fits better than chance."""
        if self.searched and not self.beats_chance:
            for place in self.places:
                self.limit_prior(place)
            self.places.sort(key=lambda place: -place.log_weight)

    def admit(self, findings: Findings, particles: int, max_places: int = MAX_PLACES) -> None:
        """Take in a search whose newcomers have been classified on the current view."""
        if findings.verdict:
            self._usual_misfit, self._chance_misfit, self._elsewhere_evidence = findings.verdict
            if not self.searched:
                self._elsewhere_past -= self._log_look_alikes(findings.newcomers)
            self.searched = True
        for place in findings.newcomers:
            place.past_log_odds += self._elsewhere_past
        self.places += findings.newcomers
        self._rank()
        for place in self._losers(min(max_places, particles)):
            # A place that was found again would share its probability with itself.
            twin = self._twin(place, self.places[: self.places.index(place)])
            is_new = place in findings.newcomers or twin in findings.newcomers
            if is_new or len(self.places) > min(max_places, particles):
                self._remove(place)
        if any(place in self.places for place in findings.newcomers):
            shares = np.sqrt(self.probabilities()[:-1]).cumsum() + 1e-300
            spare = np.round(shares / shares[-1] * (particles - len(self.places)))
            for place, count in zip(self.places, np.diff(spare, prepend=0), strict=True):
                place.track.resize(1 + int(count))

    def retire(self, surfaces: MapSurfaces) -> None:
        """Re-project the particles of places that have lost, or have run into a likelier one."""
        if len(self.places) < 2 or not surfaces.config.reprojection:
            return
        donor = self.places[0].track
        if losers := self._losers(len(self.places) if self.beats_chance else _HOPELESS_PLACES):
            poses = np.concatenate([place.track.cloud.poses() for place in losers])
            moved = reproject(surfaces, poses, donor.T_local_base, donor.points, self._rng)
            if moved is not None:
                donor.adopt(surfaces, moved)
                for place in losers:
                    self._remove(place)

    @property
    def _elsewhere(self) -> float:
        return self._elsewhere_past + self._elsewhere_evidence

    def _log_look_alikes(self, newcomers: list[Place]) -> float:
        """The chance that a given pose is wrong is shared among the places that fit as well."""
        rivals = [place.counts for place in newcomers if not self._twin(place, self.places)]
        if not (rivals and self.places and self.places[0].is_given):
            return 0.0
        scores = MODEL.scores(np.array(rivals))
        return float(np.logaddexp.reduce(scores - scores.max()))

    def _losers(self, room: int) -> list[Place]:
        least = max(
            self.places[0].log_weight - _RETIRED_BEHIND_BEST if self.places else 0.0,
            self._elsewhere - _RETIRED_BEHIND_ELSEWHERE,
        )
        kept = self.places[:1]
        for place in self.places[1:]:
            if not self._twin(place, kept) and place.log_weight > least:
                kept.append(place)
        return [place for place in self.places[::-1] if place not in kept[:room]]

    def _twin(self, place: Place, others: list[Place]) -> Place | None:
        pose = place.track.T_local_base
        for other in others:
            near = same_place(other.track.T_local_base, pose) or spans(other.track, pose)
            if near and other is not place:
                return other
        return None

    def _remove(self, place: Place) -> None:
        """Hand a place's standing to a likelier one at the same spot, or to somewhere else."""
        if twin := self._twin(place, self.places[: self.places.index(place)]):
            if place is self.accepted or not twin.is_given:
                twin.past_log_odds = max(twin.past_log_odds, place.past_log_odds)
            twin.is_given |= place.is_given
            twin.selection_bias = min(twin.selection_bias, place.selection_bias)
        else:
            self._elsewhere_evidence += max(place.log_weight - self._elsewhere, 0.0)
        if place is self.accepted:
            self.accepted = twin
        self.places.remove(place)

    def _rank(self) -> None:
        if not self.places:
            return
        counts = np.array([place.counts for place in self.places])
        self.pieces = MODEL.pieces(counts)
        misfits = MODEL.misfits(counts, self.pieces)
        if self.accepted:
            misfits[self.places.index(self.accepted)] = self.accepted_misfit
        least, weight = float(misfits.min()), MODEL.weight(self.pieces)
        for place, misfit in zip(self.places, misfits, strict=True):
            place.view_log_odds = -weight * math.log(misfit / least)
        # Since the last search, somewhere else may have fitted as well as the best place did then.
        usual = max(self._usual_misfit, MODEL.floor_share)
        self.decline = weight * max(math.log(least / usual), 0.0)
        self.beats_chance = least < self._chance_misfit
        self.places.sort(key=lambda place: -place.log_weight)
        floor = self.places[0].log_weight - MAX_LOG_ODDS
        self._elsewhere_past = max(
            self._elsewhere_past, self.places[0].past_log_odds - MAX_LOG_ODDS
        )
        self._elsewhere_evidence = max(self._elsewhere_evidence, floor - self._elsewhere_past)
