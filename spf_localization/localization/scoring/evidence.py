"""From point classes to log odds.

A place's misfit is the cost of its view's classes for each piece on the map. How well the true
place fits this map is unknown, so only ratios of misfits count: the log odds between two places
are the view's weight times the log of that ratio. In foliage nearly every piece is on the map
wherever it is put, so the ratio of the residuals counts in the same way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf_localization.localization.scoring.point_classes import NEAR, ON, RESIDUAL, SHORT, UNMAPPED

# This many places down a search's list, a candidate shows what chance alone achieves.
CHANCE_RANK = 7
# The best of a whole map fits this well by chance, even if the runners-up hardly touch it.
_MAX_CHANCE_MISFIT = 2.5
# Things vanish often, but seldom appear just where a look-alike has them. So a large view with no
# new object in it shows a site that has hardly changed, and its floor sinks to that of one object.
# An object is about this many pieces, and a large view this many.
_OBJECT_PIECES = 6.0
_LARGE_VIEW_PIECES = 300.0


class Comparison(NamedTuple):
    """A search's (N, COLUMNS) counts, and which of its candidates no track stands for."""

    tracked: np.ndarray
    candidates: np.ndarray
    untracked: np.ndarray
    # What the fixes give each candidate, if there are any.
    gnss_log_odds: np.ndarray | None = None


class Verdict(NamedTuple):
    """What a search of the whole map says of its view."""

    best_misfit: float
    # That of the best place on a wrong map.
    chance_misfit: float
    # For the likelier of the wrong map and the best untracked place, against the best place.
    elsewhere_evidence: float
    # What the fixes add to that. A chance fit may be anywhere, so they cannot count against it.
    elsewhere_gnss: float = math.inf


@dataclass(frozen=True)
class EvidenceModel:
    """Based on `benchmarks/fit_belief.py`; docs/benchmarks.md says where these depart from it."""

    # What a piece in each class costs, against one that falls short of the map.
    near_cost: float = 0.67
    clutter_cost: float = 0.19
    unmapped_cost: float = 1.3
    through_cost: float = 0.9
    # Even a perfect fit is charged this share of its pieces and this many more, since a few moved
    # things can make a look-alike fit better than the true place.
    floor_share: float = 0.061
    floor_pieces: float = 1.8
    # The power of the mean residual that multiplies a misfit. Up to the first of these many
    # standard deviations it is the fit's own error, and from the second the map's.
    residual_power: float = 1.5
    floor_residual: float = 0.1
    max_residual: float = 0.9
    # The weight of a view of very many pieces, and how many pieces give half of that.
    max_weight: float = 7.5
    half_weight_pieces: float = 24.0
    # On a wrong map the best place has this share of the runners-up's misfit, and at least this.
    chance_share: float = 0.58
    min_chance_misfit: float = 0.55

    def costs(self, counts: np.ndarray) -> np.ndarray:
        """The summed cost of (..., COLUMNS) counts."""
        by_class = [self.near_cost, self.clutter_cost, 1, self.unmapped_cost, self.through_cost]
        return counts[..., NEAR:].dot(by_class)

    def pieces(self, counts: np.ndarray) -> int:
        """How many pieces of a view are not ground, as the best of (N, COLUMNS) counts has it."""
        return max(int(counts[self.costs(counts).argmin(), ON:].sum()), 1)

    def misfits(self, counts: np.ndarray, pieces: int) -> np.ndarray:
        """The cost, with the floor, for each piece that lies on the map."""
        return self._misfits(self.costs(counts), counts[..., ON], counts, pieces)

    def _misfits(
        self, costs: np.ndarray, fitting: np.ndarray, counts: np.ndarray, pieces: int
    ) -> np.ndarray:
        new = counts[..., SHORT] + counts[..., UNMAPPED]
        unchanged = 1 / (1 + (new / _OBJECT_PIECES) ** 4) / (1 + (_LARGE_VIEW_PIECES / pieces) ** 2)
        changed = unchanged * _OBJECT_PIECES + (1 - unchanged) * self.floor_share * pieces
        misfits = (costs + self.floor_pieces + changed) / pieces
        return misfits * np.maximum((pieces + _OBJECT_PIECES) / (fitting + _OBJECT_PIECES), 1)

    def forgiving_gaps(self, counts: np.ndarray, pieces: int, usual_misfit: float) -> float:
        """A known place's misfit. In a gap of the map, pieces cost only what they usually do."""
        excess = max(self.unmapped_cost + self.floor_share - usual_misfit, 0.0)
        cost = self.costs(counts) - excess * counts[UNMAPPED]
        return float(self._misfits(cost, counts[ON] + counts[UNMAPPED], counts, pieces))

    def weight(self, pieces: int) -> float:
        """How many independent pieces a view is worth. It levels off: sites change in chunks."""
        return self.max_weight * pieces / (pieces + self.half_weight_pieces)

    def looseness(self, counts: np.ndarray) -> np.ndarray:
        """The factor on a misfit for how loosely the pieces on the map lie on its planes."""
        residuals = np.minimum(counts[..., RESIDUAL], self.max_residual)
        return (residuals + self.floor_residual) ** self.residual_power

    def scores(self, counts: np.ndarray, misfits: np.ndarray | None = None) -> np.ndarray:
        """The log likelihoods of places on one view, up to a constant."""
        pieces = self.pieces(counts)
        misfits = self.misfits(counts, pieces) if misfits is None else misfits
        return -self.weight(pieces) * np.log(misfits * self.looseness(counts))

    def by_chance(self, best: np.ndarray, rivals: np.ndarray) -> float:
        """The probability that a place is wrong, if it was picked from these (N, COLUMNS) too."""
        if not len(rivals):
            return 0.0
        pieces = self.pieces(best[None])
        chance = self.chance_share * self.misfits(rivals, pieces).max()
        return float(1 / (1 + (chance / self.misfits(best, pieces)) ** self.weight(pieces)))

    def judge(
        self,
        comparison: Comparison,
        tracked_misfit: float = math.inf,
        selection_bias: float = 1.0,
        is_partial: bool = False,
    ) -> Verdict:
        """Hold the tracked places against those that are not, and against the wrong map.

        Chance lifts a place above the runners-up only as far as it was picked from many:
        `selection_bias` is 1 for the best of the whole map, and 0 if an earlier view picked it.
        If the search `is_partial`, the rest of the map may hold a twin and the best of chance fits.
        """
        pieces = self.pieces(np.vstack([comparison.tracked, comparison.candidates]))
        misfits = self.misfits(comparison.candidates, pieces)
        leader = comparison.tracked[self.scores(comparison.tracked).argmax()]
        best = float(self.misfits(leader, pieces))
        rivals = misfits * self.looseness(comparison.candidates) / self.looseness(leader)
        # Only tracks were deskewed with a twist of their own. Their rivals could gain as much.
        gain = max(rivals.min() - best, 0.0)
        rivals = rivals[comparison.untracked] - gain
        runner_up = np.sort(misfits)[:CHANCE_RANK][-1]
        chance = max(self.chance_share**selection_bias * runner_up, self.min_chance_misfit)
        chance = min(chance, _MAX_CHANCE_MISFIT / max(selection_bias, 1e-3) ** 3)
        best = min(best, tracked_misfit)
        chance = self.min_chance_misfit if is_partial else chance
        evidences = self.weight(pieces) * np.log(best / np.append(rivals, chance))
        evidence = float(evidences.max(initial=0.0 if is_partial else -math.inf))
        if comparison.gnss_log_odds is None:
            return Verdict(best, chance, evidence)
        fixes = comparison.gnss_log_odds
        evidences += np.append(fixes[comparison.untracked], fixes.max())
        return Verdict(best, chance, evidence, max(float(evidences.max()) - evidence, 0.0))


MODEL = EvidenceModel()
